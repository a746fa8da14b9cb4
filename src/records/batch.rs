//! Records on their way to a segment.

use super::format::{Place, Record};

/// Where a record was taken from. Its new copy counts only if that is still so when it is written.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    Dram,
    Segment(Place),
}

#[derive(Default)]
pub(super) struct RecordBatch {
    bytes: Vec<u8>,
    /// Each record's address, origin and end in `bytes`.
    entries: Vec<(u32, Origin, usize)>,
}

impl RecordBatch {
    pub(super) fn add_from_dram(&mut self, address: u32, key: &[u8], value: &[u8]) {
        Record::encode(&mut self.bytes, key, value);
        self.entries.push((address, Origin::Dram, self.bytes.len()));
    }

    pub(super) fn add_stored(&mut self, address: u32, place: Place, record: Record<'_>) {
        self.bytes.extend_from_slice(record.bytes);
        self.entries.push((address, Origin::Segment(place), self.bytes.len()));
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }

    pub(super) fn count(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn has(&self, address: u32) -> bool {
        self.entries.iter().any(|entry| entry.0 == address)
    }

    pub(super) fn source(&self, position: usize) -> (u32, Origin) {
        let (address, origin, _) = self.entries[position];
        (address, origin)
    }

    pub(super) fn record(&self, position: usize) -> &[u8] {
        &self.bytes[self.start(position)..self.entries[position].2]
    }

    /// How many records fit in `room`, from `first` on, and their bytes.
    pub(super) fn fitting(&self, first: usize, room: usize) -> (usize, usize) {
        let start = self.start(first);
        let count = self.entries[first..].partition_point(|entry| entry.2 - start <= room);
        (count, self.start(first + count) - start)
    }

    fn start(&self, position: usize) -> usize {
        position.checked_sub(1).map_or(0, |previous| self.entries[previous].2)
    }
}
