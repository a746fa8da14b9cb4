//! Where the next entry goes in the segment that is being filled, and when a write ends.

use super::entry::entry_bytes;
use super::geometry::Geometry;
use super::packer::{Packer, Packing, Place};
use super::queue::MIN_WRITE_BYTES;

/// A write is not ended this close to the end of its segment, so that the last one is not small.
const MIN_TAIL_BYTES: usize = MIN_WRITE_BYTES + (32 << 10);

pub(super) struct Layout {
    geometry: Geometry,
    /// The length at which a write is ended.
    full_write: usize,
    /// What has been written.
    entries: usize,
    used_bytes: usize,
    /// The write in hand.
    packed: usize,
    packer: Packer,
}

pub(super) enum Fit {
    At(Place),
    /// The write in hand is large enough, and should be made first.
    AfterWrite,
    SegmentFull,
}

impl Layout {
    pub(super) fn new(
        geometry: Geometry,
        packing: Packing,
        full_write: usize,
        entries: usize,
        used_bytes: usize,
    ) -> Self {
        Self {
            geometry,
            full_write,
            entries,
            used_bytes,
            packed: 0,
            packer: Packer::new(geometry.page(), packing),
        }
    }

    pub(super) fn fit(&self, stored_bytes: usize) -> Fit {
        let entries = self.entries + self.packed + 1;
        if entries > self.geometry.max_entries() {
            return Fit::SegmentFull;
        }
        let room = self.geometry.entry_room(entries).saturating_sub(self.used_bytes);
        let place = self.packer.find(entry_bytes(stored_bytes));
        let so_far = self.write_bytes();
        if place.write_bytes > room {
            Fit::SegmentFull
        } else if place.write_bytes > so_far
            && so_far >= self.full_write
            && room - so_far >= MIN_TAIL_BYTES
        {
            Fit::AfterWrite
        } else {
            Fit::At(place)
        }
    }

    pub(super) fn take(&mut self, place: Place) {
        self.packer.take(place);
        self.packed += 1;
    }

    /// Once a write has been `attempted`, its space is not used again.
    pub(super) fn end_write(&mut self, attempted: bool) {
        if attempted {
            self.used_bytes += self.write_bytes();
            self.entries += self.packed;
        }
        self.packed = 0;
        self.packer.clear();
    }

    /// Goes on to an empty segment. No write may be in hand.
    pub(super) fn restart(&mut self) {
        (self.entries, self.used_bytes) = (0, 0);
    }

    /// The length of the write in hand.
    pub(super) fn write_bytes(&self) -> usize {
        self.packer.write_bytes()
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.used_bytes
    }
}
