//! Where things lie on the device.
//!
//! ```text
//! | superblock | superblock | segment 0 | segment 1 | ...
//! 0            64 KiB       128 KiB
//!
//! segment: | entries -> ...  free  ... | summary | seal |
//!                                        pages     one page
//! ```
//!
//! The summary lists the entries and the seal vouches for the summary. The seal has a page to
//! itself, so that one small write can revoke it while the summary still serves eviction.

use super::packer::Packing;
use crate::device::PAGE;
use crate::encoding::{Decode, Encode};
use crate::{Error, Result};

/// The largest device alignment that the layout allows for.
pub(super) const MAX_PAGE: u64 = 64 << 10;
pub(super) const SUPERBLOCK_OFFSETS: [u64; 2] = [0, MAX_PAGE];
const FIRST_SEGMENT: u64 = 2 * MAX_PAGE;

const MIN_DEVICE_BYTES: u64 = 2 << 20;
const MAX_DEVICE_BYTES: u64 = 16 << 40;

/// Few enough that metadata is cheap, and enough that evicting or losing one matters little.
const PREFERRED_SEGMENTS: u64 = 64;
const SEGMENT_COUNTS: std::ops::RangeInclusive<u64> = 3..=1 << 20;
const MIN_SEGMENT_BYTES: u64 = 512 << 10;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;

/// Entries start on cache lines.
pub(super) const ENTRY_ALIGNMENT: usize = 64;
/// A segment has at most one entry for this many bytes, which bounds its summary and the index.
const BYTES_PER_ENTRY: usize = 256;
pub(super) const SUMMARY_ITEM_BYTES: usize = 12;

pub(super) fn check_device_bytes(bytes: u64) -> Result<()> {
    match bytes {
        MIN_DEVICE_BYTES..=MAX_DEVICE_BYTES => Ok(()),
        _ => Err(Error::invalid(format!(
            "an NVM tier takes from 2 MiB to 16 TiB, not {bytes} bytes"
        ))),
    }
}

/// The number of segments for a simulated tier that has no metadata, and so no least size.
pub(super) fn bare_segments(bytes: u64) -> Result<usize> {
    check_device_bytes(bytes.max(MIN_DEVICE_BYTES))?;
    Ok((bytes / MAX_SEGMENT_BYTES).max(PREFERRED_SEGMENTS) as usize)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(super) struct Geometry {
    page_bytes: u32,
    segment_bytes: u32,
    device_bytes: u64,
}

impl Geometry {
    /// The size and alignment must be within the limits above.
    pub(super) fn new(device_bytes: u64, alignment: usize) -> Self {
        let page = alignment.max(PAGE) as u64;
        let share = (device_bytes - FIRST_SEGMENT) / PREFERRED_SEGMENTS;
        let segment = share.clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES) / page * page;
        Self { page_bytes: page as u32, segment_bytes: segment as u32, device_bytes }
    }

    /// The same segments on a device of another size, if they suit it.
    pub(super) fn resized(self, device_bytes: u64, alignment: usize) -> Option<Self> {
        let resized = Self { device_bytes, ..self };
        // With few segments, each eviction would empty much of the cache.
        let enough = resized.segments() >= Self::new(device_bytes, alignment).segments() / 8;
        (resized.is_valid() && enough && self.page() >= alignment).then_some(resized)
    }

    pub(super) fn is_valid(&self) -> bool {
        let (page, segment) = (u64::from(self.page_bytes), u64::from(self.segment_bytes));
        page.is_power_of_two()
            && (PAGE as u64..=MAX_PAGE).contains(&page)
            && (MIN_SEGMENT_BYTES..=MAX_SEGMENT_BYTES).contains(&segment)
            && segment.is_multiple_of(page)
            && (MIN_DEVICE_BYTES..=MAX_DEVICE_BYTES).contains(&self.device_bytes)
            && SEGMENT_COUNTS.contains(&(self.segments() as u64))
    }

    pub(super) fn device_bytes(&self) -> u64 {
        self.device_bytes
    }

    pub(super) fn page(&self) -> usize {
        self.page_bytes as usize
    }

    pub(super) fn segment_bytes(&self) -> usize {
        self.segment_bytes as usize
    }

    pub(super) fn segments(&self) -> usize {
        ((self.device_bytes - FIRST_SEGMENT) / u64::from(self.segment_bytes)) as usize
    }

    pub(super) fn segment_start(&self, segment: usize) -> u64 {
        FIRST_SEGMENT + segment as u64 * u64::from(self.segment_bytes)
    }

    pub(super) fn segment_at(&self, offset: u64) -> usize {
        ((offset - FIRST_SEGMENT) / u64::from(self.segment_bytes)) as usize
    }

    pub(super) fn seal_offset(&self, segment: usize) -> u64 {
        self.segment_start(segment + 1) - u64::from(self.page_bytes)
    }

    pub(super) fn summary_offset(&self, segment: usize, entries: usize) -> u64 {
        self.segment_start(segment) + self.entry_room(entries) as u64
    }

    pub(super) fn summary_bytes(&self, entries: usize) -> usize {
        (entries * SUMMARY_ITEM_BYTES).next_multiple_of(self.page())
    }

    /// The bytes that a segment has for its entries, when there are this many.
    pub(super) fn entry_room(&self, entries: usize) -> usize {
        self.segment_bytes() - self.page() - self.summary_bytes(entries)
    }

    pub(super) fn max_entries(&self) -> usize {
        self.segment_bytes() / BYTES_PER_ENTRY
    }

    /// What entries of this size take each when packed, padding included.
    pub(super) fn footprint(&self, entry_bytes: usize, packing: Packing) -> usize {
        match self.page() / entry_bytes {
            _ if packing == Packing::Dense => entry_bytes.max(BYTES_PER_ENTRY),
            0 => entry_bytes,
            per_page => (self.page() / per_page).max(BYTES_PER_ENTRY),
        }
    }
}

