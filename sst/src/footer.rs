//! The last 53 bytes of a table, from which everything else is found.
//!
//! ```text
//! bytes    versions 2 to 5              versions 6 and 7
//! 0        checksum type                checksum type
//! 1..41    metaindex handle,            marker, footer checksum, context base, metaindex size
//!          index handle, zeros          (u32 each), 16 bytes unused, 8 bytes of zeros
//! 41..45   format version               format version
//! 45..53   magic number                 magic number
//! ```

use crate::checksum::{Checksum, TRAILER_LEN};
use crate::coding::{Handle, u32_at};
use crate::{Error, Result, foreign};

const MAGIC: u64 = 0x88e2_41b7_85f4_cff7;
const MARKER: [u8; 4] = [0x3e, 0, 0x7a, 0];
const VERSION_AT: usize = 41;

/// A decoded footer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footer {
    /// The format version, 2 to 7.
    pub version: u32,
    /// How the file's blocks are checksummed.
    pub checksum: Checksum,
    /// The block that names the other meta blocks.
    pub metaindex: Handle,
    /// The index. From version 6 the metaindex names it instead.
    pub index: Option<Handle>,
}

impl Footer {
    /// The size of a footer.
    pub const LEN: usize = 53;

    /// The version that this crate writes: the newest that RocksDB 7 reads.
    pub const WRITTEN_VERSION: u32 = 5;

    /// The footer of a file of [`Self::WRITTEN_VERSION`] that uses [`Checksum::XXH3`].
    pub fn encode(metaindex: Handle, index: Handle) -> Vec<u8> {
        let mut out = vec![Checksum::XXH3.id()];
        metaindex.put(&mut out);
        index.put(&mut out);
        out.resize(VERSION_AT, 0);
        out.extend(Self::WRITTEN_VERSION.to_le_bytes());
        out.extend(MAGIC.to_le_bytes());
        out
    }

    /// Decodes the last [`Self::LEN`] bytes of a file, which start at `offset`.
    pub fn decode(tail: &[u8], offset: u64) -> Result<Self> {
        if tail.len() != Self::LEN || !tail.ends_with(&MAGIC.to_le_bytes()) {
            return Err(refusal(tail, offset));
        }
        match u32_at(tail, VERSION_AT)? {
            version @ 2..=5 => {
                let checksum = Checksum::new(tail[0], 0)?;
                let handles = &mut &tail[1..VERSION_AT];
                Ok(Self {
                    version,
                    checksum,
                    metaindex: Handle::take(handles)?,
                    index: Some(Handle::take(handles)?),
                })
            }
            version @ 6..=7 => Self::decode_checksummed(tail, offset, version),
            version => Err(Error::unsupported(format!("format version {version}"))),
        }
    }

    fn decode_checksummed(tail: &[u8], offset: u64, version: u32) -> Result<Self> {
        let base = u32_at(tail, 9)?;
        let checksum = Checksum::new(tail[0], base)?;
        if tail[1..5] != MARKER || base == 0 {
            return Err(Error::corrupt("its layout does not match its version"));
        }
        let mut summed = tail.to_vec();
        summed[5..9].fill(0);
        checksum.check(&summed, offset, u32_at(tail, 5)?)?;
        if tail[33..VERSION_AT] != [0; 8] {
            return Err(Error::unsupported("a feature of a later RocksDB"));
        }
        let size = u64::from(u32_at(tail, 13)?);
        let Some(offset) = offset.checked_sub(size + TRAILER_LEN as u64) else {
            return Err(Error::corrupt("the metaindex is larger than the file"));
        };
        Ok(Self { version, checksum, metaindex: Handle { offset, size }, index: None })
    }
}

/// Tells another engine's file from a damaged one.
#[cold]
fn refusal(tail: &[u8], offset: u64) -> Error {
    // No other magic number has half of its bytes in common with ours.
    let in_common = tail.iter().rev().zip(MAGIC.to_be_bytes()).filter(|&(&a, b)| a == b).count();
    let size = offset.saturating_add(tail.len() as u64);
    match foreign::identify(tail, size).filter(|_| in_common < 4) {
        Some(name) => Error::unsupported(name),
        None => Error::corrupt(
            "no magic number, so the file is cut short or is not an SST table, or is encrypted",
        ),
    }
}
