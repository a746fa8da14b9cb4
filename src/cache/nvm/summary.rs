//! The end of a segment: the summary, which lists its entries, and the seal, which vouches for it.
//!
//! ```text
//! summary, for each entry:
//! 0   u64  hash of the key; bit 0 is set if it is mutable
//! 8   u32  bits 0-4 span, bit 5 set if the entry is dead, bits 6-31 offset in the segment / 64
//!
//! seal:
//! 0   u64  checksum: XXH3 of bytes 8 to 44, seeded with the device's seed + the segment's number
//! 8   u64  sequence: larger in a segment that was opened later
//! 16  u64  stamp, which is part of each entry's checksum
//! 24  u64  XXH3 of the summary, without its padding
//! 32  u32  number of entries
//! 36  u32  bytes that the entries take
//! 40  u32  bit 0: the seal vouches for the mutable entries too; bit 1: the segment may be continued
//! ```

use std::mem::replace;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::geometry::{ENTRY_ALIGNMENT, Geometry, Location, SUMMARY_ITEM_BYTES, Span};
use crate::cache::key::KeyHash;
use crate::checksum;

pub(super) const SEAL_BYTES: usize = 44;
const DEAD: u32 = 1 << Span::BITS;
const OFFSET_SHIFT: u32 = Span::BITS + 1;

/// One line of a summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Item {
    pub(super) hash: KeyHash,
    pub(super) location: Location,
    pub(super) dead: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Seal {
    pub(super) sequence: u64,
    pub(super) stamp: u64,
    pub(super) summary_checksum: u64,
    pub(super) entries: usize,
    pub(super) used_bytes: usize,
    /// While this is set on the device, a restart would serve the mutable entries. Clearing it is
    /// the mark that a change of one of them has to make.
    pub(super) vouches_for_mutable: bool,
    /// Nothing with this stamp lies past `used_bytes`, so another process may append there. If
    /// something did, a lost write could uncover it, and it would pass its checksum.
    pub(super) continuable: bool,
}

impl Seal {
    pub(super) fn encode(&self, page: &mut [u8], seed: u64, segment: usize) {
        let (sum, body) = page[..SEAL_BYTES].split_at_mut(8);
        let mut rest = &mut *body;
        rest.put_u64_le(self.sequence);
        rest.put_u64_le(self.stamp);
        rest.put_u64_le(self.summary_checksum);
        rest.put_u32_le(self.entries as u32);
        rest.put_u32_le(self.used_bytes as u32);
        rest.put_u32_le(u32::from(self.vouches_for_mutable) | u32::from(self.continuable) << 1);
        sum.copy_from_slice(&seal_checksum(body, seed, segment).to_le_bytes());
    }

    pub(super) fn decode(
        page: &[u8],
        seed: u64,
        segment: usize,
        geometry: &Geometry,
    ) -> Option<Self> {
        let mut rest = page.get(..SEAL_BYTES)?;
        if !checksum::passes(rest.get_u64_le(), seal_checksum(rest, seed, segment)) {
            return None;
        }
        let seal = Self {
            sequence: rest.get_u64_le(),
            stamp: rest.get_u64_le(),
            summary_checksum: rest.get_u64_le(),
            entries: rest.get_u32_le() as usize,
            used_bytes: rest.get_u32_le() as usize,
            vouches_for_mutable: rest[0] & 1 != 0,
            continuable: rest[0] & 2 != 0,
        };
        let fits = seal.entries <= geometry.max_entries()
            && seal.used_bytes <= geometry.entry_room(seal.entries)
            && seal.used_bytes.is_multiple_of(geometry.page());
        fits.then_some(seal)
    }

    /// Writes the summary of `items` to the start of `buffer`, and takes it as this seal's.
    pub(super) fn encode_summary(&mut self, items: &[Item], start: u64, buffer: &mut [u8]) {
        let summary = &mut buffer[..items.len() * SUMMARY_ITEM_BYTES];
        let mut rest = &mut *summary;
        for Item { hash, location, dead } in items {
            let offset = (location.offset - start) as u32 / ENTRY_ALIGNMENT as u32;
            let dead = if *dead { DEAD } else { 0 };
            rest.put_u64_le(hash.0);
            rest.put_u32_le(offset << OFFSET_SHIFT | dead | location.span.bits() as u32);
        }
        self.summary_checksum = xxh3_64(summary);
        self.entries = items.len();
        self.vouches_for_mutable = items.iter().any(|item| item.hash.is_mutable() && !item.dead);
    }

    /// The items of the segment that begins at `start`, if `bytes` begin with this seal's summary.
    pub(super) fn decode_summary(&self, bytes: &[u8], start: u64) -> Option<Vec<Item>> {
        let summary = bytes.get(..self.entries * SUMMARY_ITEM_BYTES)?;
        if !checksum::passes(self.summary_checksum, xxh3_64(summary)) {
            return None;
        }
        // A change would kill only one of two slots at the same place, and the other would be served.
        let mut is_taken = vec![false; self.used_bytes / ENTRY_ALIGNMENT];
        let item = |mut bytes: &[u8]| {
            let (hash, word) = (KeyHash(bytes.get_u64_le()), bytes.get_u32_le());
            let offset = (word >> OFFSET_SHIFT) as usize * ENTRY_ALIGNMENT;
            let span = Span::from_bits(word.into());
            let location = Location { offset: start + offset as u64, span };
            let is_new = !replace(is_taken.get_mut(offset / ENTRY_ALIGNMENT)?, true);
            is_new.then_some(Item { hash, location, dead: word & DEAD != 0 })
        };
        summary.chunks_exact(SUMMARY_ITEM_BYTES).map(item).collect()
    }
}

fn seal_checksum(body: &[u8], seed: u64, segment: usize) -> u64 {
    xxh3_64_with_seed(body, seed.wrapping_add(segment as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_that_lists_a_place_twice_or_past_the_entries_is_refused() {
        let is_accepted = |offsets: [u64; 3]| {
            let items = offsets.map(|offset| {
                let location = Location { offset, span: Span::covering(offset, 64) };
                Item { hash: KeyHash(1), location, dead: false }
            });
            let (mut seal, mut bytes) = (Seal { used_bytes: 4096, ..Seal::default() }, [0; 64]);
            seal.encode_summary(&items, 0, &mut bytes);
            seal.decode_summary(&bytes, 0).is_some()
        };
        assert!(is_accepted([64, 0, 4032]));
        assert!(!is_accepted([64, 0, 64]));
        assert!(!is_accepted([64, 0, 4096]));
    }
}
