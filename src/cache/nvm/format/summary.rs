//! The footer of a segment: the summary, which lists its entries, and the seal, which vouches for it.
//!
//! ```text
//! summary, for each entry:
//! 0   u64  hash of the key; bit 0 is set if it is mutable
//! 8   u32  bits 0-4 page count, bit 5 set if the entry is dead, bits 6-31 offset in the segment / 64
//!
//! seal:
//! 0   u64  checksum: XXH3 of bytes 8 to 44, seeded with the device's seed + the segment's number
//! 8   u64  sequence: larger in a segment that was opened later
//! 16  u64  stamp, which is part of each entry's checksum
//! 24  u64  XXH3 of the summary, without its padding
//! 32  u32  number of entries
//! 36  u32  bytes that the entries take
//! 40  u32  bit 0: the mutable entries count; bit 1: the segment may be continued; bit 2: see below
//!
//! with bit 2, the entries that have died since the summary was written:
//! 56  u64  XXH3 of bytes 64 to 4096, seeded with the seal's checksum
//! 64       a bit for each entry, or for each two or three if there are more entries than bits
//! ```

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::geometry::{DEAD_BITS, Geometry, ITEM_BYTES};
use super::location::{ENTRY_ALIGNMENT, Location, PageCount};
use crate::cache::key::KeyHash;
use crate::checksum;
use crate::device::PAGE;

pub(crate) const SEAL_BYTES: usize = 44;
const BITMAP_CHECKSUM: usize = 56;
const BITMAP: usize = 64;

const DEAD: u32 = 1 << PageCount::BITS;
const OFFSET_SHIFT: u32 = PageCount::BITS + 1;

const MUTABLE_COUNT: u32 = 1;
const CONTINUABLE: u32 = 2;
const HAS_BITMAP: u32 = 4;

/// One line of a summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub(crate) hash: KeyHash,
    pub(crate) location: Location,
    pub(crate) dead: bool,
}

/// The default is the seal of an empty segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seal {
    pub(crate) sequence: u64,
    pub(crate) stamp: u64,
    pub(crate) summary_checksum: u64,
    pub(crate) entries: u32,
    pub(crate) used_bytes: u32,
    /// Without this, the summary's mutable entries are all dead.
    pub(crate) has_mutable: bool,
    /// Nothing with this stamp lies past `used_bytes`, so another process may append there. If
    /// something did, a lost write could uncover it, and it would pass its checksum.
    pub(crate) continuable: bool,
}

impl Seal {
    /// Makes the seal vouch for a summary of `items`, in the segment that begins at `start`.
    pub(crate) fn summarise(&mut self, items: &[Item], start: u64) {
        let mut summary = vec![0; items.len() * ITEM_BYTES];
        encode_items(items, start, &mut summary);
        self.summary_checksum = xxh3_64(&summary);
        self.entries = items.len() as u32;
        self.has_mutable = items.iter().any(|item| item.hash.is_mutable() && !item.dead);
    }

    /// `None` unless `page` starts with a sound seal for this segment.
    pub(crate) fn decode(
        page: &[u8],
        geometry: &Geometry,
        seed: u64,
        segment: usize,
    ) -> Option<Self> {
        let mut rest = page.get(..SEAL_BYTES)?;
        if !checksum::passes(rest.get_u64_le(), seal_checksum(rest, seed, segment)) {
            return None;
        }
        let seal = Self {
            sequence: rest.get_u64_le(),
            stamp: rest.get_u64_le(),
            summary_checksum: rest.get_u64_le(),
            entries: rest.get_u32_le(),
            used_bytes: rest.get_u32_le(),
            has_mutable: flags(page) & MUTABLE_COUNT != 0,
            continuable: flags(page) & CONTINUABLE != 0,
        };
        let (entries, used_bytes) = (seal.entries as usize, seal.used_bytes as usize);
        let fits = entries <= geometry.entry_limit()
            && used_bytes <= geometry.entry_room(entries)
            && used_bytes.is_multiple_of(geometry.page());
        fits.then_some(seal)
    }

