//! Making room in DRAM. Of the oldest pages, hot records stay, changed ones are written in a batch,
//! and the rest are dropped.

use std::sync::Arc;

use super::batch::RecordBatch;
use super::engine::Engine;
use super::heat::Temperature;
use super::pages::{DramLocation, Page};
use super::reclaim;
use super::slots::Slot;
use super::storage::Storage;
use crate::Result;

const MAX_ROUND_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Evictor {
    batch: RecordBatch,
    /// The bytes of pages looked at since a round last freed much. After a whole lap of DRAM, too
    /// much counts as hot: the threshold is raised, or failing that, heat is ignored.
    scanned_without_gain: u64,
    scratch: Vec<u8>,
}

/// A record in a page that is being emptied.
struct Resident {
    address: u32,
    location: DramLocation,
    stays: bool,
}

impl Evictor {
    /// Empties some pages if DRAM is short, and returns whether it was.
    pub(super) fn make_room(&mut self, storage: &mut Storage) -> Result<bool> {
        let engine = &Arc::clone(&storage.engine);
        let (capacity, slack) = (engine.config.dram_bytes, engine.config.slack());
        if engine.pages.used_bytes() <= capacity - slack {
            return Ok(false);
        }
        // All are taken before any is classified. A page filled after that could hold the next user
        // of a slot that the batch has already.
        let (mut seen, mut pages) = (0, Vec::new());
        while seen < (slack / 2).min(MAX_ROUND_BYTES)
            && let Some(page) = engine.pages.take_oldest()
        {
            seen += engine.pages.size(page) as u64;
            pages.push(page);
        }
        let (mut kept, mut emptied) = (0, Vec::new());
        for page in pages {
            let size = engine.pages.size(page);
            let (residents, hot_bytes) = self.classify(engine, page);
            kept += hot_bytes as u64;
            if hot_bytes >= size - size / 8 {
                engine.pages.requeue(page);
            } else {
                emptied.push((page, residents));
            }
        }
        self.scanned_without_gain =
            if kept < seen - seen / 8 { 0 } else { self.scanned_without_gain + seen };
        if self.scanned_without_gain >= capacity && engine.heat_tracker.raise_hot_threshold() {
            self.scanned_without_gain = 0;
        }

        save(storage, &mut self.batch)?;
        for (page, residents) in emptied {
            residents.iter().for_each(|resident| self.move_out(engine, resident));
            engine.pages.free(page);
        }
        Ok(seen > 0)
    }

    /// Adds to the batch what must be written. Returns the page's records and the bytes of the hot ones.
    fn classify(&mut self, engine: &Engine, page: Page) -> (Vec<Resident>, usize) {
        let keeps_hot = self.scanned_without_gain < engine.config.dram_bytes;
        let (mut residents, mut hot_bytes) = (Vec::new(), 0);
        for (address, location, bytes) in engine.pages.contents(page) {
            let mut slot = engine.slots[address].lock();
            if slot.in_dram == Some(location) {
                let stays =
                    keeps_hot && engine.heat_tracker.temperature(slot.heat) == Temperature::Hot;
                if stays {
                    hot_bytes += bytes;
                } else {
                    collect(engine, &mut slot, address, &mut self.batch);
                }
                residents.push(Resident { address, location, stays });
            }
        }
        (residents, hot_bytes)
    }

    fn move_out(&mut self, engine: &Engine, &Resident { address, location, stays }: &Resident) {
        let mut slot = engine.slots[address].lock();
        if slot.in_dram != Some(location) {
            return;
        }
        slot.in_dram = None;
        if stays || slot.dirty {
            self.scratch.clear();
            let key_len = engine.pages.read(location, |key, value| {
                self.scratch.extend_from_slice(key);
                self.scratch.extend_from_slice(value);
                key.len()
            });
            let (key, value) = self.scratch.split_at(key_len);
            slot.in_dram = Some(engine.pages.add(address, key, value));
        }
    }
}

/// Adds the record to `batch` if it has changed since it was last saved.
pub(super) fn collect(engine: &Engine, slot: &mut Slot, address: u32, batch: &mut RecordBatch) {
    if let Some(location) = slot.in_dram.filter(|_| slot.dirty) {
        engine.pages.read(location, |key, value| batch.add_from_dram(address, key, value));
        (slot.dirty, slot.saving) = (false, true);
    }
}

/// Writes and empties a batch of collected records.
pub(super) fn save(storage: &mut Storage, batch: &mut RecordBatch) -> Result<()> {
    if batch.count() > 0 {
        reclaim::make_room_on_nvm(storage)?;
        storage.store(batch)?;
        batch.clear();
    }
    Ok(())
}
