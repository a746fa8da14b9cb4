//! What the log knows of each segment that has been begun.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use crate::cache::nvm::format::Seal;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    /// Recovery or the formatter has yet to say.
    #[default]
    Unknown,
    /// Empty, and in the free list.
    Free,
    /// The appender's.
    Open,
    Sealed,
    /// Out of use, because its footer could not be read or written.
    Retired,
}

/// The part of the log that reads or writes a segment's footer, which only one may do at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holder {
    Appender,
    Compactor,
    Formatter,
    Reclaimer,
    Retirement,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    pub(super) state: State,
    pub(super) holder: Option<Holder>,
    /// The last seal that was read or written.
    pub(super) seal: Seal,
    /// A restart may find the mutable entries that start before this many bytes.
    pub(super) vouched_bytes: u32,
    /// How often it has been retired since it last took a write.
    pub(super) strikes: u8,
    is_outdated: bool,
}

#[derive(Default)]
pub(super) struct Segments {
    table: Vec<Segment>,
    pub(super) free: VecDeque<usize>,
    /// The segments whose footer lists a dead entry as live.
    outdated: Vec<usize>,
}

impl Segments {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn grow_to(&mut self, count: usize) {
        self.table.resize(count.max(self.len()), Segment::default());
    }

    /// The device must have lost its mutable entries, and the index all of its slots.
    pub(super) fn set_free(&mut self, segment: usize) {
        let Segment { strikes, is_outdated, .. } = self[segment];
        self[segment] = Segment { state: State::Free, strikes, is_outdated, ..Segment::default() };
        self.free.push_back(segment);
    }

    /// Makes the first `count` free, and forgets the others.
    pub(super) fn free_all(&mut self, count: usize) {
        self.outdated.clear();
        self.table.fill(Segment::default());
        self.table[..count].iter_mut().for_each(|segment| segment.state = State::Free);
        self.free = (0..count).collect();
    }

    pub(super) fn note_outdated(&mut self, segment: usize) {
        if !std::mem::replace(&mut self[segment].is_outdated, true) {
            self.outdated.push(segment);
        }
    }

    pub(super) fn outdated_count(&self) -> usize {
        self.outdated.len()
    }

    pub(super) fn take_outdated(&mut self) -> Vec<usize> {
        self.outdated.iter().for_each(|&segment| self.table[segment].is_outdated = false);
        std::mem::take(&mut self.outdated)
    }
}

impl Index<usize> for Segments {
    type Output = Segment;

    fn index(&self, segment: usize) -> &Segment {
        &self.table[segment]
    }
}

impl IndexMut<usize> for Segments {
    fn index_mut(&mut self, segment: usize) -> &mut Segment {
        &mut self.table[segment]
    }
}
