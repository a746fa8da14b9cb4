//! Lays entries out so that each lies on the fewest pages, and small ones fill the gaps.

use crate::IoMode;

/// How entries are placed. A reader need not know, so one device may hold both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Packing {
    Paged,
    /// One after another, for memory in which a page boundary costs nothing.
    Dense,
}

impl From<IoMode> for Packing {
    fn from(mode: IoMode) -> Self {
        if mode == IoMode::Mmap { Self::Dense } else { Self::Paged }
    }
}

/// The layout of one write. Offsets count from its start, which is a page boundary.
pub(super) struct Packer {
    page: usize,
    packing: Packing,
    /// The free bytes at the end of each page.
    gaps: Vec<usize>,
    /// No gap is wider, so a longer entry needs no search.
    widest_gap: usize,
}

/// A place for an entry, from [`Packer::find`].
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) offset: usize,
    end: usize,
    /// The length of the write once the place is taken.
    pub(super) write_bytes: usize,
}

impl Packer {
    pub(super) fn new(page: usize, packing: Packing) -> Self {
        Self { page, packing, gaps: Vec::new(), widest_gap: 0 }
    }

    pub(super) fn write_bytes(&self) -> usize {
        self.gaps.len() * self.page
    }

    /// The tightest gap that holds the entry; or else the end, where a long entry may start in the
    /// last gap if that puts it on no more pages.
    pub(super) fn find(&self, entry_bytes: usize) -> Place {
        let last_gap = self.gaps.last().copied().unwrap_or(0);
        let candidates = if entry_bytes <= self.widest_gap { &self.gaps[..] } else { &[] };
        let fitting = candidates.iter().enumerate().filter(|&(_, &gap)| gap >= entry_bytes);
        let offset = match fitting.min_by_key(|&(_, &gap)| gap) {
            _ if self.packing == Packing::Dense => self.write_bytes() - last_gap,
            Some((page, gap)) => (page + 1) * self.page - gap,
            None => {
                let slack = entry_bytes.next_multiple_of(self.page) - entry_bytes;
                self.write_bytes() - if last_gap + slack >= self.page { last_gap } else { 0 }
            }
        };
        let end = offset + entry_bytes;
        Place { offset, end, write_bytes: self.write_bytes().max(end.next_multiple_of(self.page)) }
    }

    pub(super) fn take(&mut self, place: Place) {
        let last = (place.end - 1) / self.page;
        self.gaps.resize(place.write_bytes / self.page, 0);
        self.gaps[place.offset / self.page] = 0;
        self.gaps[last] = (last + 1) * self.page - place.end;
        self.widest_gap = self.widest_gap.max(self.gaps[last]);
    }

    pub(super) fn clear(&mut self) {
        self.gaps.clear();
        self.widest_gap = 0;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pack(sizes: &[usize]) -> (Vec<usize>, usize) {
        let mut packer = Packer::new(4096, Packing::Paged);
        let place = |&size| {
            let place = packer.find(size);
            packer.take(place);
            place.offset
        };
        (sizes.iter().map(place).collect(), packer.write_bytes())
    }

    #[test]
    fn small_entries_fill_the_gaps_that_large_ones_leave() {
        assert_eq!(pack(&[3072, 2048, 1024, 2048]), (vec![0, 4096, 3072, 6144], 8192));
        assert_eq!(pack(&[6144, 6144]), (vec![0, 6144], 12288));
    }

    proptest! {
        #[test]
        fn entries_lie_apart_on_the_fewest_pages(
            sizes in prop::collection::vec((1..200usize).prop_map(|lines| lines * 64), 1..100)
        ) {
            let (offsets, length) = pack(&sizes);
            let mut entries: Vec<_> = offsets.into_iter().zip(sizes).collect();
            entries.sort_unstable();
            let mut end = 0;
            for (offset, size) in entries {
                prop_assert!(offset >= end);
                prop_assert_eq!((offset % 4096 + size).div_ceil(4096), size.div_ceil(4096));
                end = offset + size;
            }
            prop_assert_eq!(length, end.next_multiple_of(4096));
        }
    }
}
