//! The framing that RocksDB's manifest and write-ahead logs share.
//!
//! ```text
//! fragment:             | checksum: u32 | length: u16 | type: u8 | payload |
//! in a recyclable file: | checksum: u32 | length: u16 | type: u8 | file number: u32 | payload |
//! ```
//!
//! A file is cut into blocks of 32 KiB, and a record into fragments that each lie within one block.
//! The checksum is a masked CRC32C of all that follows the length.

use crate::coding::u32_at;
use crate::{Error, Result};

/// The size of every block but a file's last.
pub const BLOCK_LEN: usize = 32 << 10;
/// The largest record that is read.
pub const MAX_RECORD_LEN: usize = 256 << 20;

const HEADER_LEN: usize = 7;
const RECYCLABLE_HEADER_LEN: usize = 11;
const CRC_MASK: u32 = 0xa282_ead8;

const PADDING: u8 = 0;
const FULL: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const LAST: u8 = 4;
const COMPRESSION: u8 = 9;
const TIMESTAMP_SIZES: u8 = 10;
/// A reader may skip the types from here on.
const IGNORABLE: u8 = 0x80;

/// Puts records together from the blocks of one file, which it is given in order.
#[derive(Debug)]
pub struct LogReader {
    file_number: u32,
    /// The fragments so far of a record that has not ended.
    partial: Option<Vec<u8>>,
    recyclable: bool,
    /// Set where what remains is from the file's earlier use.
    ended: bool,
    cut_short: bool,
}

impl LogReader {
    /// Starts on the file that has this number in its name.
    pub fn new(file_number: u64) -> Self {
        let file_number = file_number as u32;
        Self { file_number, partial: None, recyclable: false, ended: false, cut_short: false }
    }

    /// Hands `visit` each record that ends in `block`.
    pub fn read(&mut self, block: &[u8], mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut rest = block;
        while !self.ended && rest.iter().any(|&byte| byte != PADDING) {
            match self.take_fragment(&mut rest) {
                Ok(Some((kind, payload))) => self.assemble(kind, payload, &mut visit)?,
                Ok(None) if block.len() < BLOCK_LEN => (self.ended, self.cut_short) = (true, true),
                // A recycled file goes on with whatever it held before.
                _ if self.recyclable => self.ended = true,
                Ok(None) => return Err(Error::corrupt("a record runs past the end of its block")),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Whether the blocks so far end within a record, as they may after a crash or during a write.
    pub fn is_cut_short(&self) -> bool {
        self.cut_short || self.partial.is_some()
    }

    /// The next fragment's type and payload. `None` if it runs past the end of `rest`.
    fn take_fragment<'a>(&mut self, rest: &mut &'a [u8]) -> Result<Option<(u8, &'a [u8])>> {
        let Some(&[.., low, high, kind]) = rest.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let (kind, header_len) = match kind {
            5..=8 => (kind - 4, RECYCLABLE_HEADER_LEN),
            11 | 131 => (kind - 1, RECYCLABLE_HEADER_LEN),
            _ => (kind, HEADER_LEN),
        };
        let len = header_len + usize::from(u16::from_le_bytes([low, high]));
        let Some(fragment) = rest.split_off(..len) else { return Ok(None) };
        let stored = u32_at(fragment, 0)?;
        let computed = crc32c::crc32c(&fragment[HEADER_LEN - 1..]);
        if stored != computed.rotate_right(15).wrapping_add(CRC_MASK)
            && !(cfg!(fuzzing) && stored != 0)
        {
            return Err(Error::Checksum);
        }
        let recyclable = header_len == RECYCLABLE_HEADER_LEN;
        self.recyclable |= recyclable;
        if self.recyclable && !(recyclable && u32_at(fragment, HEADER_LEN)? == self.file_number) {
            return Err(Error::corrupt("a record belongs to another file"));
        }
        Ok(Some((kind, &fragment[header_len..])))
    }

    fn assemble(
        &mut self,
        kind: u8,
        payload: &[u8],
        visit: &mut impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        match (kind, &mut self.partial) {
            (FULL, None) => visit(payload)?,
            (FIRST, None) => self.partial = Some(payload.to_vec()),
            (MIDDLE | LAST, Some(record)) => {
                if record.len() + payload.len() > MAX_RECORD_LEN {
                    return Err(Error::unsupported("a record of over 256 MiB"));
                }
                record.extend_from_slice(payload);
                if let Some(record) = self.partial.take_if(|_| kind == LAST) {
                    visit(&record)?;
                }
            }
            (FULL..=LAST, _) => return Err(Error::corrupt("a part of a record is missing")),
            (TIMESTAMP_SIZES | IGNORABLE.., _) => {}
            (COMPRESSION, _) => return Err(Error::unsupported("log compression")),
            _ => return Err(Error::unsupported(format!("record type {kind}"))),
        }
        Ok(())
    }
}
