//! One block on the device.
//!
//! ```text
//! 0   u64  checksum: XXH3 of all that follows, XOR (the segment's stamp + the entry's offset)
//! 8   u128 key
//! 24  u32  length of the stored block
//! 28  u8   encoding
//! 29  u8   1 if the key is mutable
//! 30  u8   1 if the key is a typed cache's
//! 31  u8   zero
//! 32       the stored block
//! ```
//!
//! The stamp is drawn anew each time a segment is reused, so what is left there from before, or
//! lands in the wrong place, fails its checksum.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use crate::cache::key::Key;
use crate::checksum::passes;
use crate::device::Extent;

/// The bytes that NVM adds to a stored block.
pub(crate) const ENTRY_HEADER: usize = 32;

pub(crate) const EXTENT: Extent =
    Extent { header: ENTRY_HEADER, body: |header| (&header[24..]).get_u32_le() as usize };

pub(crate) struct Entry<'a> {
    pub(crate) key: Key,
    pub(crate) encoding: u8,
    pub(crate) stored: &'a [u8],
}

fn checksum(body: &[u8], stamp: u64, offset: u64) -> u64 {
    xxh3_64(body) ^ stamp.wrapping_add(offset)
}

impl<'a> Entry<'a> {
    /// Writes the entry at the start of `buffer`, for the given offset on the device.
    pub(crate) fn encode(&self, buffer: &mut [u8], stamp: u64, offset: u64) {
        let (sum, body) = buffer[..ENTRY_HEADER + self.stored.len()].split_at_mut(8);
        let mut rest = &mut *body;
        rest.put_u128_le(self.key.id());
        rest.put_u32_le(self.stored.len() as u32);
        rest.put_slice(&[
            self.encoding,
            self.key.is_mutable().into(),
            self.key.is_typed().into(),
            0,
        ]);
        rest.put_slice(self.stored);
        sum.copy_from_slice(&checksum(body, stamp, offset).to_le_bytes());
    }

    /// `None` unless `bytes` start with a whole entry that was written for this stamp and offset.
    #[inline]
    pub(crate) fn decode(bytes: &'a [u8], stamp: u64, offset: u64) -> Option<Self> {
        let (mut header, rest) = bytes.split_at_checked(ENTRY_HEADER)?;
        let (sum, id) = (header.get_u64_le(), header.get_u128_le());
        let stored = rest.get(..header.get_u32_le() as usize)?;
        let encoding = header.get_u8();
        let key = if header.get_u8() == 1 { Key::mutable(id) } else { Key::immutable(id) };
        let key = key.typed(header.get_u8() == 1);
        let sound = passes(sum, checksum(&bytes[8..ENTRY_HEADER + stored.len()], stamp, offset));
        sound.then_some(Self { key, encoding, stored })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_or_other_place_is_noticed() {
        let mut bytes = [0; ENTRY_HEADER + 5];
        Entry { key: Key::mutable(9), encoding: 3, stored: b"hello" }.encode(&mut bytes, 1, 64);
        let entry = Entry::decode(&bytes, 1, 64).unwrap();
        assert_eq!((entry.key, entry.encoding, entry.stored), (Key::mutable(9), 3, &b"hello"[..]));

        assert!(Entry::decode(&bytes, 2, 64).is_none());
        assert!(Entry::decode(&bytes, 1, 128).is_none());
        assert!(Entry::decode(&bytes[..ENTRY_HEADER + 4], 1, 64).is_none());
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(Entry::decode(&damaged, 1, 64).is_none(), "bit {bit}");
        }
    }
}
