//! Integers and block handles. Fixed integers are little-endian; varints are LEB128.
//!
//! Each `take` function consumes what it reads from the front of its input.

use crate::{Error, Result};

/// The bytes that follow a block's payload.
pub const TRAILER_LEN: usize = 5;

/// Appends a varint.
#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// The number of bytes that [`put_varint`] appends.
pub fn varint_len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// Reads a varint.
#[inline]
pub fn take_varint(input: &mut &[u8]) -> Result<u64> {
    let mut value = 0;
    for (position, &byte) in input.iter().take(10).enumerate() {
        value |= u64::from(byte & 0x7f) << (7 * position);
        if byte < 0x80 {
            *input = &input[position + 1..];
            return Ok(value);
        }
    }
    Err(Error::corrupt("a number has no end"))
}

/// Reads a varint that the format limits to 32 bits.
#[inline]
pub fn take_len(input: &mut &[u8]) -> Result<usize> {
    match u32::try_from(take_varint(input)?) {
        Ok(len) => Ok(len as usize),
        Err(_) => Err(Error::corrupt("a length is over 32 bits")),
    }
}

/// Reads `len` bytes.
#[inline]
pub fn take_bytes<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    input.split_off(..len).ok_or_else(|| Error::corrupt("a field runs past the end"))
}

/// Reads a length, and then that many bytes.
#[inline]
pub fn take_field<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    take_len(input).and_then(|len| take_bytes(input, len))
}

/// The fixed 32-bit integer at `offset`.
#[inline]
pub fn u32_at(bytes: &[u8], offset: usize) -> Result<u32> {
    match bytes.get(offset..).and_then(<[u8]>::first_chunk) {
        Some(word) => Ok(u32::from_le_bytes(*word)),
        None => Err(Error::corrupt("a field runs past the end")),
    }
}

/// Where a block lies in its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Handle {
    /// The first byte of the block.
    pub offset: u64,
    /// The stored size, without the trailer.
    pub size: u64,
}

impl Handle {
    /// The offset just past the trailer. It saturates, so that a wild handle ends beyond any file.
    #[inline]
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.size).saturating_add(TRAILER_LEN as u64)
    }

    /// Appends the handle as two varints.
    pub fn put(self, out: &mut Vec<u8>) {
        put_varint(out, self.offset);
        put_varint(out, self.size);
    }

    /// Reads a handle.
    #[inline]
    pub fn take(input: &mut &[u8]) -> Result<Self> {
        Ok(Self { offset: take_varint(input)?, size: take_varint(input)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_round_trip_at_every_width_and_refuse_truncation() {
        for value in (0..64).flat_map(|bit| [1 << bit, (1 << bit) - 1]).chain([u64::MAX]) {
            let mut bytes = Vec::new();
            put_varint(&mut bytes, value);
            assert_eq!(bytes.len(), varint_len(value));
            assert_eq!(take_varint(&mut &bytes[..]), Ok(value));
            assert!(take_varint(&mut &bytes[..bytes.len() - 1]).is_err());
        }
    }
}
