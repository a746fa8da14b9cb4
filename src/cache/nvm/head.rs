//! The segment that is being filled, and the write that is being put together for it.

use std::sync::Arc;

use super::entry::{Entry, entry_bytes};
use super::geometry::{Geometry, Location, Span};
use super::layout::Layout;
use super::log::Log;
use super::packer::Place;
use super::queue::Queued;
use super::summary::{Item, Seal};
use crate::device::AlignedBuf;

pub(super) struct Head {
    pub(super) segment: usize,
    geometry: Geometry,
    stamp: u64,
    /// The entries that are on the device.
    pub(super) items: Vec<Item>,
    /// How many of `items` the summary on the device has.
    pub(super) summarised: usize,
    pub(super) layout: Layout,
    buffer: AlignedBuf,
    batch: Vec<(Arc<Queued>, Location)>,
    batch_charge: usize,
}

impl Head {
    pub(super) fn new(log: &Log, segment: usize, seal: &Seal, items: Vec<Item>) -> Self {
        let geometry = log.geometry;
        Self {
            segment,
            geometry,
            stamp: seal.stamp,
            summarised: items.len(),
            layout: Layout::new(
                geometry,
                log.packing,
                log.full_write,
                items.len(),
                seal.used_bytes,
            ),
            items,
            buffer: AlignedBuf::zeroed(0),
            batch: Vec::new(),
            batch_charge: 0,
        }
    }

    /// Takes over the memory of an earlier head, which has no write in hand.
    pub(super) fn reusing(self, buffer: AlignedBuf) -> Self {
        Self { buffer, ..self }
    }

    pub(super) fn into_buffer(self) -> AlignedBuf {
        self.buffer
    }

    pub(super) fn add(&mut self, place: Place, block: &Arc<Queued>, encoding: u8, stored: &[u8]) {
        let offset = self.write_offset() + place.offset as u64;
        self.layout.take(place);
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
        self.geometry.segment_start(self.segment) + self.layout.used_bytes() as u64
    }

    /// Ends the write in hand and returns its blocks.
    pub(super) fn end_write(&mut self, attempted: bool) -> Vec<(Arc<Queued>, Location)> {
        self.layout.end_write(attempted);
        self.buffer.resize(0);
        self.batch_charge = 0;
        std::mem::take(&mut self.batch)
    }
}
