//! Lays out the entries of one write.
//!
//! An entry that lies on the fewest pages is the cheapest to read, and small entries fill the gaps
//! that large ones leave. But entries of just over half a page would leave the other half empty. So
//! a write whose padding would be over an eighth of it has its entries one after another instead.
//! A reader need not know which it is.

use super::geometry::Geometry;
use super::location::ENTRY_ALIGNMENT;
use crate::device::IoMode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Packing {
    /// On the fewest pages, unless that wastes too much.
    Paged,
    /// Always one after another, for memory in which a page boundary costs nothing.
    Dense,
}

impl From<IoMode> for Packing {
    fn from(mode: IoMode) -> Self {
        if mode == IoMode::Mmap { Self::Dense } else { Self::Paged }
    }
}

fn is_wasteful(padded_bytes: usize, dense_bytes: usize) -> bool {
    padded_bytes * 7 > dense_bytes * 8
}

impl Packing {
    /// What stored blocks of this size take of a segment each, padding included.
    #[inline]
    pub(crate) fn footprint(self, geometry: &Geometry, stored_bytes: usize) -> usize {
        let entry = geometry.entry_bytes(stored_bytes);
        let page = geometry.page();
        let padded = page.checked_div(page / entry).unwrap_or(entry);
        let is_dense = self == Self::Dense || geometry.is_ideal() || is_wasteful(padded, entry);
        geometry.least_footprint(if is_dense { entry } else { padded })
    }
}

/// How much of a segment has been given out.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub(crate) entries: usize,
    pub(crate) used_bytes: usize,
}

impl Layout {
    /// The bytes that are left for more entries.
    pub(crate) fn room(&self, geometry: &Geometry) -> usize {
        geometry.entry_room(self.entries + 1).saturating_sub(self.used_bytes)
    }

    /// Takes room for one write of entries of these `sizes`, or of as many of the first as fit, and
    /// returns their offsets in the segment.
    pub(crate) fn place(
        &mut self,
        geometry: &Geometry,
        packing: Packing,
        sizes: &[usize],
    ) -> Vec<usize> {
        let page = if geometry.is_ideal() { 1 } else { geometry.page() };
        let dense = || {
            sizes.iter().scan(0, |end, size| {
                *end += size;
                Some((*end - size, end.next_multiple_of(page)))
            })
        };
        let mut places: Vec<(usize, usize)> = Vec::with_capacity(sizes.len());
        if packing == Packing::Paged && !geometry.is_ideal() {
            let mut pages = Pages { page, gaps: Vec::new(), widest_gap: 0 };
            places.extend(sizes.iter().map(|&size| pages.place(size)));
        }
        let dense_bytes = sizes.iter().sum::<usize>().next_multiple_of(page);
        if places.last().is_none_or(|&(_, bytes)| is_wasteful(bytes, dense_bytes)) {
            places.clear();
            places.extend(dense());
        }

        let start = self.used_bytes;
        let mut offsets = Vec::with_capacity(places.len());
        for (offset, write_bytes) in places {
            let entries = self.entries + 1;
            if entries > geometry.max_entries()
                || start + write_bytes > geometry.entry_room(entries)
            {
                break;
            }
            let name = self.entries * ENTRY_ALIGNMENT;
            offsets.push(if geometry.is_ideal() { name } else { start + offset });
            *self = Self { entries, used_bytes: start + write_bytes };
        }
        offsets
    }
}

/// The pages of one write, filled by best fit.
struct Pages {
    page: usize,
    /// The free bytes at the end of each page.
    gaps: Vec<usize>,
    /// No gap is wider, so a longer entry needs no search.
    widest_gap: usize,
}

impl Pages {
    /// Returns the entry's offset, and the length of the write with it. It goes into the tightest
    /// gap, or else to the end, where it may start in the last gap if that takes no more pages.
    fn place(&mut self, size: usize) -> (usize, usize) {
        let page = self.page;
        let candidates = if size <= self.widest_gap { &self.gaps[..] } else { &[] };
        let fitting = candidates.iter().enumerate().filter(|&(_, &gap)| gap >= size);
        let offset = match fitting.min_by_key(|&(_, &gap)| gap) {
            Some((number, gap)) => (number + 1) * page - gap,
            None => {
                let last_gap = self.gaps.last().copied().unwrap_or(0);
                let slack = size.next_multiple_of(page) - size;
                self.gaps.len() * page - if last_gap + slack >= page { last_gap } else { 0 }
            }
        };
        let last = (offset + size - 1) / page;
        self.gaps.resize(self.gaps.len().max(last + 1), 0);
        self.gaps[offset / page] = 0;
        self.gaps[last] = (last + 1) * page - (offset + size);
        self.widest_gap = self.widest_gap.max(self.gaps[last]);
        (offset, self.gaps.len() * page)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pack(sizes: &[usize]) -> (Vec<usize>, usize) {
        let mut layout = Layout::default();
        (layout.place(&Geometry::new(1 << 30, 4096), Packing::Paged, sizes), layout.used_bytes)
    }

    #[test]
    fn small_entries_fill_the_gaps_that_large_ones_leave() {
        assert_eq!(pack(&[3072, 2048, 1024, 2048]), (vec![0, 4096, 3072, 6144], 8192));
        assert_eq!(pack(&[6144, 6144]), (vec![0, 6144], 12288));
    }

    #[test]
    fn entries_straddle_pages_only_if_padding_would_be_over_an_eighth() {
        assert_eq!(pack(&[3584; 64]).1, 64 * 4096);
        assert_eq!(pack(&[3520; 64]).1, 64 * 3520);
    }

    proptest! {
        #[test]
        fn entries_lie_apart_and_waste_little(
            sizes in prop::collection::vec((1..200usize).prop_map(|lines| lines * 64), 1..100)
        ) {
            let (offsets, length) = pack(&sizes);
            prop_assert!(!is_wasteful(length, sizes.iter().sum::<usize>().next_multiple_of(4096)));
            let mut entries: Vec<_> = offsets.into_iter().zip(sizes).collect();
            entries.sort_unstable();
            let (mut end, mut is_dense, mut is_paged) = (0, true, true);
            for (offset, size) in entries {
                prop_assert!(offset >= end);
                is_dense &= offset == end;
                is_paged &= (offset % 4096 + size).div_ceil(4096) == size.div_ceil(4096);
                end = offset + size;
            }
            prop_assert!(is_dense || is_paged);
            prop_assert_eq!(length, end.next_multiple_of(4096));
        }
    }
}
