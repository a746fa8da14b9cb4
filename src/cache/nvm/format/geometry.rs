//! Where things lie on the device.
//!
//! ```text
//! | superblock | superblock | journal | segment 0 | segment 1 | ...
//! 0            64 KiB       128 KiB
//!
//! segment: | entries -> ...  free  ... | summary | seal |
//!                                        pages     one page
//! ```
//!
//! The summary lists the entries and the seal vouches for the summary. The seal has a page to
//! itself, so that one small write can revoke it, or add to the entries that are dead.
//!
//! A device that was formatted in version 1 has its first segment at 128 KiB. Its journal lies in
//! the gap after the second superblock.

use std::ops::{Range, RangeInclusive};

use super::entry::ENTRY_HEADER;
use super::location::{ENTRY_ALIGNMENT, Location};
use crate::device::PAGE;
use crate::{Error, Result};

/// The largest device alignment that the layout allows for.
pub(crate) const MAX_PAGE: u64 = 64 << 10;
pub(crate) const SUPERBLOCK_OFFSETS: [u64; 2] = [0, MAX_PAGE];
/// The most that a superblock takes. It needs its second page only to list many retired segments.
pub(crate) const SUPERBLOCK_BYTES: usize = 2 * PAGE;
pub(super) const HEAD_BYTES: u64 = 2 * MAX_PAGE;

const SIZES: RangeInclusive<u64> = 2 << 20..=16 << 40;
/// Few enough that metadata is cheap, and enough that evicting or losing one matters little.
const PREFERRED_SEGMENTS: u64 = 64;
const SEGMENT_COUNTS: RangeInclusive<u64> = 3..=1 << 21;
/// A seal's page has a bit for each entry of the largest.
const NEW_SEGMENT_BYTES: RangeInclusive<u64> = 512 << 10..=8 << 20;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
/// The journal's share of the device. A larger one is compacted less often, and is slower to open.
const JOURNAL_SHARE: u64 = 1024;
const JOURNAL_BYTES: RangeInclusive<u64> = MAX_PAGE..=64 << 20;

/// A segment has at most one entry for this many bytes, which bounds its summary and the index.
const BYTES_PER_ENTRY: usize = 256;
pub(super) const ITEM_BYTES: usize = 12;
/// The bits that a seal's page has for dead entries.
pub(super) const DEAD_BITS: usize = (PAGE - 64) * 8;

pub(crate) fn check_size(bytes: u64) -> Result<()> {
    if SIZES.contains(&bytes) {
        return Ok(());
    }
    Err(Error::invalid(format!("an NVM device takes from 2 MiB to 16 TiB, not {bytes} bytes")))
}

fn clamp(value: u64, range: RangeInclusive<u64>) -> u64 {
    value.clamp(*range.start(), *range.end())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub(super) page_bytes: u32,
    pub(super) segment_bytes: u32,
    pub(super) device_bytes: u64,
    pub(super) first_segment: u64,
    /// What a segment holds, if the geometry is [ideal](Self::ideal).
    ideal_bytes: Option<u32>,
}

impl Geometry {
    /// The size and alignment must be within the limits above.
    pub(crate) fn new(device_bytes: u64, alignment: usize) -> Self {
        let page = alignment.max(PAGE) as u64;
        let journal = clamp(device_bytes / JOURNAL_SHARE, JOURNAL_BYTES) / MAX_PAGE * MAX_PAGE;
        let share = (device_bytes - HEAD_BYTES - journal) / PREFERRED_SEGMENTS;
        let segment = clamp(share, NEW_SEGMENT_BYTES) / page * page;
        Self::of(page as u32, segment as u32, device_bytes, HEAD_BYTES + journal)
    }

    pub(crate) fn of(page: u32, segment: u32, device_bytes: u64, first_segment: u64) -> Self {
        Self {
            page_bytes: page,
            segment_bytes: segment,
            device_bytes,
            first_segment,
            ideal_bytes: None,
        }
    }

    /// For simulations in which a block takes its own bytes and no more: there are no headers,
    /// padding or metadata, and so no least size. An offset is then only a name for an entry.
    pub(crate) fn ideal(capacity: u64) -> Result<Self> {
        check_size(capacity.max(*SIZES.start()))?;
        let segments = (capacity / NEW_SEGMENT_BYTES.end()).max(PREFERRED_SEGMENTS);
        let first = HEAD_BYTES + JOURNAL_BYTES.end();
        let addresses = first + segments * MAX_SEGMENT_BYTES;
        let real = Self::of(PAGE as u32, MAX_SEGMENT_BYTES as u32, addresses, first);
        Ok(Self { ideal_bytes: Some((capacity / segments) as u32), ..real })
    }

    /// The same segments on a device of another size, if they suit it.
    pub(crate) fn resized(self, device_bytes: u64, alignment: usize) -> Option<Self> {
        let resized = Self { device_bytes, ..self };
        // With few segments, each eviction would empty much of the cache.
        let enough = || resized.segments() >= Self::new(device_bytes, alignment).segments() / 8;
        let suits = resized == self || resized.is_valid() && enough();
        (suits && self.page() >= alignment).then_some(resized)
    }