/// Where an entry starts, and how much to read for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub(super) offset: u64,
    pub(super) span: Span,
}

impl Location {
    /// From the entry's start to the end of its span, within its segment.
    pub(super) fn read_bytes(&self, geometry: &Geometry) -> usize {
        let page = PAGE as u64;
        let end = (self.offset / page + u64::from(SPAN_PAGES[usize::from(self.span.0)])) * page;
        (end.min(geometry.seal_offset(geometry.segment_at(self.offset))) - self.offset) as usize
    }
}

/// The number of 4 KiB pages that an entry touches, in five bits: exact up to 17, then rounded up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span(u8);

const SPAN_PAGES: [u16; 1 << Span::BITS] = [
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 22, 28, 33, 48, 65, 96, 129, 192,
    257, 320, 384, 513, 640, 768, 1025,
];

/// The longest span covers this from any offset.
pub(super) const MAX_ENTRY_BYTES: usize = 4 << 20;

impl Span {
    pub(super) const BITS: u32 = 5;

    pub(super) fn covering(offset: u64, entry_bytes: usize) -> Self {
        let pages = (offset as usize % PAGE + entry_bytes).div_ceil(PAGE);
        Self(SPAN_PAGES.partition_point(|&span| usize::from(span) < pages) as u8)
    }

    /// Takes the low [`Span::BITS`] of `bits`.
    pub(super) fn from_bits(bits: u64) -> Self {
        Self((bits % (1 << Self::BITS)) as u8)
    }

    pub(super) fn bits(self) -> u64 {
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_allowed_device_has_a_valid_geometry(
            bytes in (21..=44u32).prop_flat_map(|bits| MIN_DEVICE_BYTES..=1 << bits),
            alignment in (0..=16u32).prop_map(|bits| 1usize << bits),
        ) {
            let geometry = Geometry::new(bytes, alignment);
            prop_assert!(geometry.is_valid(), "{geometry:?}");
            prop_assert!(geometry.segment_start(geometry.segments()) <= bytes);
            prop_assert!(geometry.entry_room(geometry.max_entries()) >= 256 << 10);
        }

        #[test]
        fn a_span_covers_its_entry(start in 0..1024u64, bytes in 1..=MAX_ENTRY_BYTES) {
            let geometry = Geometry::new(1 << 30, PAGE);
            let offset = geometry.segment_start(1) + start * 64;
            let span = Span::from_bits(Span::covering(offset, bytes).bits());
            let read = Location { offset, span }.read_bytes(&geometry);
            prop_assert!(read >= bytes && read < bytes * 3 / 2 + 2 * PAGE);
        }
    }
}