    /// The items of a segment, if `footer` is this seal and its summary. Those are dead that either
    /// says are.
    pub(crate) fn decode_footer(
        &self,
        footer: &[u8],
        geometry: &Geometry,
        seed: u64,
        segment: usize,
    ) -> Option<Vec<Item>> {
        let (summary, page) =
            footer.split_at_checked(footer.len().checked_sub(geometry.page())?)?;
        let summary = summary.get(..self.entries as usize * ITEM_BYTES)?;
        if Self::decode(page, geometry, seed, segment)? != *self
            || !checksum::passes(self.summary_checksum, xxh3_64(summary))
        {
            return None;
        }
        let mut items = self.decode_items(summary, geometry.segment_start(segment))?;
        if flags(page) & HAS_BITMAP != 0 {
            if !checksum::passes((&page[BITMAP_CHECKSUM..]).get_u64_le(), bitmap_checksum(page)) {
                return None;
            }
            for (bit, group) in items.chunks_mut(self.entries_per_bit()).enumerate() {
                let dead = page[BITMAP + bit / 8] >> (bit % 8) & 1 != 0;
                group.iter_mut().for_each(|item| item.dead |= dead);
            }
        }
        Some(items)
    }

    fn decode_items(&self, summary: &[u8], start: u64) -> Option<Vec<Item>> {
        let lines = self.used_bytes as usize / ENTRY_ALIGNMENT;
        // A change would kill only one of two slots at the same place, and the other would be served.
        let mut taken = vec![0u64; lines.div_ceil(64)];
        let mut items = Vec::with_capacity(summary.len() / ITEM_BYTES);
        for mut bytes in summary.chunks_exact(ITEM_BYTES) {
            let (hash, word) = (KeyHash(bytes.get_u64_le()), bytes.get_u32_le());
            let line = (word >> OFFSET_SHIFT) as usize;
            if line >= lines || taken[line / 64] >> (line % 64) & 1 != 0 {
                return None;
            }
            taken[line / 64] |= 1 << (line % 64);
            let offset = start + (line * ENTRY_ALIGNMENT) as u64;
            items.push(Item {
                hash,
                location: Location { offset, pages: PageCount::from_bits(word.into()) },
                dead: word & DEAD != 0 || hash.is_mutable() && !self.has_mutable,
            });
        }
        Some(items)
    }

    fn entries_per_bit(&self) -> usize {
        (self.entries as usize).div_ceil(DEAD_BITS).max(1)
    }

    fn encode(&self, page: &mut [u8], more_flags: u32, seed: u64, segment: usize) {
        let (sum, body) = page[..SEAL_BYTES].split_at_mut(8);
        let mut rest = &mut *body;
        rest.put_u64_le(self.sequence);
        rest.put_u64_le(self.stamp);
        rest.put_u64_le(self.summary_checksum);
        rest.put_u32_le(self.entries);
        rest.put_u32_le(self.used_bytes);
        let mutable = if self.has_mutable { MUTABLE_COUNT } else { 0 };
        rest.put_u32_le(mutable | if self.continuable { CONTINUABLE } else { 0 } | more_flags);
        sum.copy_from_slice(&seal_checksum(body, seed, segment).to_le_bytes());
    }
}

/// One write to the end of a segment.
#[derive(Clone, Debug)]
pub(crate) enum Footer {
    /// The seal of an empty segment, which revokes any earlier one.
    Blank,
    /// A summary, and the seal that has [summarised](Seal::summarise) it.
    Whole(Seal, Vec<Item>),
    /// A seal again, with a bitmap of which of its items are dead by now.
    Amended(Seal, Vec<Item>),
}

impl Footer {
    pub(crate) fn bytes(&self, geometry: &Geometry) -> usize {
        match self {
            Self::Whole(_, items) => geometry.footer_bytes(items.len()),
            Self::Blank | Self::Amended(..) => geometry.page(),
        }
    }