    pub(super) fn is_valid(&self) -> bool {
        let (page, segment) = (u64::from(self.page_bytes), u64::from(self.segment_bytes));
        page.is_power_of_two()
            && (PAGE as u64..=MAX_PAGE).contains(&page)
            && (4 * page..=MAX_SEGMENT_BYTES).contains(&segment)
            && segment.is_multiple_of(page)
            && (HEAD_BYTES..=HEAD_BYTES + JOURNAL_BYTES.end()).contains(&self.first_segment)
            && self.first_segment.is_multiple_of(page)
            && (self.first_segment..=*SIZES.end()).contains(&self.device_bytes)
            && SEGMENT_COUNTS.contains(&(self.segments() as u64))
    }

    #[inline]
    pub(crate) fn is_ideal(&self) -> bool {
        self.ideal_bytes.is_some()
    }

    /// The end of the offsets in use.
    pub(crate) fn device_bytes(&self) -> u64 {
        self.device_bytes
    }

    #[inline]
    pub(crate) fn page(&self) -> usize {
        self.page_bytes as usize
    }

    /// What a segment holds.
    pub(crate) fn segment_bytes(&self) -> usize {
        self.ideal_bytes.unwrap_or(self.segment_bytes) as usize
    }

    pub(crate) fn segments(&self) -> usize {
        ((self.device_bytes - self.first_segment) / u64::from(self.segment_bytes)) as usize
    }

    #[inline]
    pub(crate) fn segment_start(&self, segment: usize) -> u64 {
        self.first_segment + segment as u64 * u64::from(self.segment_bytes)
    }

    #[inline]
    pub(crate) fn segment_at(&self, offset: u64) -> usize {
        ((offset - self.first_segment) / u64::from(self.segment_bytes)) as usize
    }

    #[inline]
    pub(crate) fn seal_offset(&self, segment: usize) -> u64 {
        self.segment_start(segment + 1) - u64::from(self.page_bytes)
    }

    /// The bytes of a summary of this many entries, with its seal.
    pub(crate) fn footer_bytes(&self, entries: usize) -> usize {
        (entries * ITEM_BYTES).next_multiple_of(self.page()) + self.page()
    }

    pub(crate) fn footer_offset(&self, segment: usize, entries: usize) -> u64 {
        self.segment_start(segment + 1) - self.footer_bytes(entries) as u64
    }

    /// The bytes that a segment has for its entries, when there are this many.
    #[inline]
    pub(crate) fn entry_room(&self, entries: usize) -> usize {
        match self.ideal_bytes {
            Some(bytes) => bytes as usize,
            None => self.segment_bytes().saturating_sub(self.footer_bytes(entries)),
        }
    }

    /// The most entries that a segment is given.
    #[inline]
    pub(crate) fn max_entries(&self) -> usize {
        match self.ideal_bytes {
            Some(_) => self.segment_bytes as usize / ENTRY_ALIGNMENT,
            // The larger segments of version 1 would lose half of their room to a lower limit.
            None if u64::from(self.segment_bytes) > *NEW_SEGMENT_BYTES.end() => self.entry_limit(),
            None => self.entry_limit().min(DEAD_BITS),
        }
    }

    /// The most entries that a segment may be found to have.
    pub(super) fn entry_limit(&self) -> usize {
        self.segment_bytes as usize / BYTES_PER_ENTRY
    }

    /// The room that a stored block of this length needs.
    #[inline]
    pub(crate) fn entry_bytes(&self, stored_bytes: usize) -> usize {
        if self.is_ideal() {
            return stored_bytes.max(1);
        }
        (ENTRY_HEADER + stored_bytes).next_multiple_of(ENTRY_ALIGNMENT)
    }

    /// What entries of this size take of a segment, at least.
    #[inline]
    pub(super) fn least_footprint(&self, entry_bytes: usize) -> usize {
        if self.is_ideal() { entry_bytes } else { entry_bytes.max(BYTES_PER_ENTRY) }
    }

    /// The offset and length to read for an entry.
    #[inline]
    pub(crate) fn range_of(&self, at: Location) -> (u64, usize) {
        let end = at.end().min(self.seal_offset(self.segment_at(at.offset)));
        (at.offset, end.saturating_sub(at.offset) as usize)
    }

    fn journal(&self) -> Range<u64> {
        match self.first_segment {
            HEAD_BYTES => MAX_PAGE + SUPERBLOCK_BYTES.max(self.page()) as u64..HEAD_BYTES,
            first_segment => HEAD_BYTES..first_segment,
        }
    }

    /// The journal is a ring of this many 4 KiB pages. It may have none.
    pub(crate) fn journal_pages(&self) -> u64 {
        (self.journal().end - self.journal().start) / PAGE as u64
    }

    pub(crate) fn journal_offset(&self, page_number: u64) -> u64 {
        self.journal().start + page_number % self.journal_pages().max(1) * PAGE as u64
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_allowed_device_has_a_valid_geometry(
            bytes in (21..=44u32).prop_flat_map(|bits| *SIZES.start()..=1 << bits),
            alignment in (0..=16u32).prop_map(|bits| 1usize << bits),
        ) {
            let geometry = Geometry::new(bytes, alignment);
            prop_assert!(geometry.is_valid(), "{geometry:?}");
            prop_assert!(geometry.segment_start(geometry.segments()) <= bytes);
            prop_assert!(geometry.entry_room(geometry.max_entries()) >= 256 << 10);
            prop_assert!(geometry.max_entries() <= DEAD_BITS && geometry.journal_pages() >= 16);
        }
    }
}
