//! Range deletions: an ordinary block that maps the internal key of a range's start to its
//! exclusive end. The ranges may overlap and come in any order.

use crate::block::Cursor;
use crate::key::{InternalKey, Kind, Order};
use crate::{Error, Result};

/// Hides the keys in `start..end` that have a lower sequence number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RangeDeletion {
    /// The first user key that is hidden.
    pub start: Box<[u8]>,
    /// The first user key past the range.
    pub end: Box<[u8]>,
    /// When the range was deleted.
    pub sequence: u64,
}

/// The range deletions of one table.
///
/// Sorted by start, they double as a search tree whose root is the middle of each slice. Cutting
/// them into disjoint fragments instead could take quadratic memory.
#[derive(Clone, Debug, Default)]
pub struct RangeDeletions {
    order: Order,
    sorted: Vec<RangeDeletion>,
    /// For the subtree rooted at each position, the position of the range that ends last.
    last_ending: Vec<usize>,
}

impl RangeDeletions {
    /// Decodes the block. A `global_sequence` replaces every stored one.
    pub fn decode(block: &[u8], order: Order, global_sequence: Option<u64>) -> Result<Self> {
        let mut cursor = Cursor::new(block)?;
        let mut ranges = Vec::new();
        let mut key_bytes = 0;
        while cursor.advance()? {
            let key = InternalKey::parse(cursor.key())?;
            // Writers store these keys whole. Shared prefixes could expand without bound.
            key_bytes += key.user.len();
            if key.kind != Kind::RANGE_DELETE || key_bytes / 16 > block.len() {
                return Err(Error::corrupt("an entry is not a range deletion"));
            }
            let sequence = global_sequence.unwrap_or(key.sequence);
            ranges.push(RangeDeletion {
                start: key.user.into(),
                end: cursor.value().into(),
                sequence,
            });
        }
        Ok(Self::new(order, ranges))
    }

    fn new(order: Order, mut sorted: Vec<RangeDeletion>) -> Self {
        sorted.sort_by(|a, b| order.compare(&a.start, &b.start));
        sorted.shrink_to_fit();
        let mut tree = Self { order, last_ending: vec![0; sorted.len()], sorted };
        tree.link(0, tree.sorted.len());
        tree
    }

    fn link(&mut self, low: usize, high: usize) -> Option<usize> {
        let root = (low < high).then(|| low.midpoint(high))?;
        let candidates =
            [self.link(low, root), Some(root), self.link(root + 1, high)].into_iter().flatten();
        let last = candidates
            .max_by(|&a, &b| self.order.compare(&self.sorted[a].end, &self.sorted[b].end))?;
        self.last_ending[root] = last;
        Some(last)
    }

    /// All of them, in the order of their starts.
    pub fn as_slice(&self) -> &[RangeDeletion] {
        &self.sorted
    }

    /// The heap bytes that this holds.
    pub fn memory(&self) -> usize {
        let fixed = size_of::<RangeDeletion>() + size_of::<usize>();
        self.sorted.iter().map(|range| fixed + range.start.len() + range.end.len()).sum()
    }

    /// The sequence number of the newest deletion of `key` that is visible at `snapshot`.
    #[inline]
    pub fn newest_over(&self, key: &[u8], snapshot: u64) -> Option<u64> {
        if self.sorted.is_empty() { None } else { self.search(0, self.sorted.len(), key, snapshot) }
    }

    fn search(&self, low: usize, high: usize, key: &[u8], snapshot: u64) -> Option<u64> {
        let root = (low < high).then(|| low.midpoint(high))?;
        let is_before = |bound: &[u8]| self.order.compare(key, bound).is_lt();
        if !is_before(&self.sorted[self.last_ending[root]].end) {
            return None;
        }
        let left = self.search(low, root, key, snapshot);
        let range = &self.sorted[root];
        if is_before(&range.start) {
            return left;
        }
        let own = (range.sequence <= snapshot && is_before(&range.end)).then_some(range.sequence);
        left.max(own).max(self.search(root + 1, high, key, snapshot))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_tree_agrees_with_a_linear_search(
            ranges in vec((0..30u8, 0..30u8, 0..20u64), 0..20),
            reversed: bool,
            snapshot in 0..22u64,
        ) {
            let order = if reversed { Order::Reversed } else { Order::Bytewise };
            let all = ranges.iter().map(|&(start, end, sequence)| RangeDeletion { start: [start].into(), end: [end].into(), sequence });
            let tree = RangeDeletions::new(order, all.collect());
            for key in 0..31 {
                let covers = |start, end| if reversed { end < key && key <= start } else { start <= key && key < end };
                let visible = ranges.iter().filter(|&&(start, end, sequence)| covers(start, end) && sequence <= snapshot);
                prop_assert_eq!(tree.newest_over(&[key], snapshot), visible.map(|range| range.2).max());
            }
        }
    }
}