    /// Fills a zeroed `buffer` of [`Footer::bytes`], which is to end where the segment does.
    pub(crate) fn encode(&self, buffer: &mut [u8], geometry: &Geometry, seed: u64, segment: usize) {
        let (summary, page) = buffer.split_at_mut(buffer.len() - geometry.page());
        match self {
            Self::Blank => Seal::default().encode(page, 0, seed, segment),
            Self::Whole(seal, items) => {
                encode_items(items, geometry.segment_start(segment), summary);
                seal.encode(page, 0, seed, segment);
            }
            Self::Amended(seal, items) => {
                seal.encode(page, HAS_BITMAP, seed, segment);
                for (bit, group) in items.chunks(seal.entries_per_bit()).enumerate() {
                    let dead = group.iter().any(|item| item.dead);
                    page[BITMAP + bit / 8] |= u8::from(dead) << (bit % 8);
                }
                let sum = bitmap_checksum(page);
                page[BITMAP_CHECKSUM..BITMAP].copy_from_slice(&sum.to_le_bytes());
            }
        }
    }
}

fn encode_items(items: &[Item], start: u64, mut summary: &mut [u8]) {
    for Item { hash, location, dead } in items {
        let line = (location.offset - start) as u32 / ENTRY_ALIGNMENT as u32;
        let dead = if *dead { DEAD } else { 0 };
        summary.put_u64_le(hash.0);
        summary.put_u32_le(line << OFFSET_SHIFT | dead | location.pages.bits() as u32);
    }
}

fn flags(page: &[u8]) -> u32 {
    (&page[SEAL_BYTES - 4..]).get_u32_le()
}

fn seal_checksum(body: &[u8], seed: u64, segment: usize) -> u64 {
    xxh3_64_with_seed(body, seed.wrapping_add(segment as u64))
}

fn bitmap_checksum(page: &[u8]) -> u64 {
    xxh3_64_with_seed(&page[BITMAP..PAGE], (&page[..]).get_u64_le())
}

#[cfg(test)]
mod tests {
    use super::*;

    const GEOMETRY: fn() -> Geometry = || Geometry::of(4096, 16 << 20, 1 << 30, 128 << 10);

    /// The footer of live items at these offsets in segment 0.
    fn footer(offsets: impl IntoIterator<Item = u64>, used_bytes: u32) -> (Seal, Vec<u8>) {
        let start = GEOMETRY().segment_start(0);
        let item =
            |at| Item { hash: KeyHash(1), location: Location::new(start + at, 64), dead: false };
        let items: Vec<_> = offsets.into_iter().map(item).collect();
        let mut seal = Seal { used_bytes, ..Seal::default() };
        seal.summarise(&items, start);
        let footer = Footer::Whole(seal, items);
        let mut bytes = vec![0; footer.bytes(&GEOMETRY())];
        footer.encode(&mut bytes, &GEOMETRY(), 7, 0);
        (seal, bytes)
    }

    #[test]
    fn a_summary_that_lists_a_place_twice_or_past_the_entries_is_refused() {
        let is_accepted = |offsets: [u64; 3]| {
            let (seal, bytes) = footer(offsets, 4096);
            seal.decode_footer(&bytes, &GEOMETRY(), 7, 0).is_some()
        };
        assert!(is_accepted([64, 0, 4032]));
        assert!(!is_accepted([64, 0, 64]));
        assert!(!is_accepted([64, 0, 4096]));
    }

    #[test]
    fn an_amended_seal_kills_an_entry_and_at_most_those_that_share_its_bit() {
        for (entries, expected) in [(DEAD_BITS, 7..8), (65_536, 6..9)] {
            let (seal, mut bytes) = footer((0..entries as u64).map(|line| line * 64), 8 << 20);
            let decode = |bytes: &[u8]| seal.decode_footer(bytes, &GEOMETRY(), 7, 0);
            let mut items = decode(&bytes).unwrap();
            items[7].dead = true;
            let page = bytes.len() - PAGE;
            bytes[page..].fill(0);
            Footer::Amended(seal, items).encode(&mut bytes[page..], &GEOMETRY(), 7, 0);
            let items = decode(&bytes).unwrap();
            assert!((0..entries).filter(|&number| items[number].dead).eq(expected));

            bytes[page + BITMAP] = 0;
            assert_eq!(decode(&bytes), None);
        }
    }
}
