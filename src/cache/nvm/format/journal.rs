//! A page of the journal, which lists the mutable entries that have died since their seal was written.
//!
//! ```text
//! 0   u64  XXH3 of bytes 8 to the last tombstone, seeded with the device's seed
//! 8   u64  the page's number, which only grows; modulo the ring's length it is the position
//! 16  u64  the first sequence of the process that wrote the page
//! 24  u32  number of tombstones
//! 28  u32  1 if the next page has been written
//! 32       tombstones, each a u64:
//!
//! by place, from the top bit down: | segment (21) | offset in it / 64 (18) | stamp (24) | 0 |
//! by key:                          the key's hash, whose lowest bit is 1 as the key is mutable
//! ```

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::location::ENTRY_ALIGNMENT;
use crate::cache::key::KeyHash;
use crate::checksum;
use crate::device::PAGE;

const HEADER_BYTES: usize = 32;
const STAMP_MASK: u64 = (1 << 24) - 1;
const LINE_SHIFT: u32 = 25;
const SEGMENT_SHIFT: u32 = 43;

/// Says that an entry is dead. Those by place sort by segment, and then by offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tombstone(u64);

impl Tombstone {
    /// For the entry at `offset` in a segment, for as long as that has this stamp.
    #[inline]
    pub(crate) fn by_place(segment: usize, offset: u64, stamp: u64) -> Self {
        let line = offset / ENTRY_ALIGNMENT as u64;
        Self((segment as u64) << SEGMENT_SHIFT | line << LINE_SHIFT | (stamp & STAMP_MASK) << 1)
    }

    /// For all entries of a mutable key that earlier processes wrote, wherever they lie.
    pub(crate) fn by_key(hash: KeyHash) -> Self {
        Self(hash.0 | 1)
    }

    pub(crate) fn key(self) -> Option<KeyHash> {
        (self.0 & 1 == 1).then_some(KeyHash(self.0))
    }

    /// The segment of a tombstone by place.
    pub(crate) fn segment(self) -> usize {
        (self.0 >> SEGMENT_SHIFT) as usize
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct JournalPage {
    pub(crate) number: u64,
    /// Its tombstones by key apply to segments with a lower sequence.
    pub(crate) first_sequence: u64,
    pub(crate) has_next: bool,
    pub(crate) tombstones: Vec<Tombstone>,
}

impl JournalPage {
    pub(crate) const CAPACITY: usize = (PAGE - HEADER_BYTES) / 8;

    /// The page up to its last tombstone.
    pub(crate) fn encode(&self, seed: u64) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + 8 * self.tombstones.len());
        bytes.put_u64_le(0);
        bytes.put_u64_le(self.number);
        bytes.put_u64_le(self.first_sequence);
        bytes.put_u32_le(self.tombstones.len() as u32);
        bytes.put_u32_le(self.has_next.into());
        bytes.extend(self.tombstones.iter().flat_map(|tombstone| tombstone.0.to_le_bytes()));
        let sum = xxh3_64_with_seed(&bytes[8..], seed);
        bytes[..8].copy_from_slice(&sum.to_le_bytes());
        bytes
    }

    /// `None` unless `bytes` start with a sound page of this number.
    pub(crate) fn decode(bytes: &[u8], seed: u64, number: u64) -> Option<Self> {
        let (mut header, rest) = bytes.split_at_checked(HEADER_BYTES)?;
        let (sum, found) = (header.get_u64_le(), header.get_u64_le());
        let (first_sequence, count) = (header.get_u64_le(), header.get_u32_le() as usize);
        let body = rest.get(..count.checked_mul(8)?)?;
        let computed = xxh3_64_with_seed(&bytes[8..HEADER_BYTES + body.len()], seed);
        (found == number && checksum::passes(sum, computed)).then(|| Self {
            number,
            first_sequence,
            has_next: header.get_u32_le() == 1,
            tombstones: body.chunks_exact(8).map(|mut it| Tombstone(it.get_u64_le())).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_or_an_earlier_lap_is_noticed() {
        let last = Tombstone::by_place((1 << 21) - 1, (16 << 20) - 64, u64::MAX);
        assert_eq!((last.segment(), last.key()), ((1 << 21) - 1, None));
        let tombstones = vec![last, Tombstone::by_key(KeyHash(9))];
        let page = JournalPage { number: 20, first_sequence: 3, has_next: true, tombstones };
        let bytes = page.encode(7);
        assert_eq!(JournalPage::decode(&bytes, 7, 20), Some(page));
        assert_eq!(JournalPage::decode(&bytes, 7, 36), None);
        for bit in 0..bytes.len() * 8 {
            let mut damaged = [&bytes[..], &[0; 4096]].concat();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(JournalPage::decode(&damaged, 7, 20), None, "bit {bit}");
        }
    }
}
