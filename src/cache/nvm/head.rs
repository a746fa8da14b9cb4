//! The segment that is being filled, and the write that is being put together for it.

use std::sync::Arc;

use super::entry::{Entry, entry_bytes};
use super::geometry::{Geometry, Location, Span};
use super::packer::{Packer, Place};
use super::queue::{MIN_WRITE_BYTES, Queued};
use super::summary::{Item, Seal};
use crate::device::AlignedBuf;

/// A write is not ended this close to the end of its segment, so that the last one is not small.
const MIN_TAIL_BYTES: usize = MIN_WRITE_BYTES + (32 << 10);

pub(super) struct Head {
    pub(super) segment: usize,
    geometry: Geometry,
    stamp: u64,
    /// The entries that are on the device, and the bytes that they take.
    pub(super) items: Vec<Item>,
    pub(super) used_bytes: usize,
    /// How many of `items` the summary on the device has.
    pub(super) summarised: usize,
    packer: Packer,
    buffer: AlignedBuf,
    batch: Vec<(Arc<Queued>, Location)>,
    batch_charge: usize,
}

pub(super) enum Fit {
    At(Place),
    /// The write in hand is large enough, and should be made first.
    AfterWrite,
    SegmentFull,
}

impl Head {
    pub(super) fn new(geometry: Geometry, segment: usize, seal: &Seal, items: Vec<Item>) -> Self {
        Self {
            segment,
            geometry,
            stamp: seal.stamp,
            summarised: items.len(),
            items,
            used_bytes: seal.used_bytes,
            packer: Packer::new(geometry.page()),
            buffer: AlignedBuf::zeroed(0),
            batch: Vec::new(),
            batch_charge: 0,
        }
    }

    pub(super) fn fit(&self, stored_bytes: usize) -> Fit {
        let entries = self.items.len() + self.batch.len() + 1;
        if entries > self.geometry.max_entries() {
            return Fit::SegmentFull;
        }
        let room = self.geometry.entry_room(entries).saturating_sub(self.used_bytes);
        let place = self.packer.find(entry_bytes(stored_bytes));
        let so_far = self.packer.write_bytes();
        if place.write_bytes > room {
            Fit::SegmentFull
        } else if place.write_bytes > so_far
            && so_far >= MIN_WRITE_BYTES
            && room - so_far >= MIN_TAIL_BYTES
        {
            Fit::AfterWrite
        } else {
            Fit::At(place)
        }
    }

    pub(super) fn add(&mut self, place: Place, block: &Arc<Queued>, encoding: u8, stored: &[u8]) {
        let offset = self.write_offset() + place.offset as u64;
        self.packer.take(place);
        self.buffer.resize(place.write_bytes);
        let entry = Entry { key: block.key.key, encoding, stored };
        entry.encode(&mut self.buffer[place.offset..], self.stamp, offset);
        let span = Span::covering(offset, entry_bytes(stored.len()));
        self.batch.push((Arc::clone(block), Location { offset, span }));
        self.batch_charge += block.charge();
    }

    /// The room in the queue that the write in hand holds on to.
    pub(super) fn batch_charge(&self) -> usize {
        self.batch_charge
    }

    pub(super) fn write_bytes(&self) -> &[u8] {
        &self.buffer
    }

    pub(super) fn write_offset(&self) -> u64 {
        self.geometry.segment_start(self.segment) + self.used_bytes as u64
    }

    /// Ends the write in hand and returns its blocks. Once `attempted`, its space is not used again.
    pub(super) fn end_write(&mut self, attempted: bool) -> Vec<(Arc<Queued>, Location)> {
        if attempted {
            self.used_bytes += self.buffer.len();
        }
        self.packer.clear();
        self.buffer.resize(0);
        self.batch_charge = 0;
        std::mem::take(&mut self.batch)
    }
}
