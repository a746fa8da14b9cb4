//! Where an entry lies, in the few bits that the index and the summaries have for it.

use crate::device::PAGE;

/// Entries start on cache lines.
pub(crate) const ENTRY_ALIGNMENT: usize = 64;
/// The largest [`PageCount`] covers this from any offset.
pub(crate) const MAX_ENTRY_BYTES: usize = 4 << 20;

/// Where an entry starts, and how much to read for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) offset: u64,
    pub(crate) pages: PageCount,
}

impl Location {
    pub(crate) fn new(offset: u64, entry_bytes: usize) -> Self {
        let pages = (offset as usize % PAGE + entry_bytes).div_ceil(PAGE);
        let code = PAGES.partition_point(|&count| usize::from(count) < pages);
        Self { offset, pages: PageCount(code.min(PAGES.len() - 1) as u8) }
    }

    /// The end of the last page that the entry may touch.
    #[inline]
    pub(crate) fn end(&self) -> u64 {
        let page = PAGE as u64;
        (self.offset / page + u64::from(PAGES[usize::from(self.pages.0)])) * page
    }
}

/// The number of 4 KiB pages that an entry touches, in five bits: exact up to 17, then rounded up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageCount(u8);

const PAGES: [u16; 1 << PageCount::BITS] = [
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 22, 28, 33, 48, 65, 96, 129, 192,
    257, 320, 384, 513, 640, 768, 1025,
];

impl PageCount {
    pub(crate) const BITS: u32 = 5;

    /// Takes the low [`PageCount::BITS`] of `bits`.
    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self((bits % (1 << Self::BITS)) as u8)
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_page_count_covers_its_entry(line in 0..1024u64, bytes in 1..=MAX_ENTRY_BYTES) {
            let Location { offset, pages } = Location::new(line * 64, bytes);
            let stored = Location { offset, pages: PageCount::from_bits(pages.bits()) };
            let read = (stored.end() - offset) as usize;
            prop_assert!(read >= bytes && read < bytes * 3 / 2 + 2 * PAGE);
        }
    }
}
