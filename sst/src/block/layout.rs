//! Where the sections of a block lie, as told by its last bytes.

use crate::coding::u32_at;
use crate::{Error, Result};

const HASH_INDEX: u32 = 1 << 31;
const RESERVED: u32 = 1 << 30;
const VALUES_APART: u32 = 1 << 28;
const RESTART_COUNT: u32 = VALUES_APART - 1;

/// Offsets within a block: `keys_end <= restarts_at`, and the restart array is in bounds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    /// The end of the entries, and the start of the values if they are apart.
    pub keys_end: usize,
    pub values_apart: bool,
    pub restarts_at: usize,
    pub restarts: usize,
}

impl Layout {
    #[inline]
    pub(super) fn of(block: &[u8]) -> Result<Self> {
        let mut rest = block;
        let word = u32::from_le_bytes(take_last(&mut rest)?);
        if word & RESERVED != 0 {
            return Err(Error::unsupported("a block layout of a later RocksDB"));
        }
        let values_apart = word & VALUES_APART != 0;
        let values_at = if values_apart {
            Some(u32::from_le_bytes(take_last(&mut rest)?) as usize)
        } else {
            None
        };
        let buckets = if word & HASH_INDEX != 0 {
            usize::from(u16::from_le_bytes(take_last(&mut rest)?))
        } else {
            0
        };
        let restarts = (word & RESTART_COUNT) as usize;
        let restarts_at = rest.len().checked_sub(buckets + 4 * restarts).ok_or_else(too_short)?;
        let keys_end = values_at.unwrap_or(restarts_at);
        if keys_end > restarts_at || (restarts == 0 && keys_end > 0) {
            return Err(too_short());
        }
        Ok(Self { keys_end, values_apart, restarts_at, restarts })
    }

    /// The offset of the entry at restart point `number`.
    #[inline]
    pub(super) fn restart(&self, block: &[u8], number: usize) -> Result<usize> {
        Ok(u32_at(block, self.restarts_at + 4 * number)? as usize)
    }
}

#[inline]
fn take_last<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (rest, last) = input.split_last_chunk().ok_or_else(too_short)?;
    *input = rest;
    Ok(*last)
}

fn too_short() -> Error {
    Error::corrupt("its sections do not fit in it")
}
