//! The entries that a cursor passed on its way from a restart point, so that it can step back over them.

/// RocksDB's restart interval, and ours. A longer stretch leaves no trail.
const CAPACITY: usize = 16;

/// The offsets of consecutive entries, of which the first is at a restart point.
#[derive(Clone, Debug, Default)]
pub(super) struct Trail {
    offsets: [u32; CAPACITY],
    /// Over the capacity once the trail is lost.
    len: usize,
}

impl Trail {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    #[inline]
    pub(super) fn push(&mut self, offset: usize) {
        match (self.offsets.get_mut(self.len), u32::try_from(offset)) {
            (Some(slot), Ok(offset)) => (*slot, self.len) = (offset, self.len + 1),
            _ => self.len = CAPACITY + 1,
        }
    }

    /// If the trail ends at `offset`, drops that entry and gives those before it, the nearest first.
    #[inline]
    pub(super) fn back_from(&mut self, offset: usize) -> impl Iterator<Item = usize> {
        let earlier = match self.offsets.get(..self.len) {
            Some([earlier @ .., last]) if *last as usize == offset => earlier,
            _ => &[],
        };
        self.len = earlier.len();
        earlier.iter().rev().map(|&offset| offset as usize)
    }
}
