//! The trailer that follows every block.
//!
//! ```text
//! payload | compression type: u8 | checksum of both: u32
//! ```
//!
//! From format version 6 the checksum also depends on the file and the block's offset, so that a
//! sound block in the wrong place fails too.

use xxhash_rust::xxh3::xxh3_64;
use xxhash_rust::xxh32::xxh32;
use xxhash_rust::xxh64::xxh64;

pub use crate::coding::TRAILER_LEN;
use crate::coding::u32_at;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Algorithm {
    None = 0,
    Crc32c = 1,
    Xxh32 = 2,
    Xxh64 = 3,
    Xxh3 = 4,
}

/// How one file checksums its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum {
    algorithm: Algorithm,
    /// The file's share of the context; 0 before format version 6.
    base: u32,
}

impl Checksum {
    /// What this crate writes.
    pub const XXH3: Self = Self { algorithm: Algorithm::Xxh3, base: 0 };

    pub(crate) fn new(id: u8, base: u32) -> Result<Self> {
        let algorithm = match id {
            0 => Algorithm::None,
            1 => Algorithm::Crc32c,
            2 => Algorithm::Xxh32,
            3 => Algorithm::Xxh64,
            4 => Algorithm::Xxh3,
            _ => return Err(Error::unsupported(format!("checksum type {id}"))),
        };
        Ok(Self { algorithm, base })
    }

    pub(crate) fn id(self) -> u8 {
        self.algorithm as u8
    }

    /// The algorithm's name, for reports.
    pub fn name(self) -> &'static str {
        ["none", "CRC32C", "xxHash", "xxHash64", "XXH3"][self.algorithm as usize]
    }

    /// Checks a block that was read, with its trailer, from `offset`.
    /// Returns its payload and compression type.
    pub fn unseal(self, sealed: &[u8], offset: u64) -> Result<(&[u8], u8)> {
        let Some(len) = sealed.len().checked_sub(TRAILER_LEN) else {
            return Err(Error::corrupt("it has no trailer"));
        };
        self.check(&sealed[..=len], offset, u32_at(sealed, len + 1)?)?;
        Ok((&sealed[..len], sealed[len]))
    }

    /// Under `cargo fuzz` any checksum but zero passes, so that changed bytes reach the decoders.
    pub(crate) fn check(self, message: &[u8], offset: u64, stored: u32) -> Result<()> {
        let passes = stored == self.of(message, offset) || cfg!(fuzzing) && stored != 0;
        if passes { Ok(()) } else { Err(Error::Checksum) }
    }

    fn of(self, message: &[u8], offset: u64) -> u32 {
        let sum = match self.algorithm {
            Algorithm::None => 0,
            Algorithm::Crc32c => crc32c::crc32c(message).rotate_right(15).wrapping_add(0xa282_ead8),
            Algorithm::Xxh32 => xxh32(message, 0),
            Algorithm::Xxh64 => xxh64(message, 0) as u32,
            Algorithm::Xxh3 => message.split_last().map_or(0, |(&last, rest)| xxh3(rest, last)),
        };
        match self.base {
            0 => sum,
            base => sum.wrapping_add(base ^ (offset as u32).wrapping_add((offset >> 32) as u32)),
        }
    }
}

/// The trailer for `payload` in a file that uses [`Checksum::XXH3`].
pub fn trailer(payload: &[u8], compression: u8) -> [u8; TRAILER_LEN] {
    let [a, b, c, d] = xxh3(payload, compression).to_le_bytes();
    [compression, a, b, c, d]
}

fn xxh3(payload: &[u8], last: u8) -> u32 {
    xxh3_64(payload) as u32 ^ u32::from(last).wrapping_mul(0x6b90_83d9)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_algorithm_gives_what_rocksdb_gives() {
        for (id, sum) in (0..).zip([0, 0xcb5d_ff03, 0x60b8_4af6, 0xe498_51e1, 0xac91_4612]) {
            assert_eq!(Checksum::new(id, 0).unwrap().of(b"hello\x07", 99), sum);
        }
        assert_eq!(trailer(b"hello", 7), [7, 0x12, 0x46, 0x91, 0xac]);
    }

    #[test]
    fn a_context_checksum_refuses_a_block_at_another_offset() {
        let checksum = Checksum::new(4, 0x1234).unwrap();
        let sealed = [&b"hello\x07"[..], &checksum.of(b"hello\x07", 4096).to_le_bytes()].concat();
        assert_eq!(checksum.unseal(&sealed, 4096), Ok((&b"hello"[..], 7)));
        assert_eq!(checksum.unseal(&sealed, 8192), Err(Error::Checksum));
    }
}
