//! A write batch, which is one record of RocksDB's write-ahead log.
//!
//! ```text
//! batch: | sequence: u64 | count: u32 | entries |
//! entry: | type: u8 | column family: varint, in some types | fields, each after its length |
//! ```

use crate::coding::{take_bytes, take_field, take_varint};
use crate::{Error, Result};

const HEADER_LEN: usize = 12;
const DEFAULT_FAMILY: u64 = 0;

/// Calls `visit` with the column family of each write in `batch`.
pub fn for_each_write(mut batch: &[u8], mut visit: impl FnMut(u64)) -> Result<()> {
    let input = &mut batch;
    take_bytes(input, HEADER_LEN)?;
    while let Some(&kind) = input.split_off_first() {
        let (family, fields) = match kind {
            // Deletions have a key. Other writes have a value too, or the end of a range.
            0x00 | 0x07 => (Some(DEFAULT_FAMILY), 1),
            0x04 | 0x08 => (Some(take_varint(input)?), 1),
            0x01 | 0x02 | 0x0f | 0x11 | 0x16 | 0x18 => (Some(DEFAULT_FAMILY), 2),
            0x05 | 0x06 | 0x0e | 0x10 | 0x17 | 0x19 => (Some(take_varint(input)?), 2),
            // The marks of transactions, and the application's own notes.
            0x09 | 0x0d | 0x12 | 0x13 => (None, 0),
            0x03 | 0x0a..=0x0c => (None, 1),
            0x15 => (None, 2),
            _ => return Err(Error::unsupported(format!("write type {kind:#04x}"))),
        };
        (0..fields).try_for_each(|_| take_field(input).map(drop))?;
        family.into_iter().for_each(&mut visit);
    }
    Ok(())
}
