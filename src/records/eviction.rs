//! Making room in DRAM. Of the oldest pages, hot records stay, changed ones are written in a batch,
//! and the rest are dropped.

use std::sync::Arc;

use super::batch::Batch;
use super::engine::Engine;
use super::heat::Temperature;
use super::pages::{Page, Spot};
use super::reclaim;
use super::shelves::Shelves;
use super::slots::Slot;
use crate::Result;

const MAX_ROUND_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Eviction {
    batch: Batch,
    /// The bytes of pages looked at since a round last freed much. After a whole lap of DRAM, too
    /// much counts as hot: the threshold is raised, or failing that, heat is ignored.
    barren_bytes: u64,
    scratch: Vec<u8>,
}

/// A record in a page that is being emptied.
struct Resident {
    address: u32,
    spot: Spot,
    stays: bool,
}

impl Eviction {
    /// Empties some pages if DRAM is short, and returns whether it was.
    pub(super) fn make_room(&mut self, shelves: &mut Shelves) -> Result<bool> {
        let engine = &Arc::clone(&shelves.engine);
        let (capacity, slack) = (engine.config.dram_bytes, engine.config.slack());
        if engine.pages.used_bytes() <= capacity - slack {
            return Ok(false);
        }
        // All are taken before any is sorted out. A page filled after that could hold the next user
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
            let (residents, hot_bytes) = self.sort_out(engine, page);
            kept += hot_bytes as u64;
            if hot_bytes >= size - size / 8 {
                engine.pages.requeue(page);
            } else {
                emptied.push((page, residents));
            }
        }
        self.barren_bytes = if kept < seen - seen / 8 { 0 } else { self.barren_bytes + seen };
        if self.barren_bytes >= capacity && engine.thermometer.raise_hot_threshold() {
            self.barren_bytes = 0;
        }

        save(shelves, &mut self.batch)?;
        for (page, residents) in emptied {
            residents.iter().for_each(|resident| self.move_out(engine, resident));
            engine.pages.free(page);
        }
        Ok(seen > 0)
    }

    /// Adds to the batch what must be written. Returns the page's records and the bytes of the hot ones.
    fn sort_out(&mut self, engine: &Engine, page: Page) -> (Vec<Resident>, usize) {
        let minds_heat = self.barren_bytes < engine.config.dram_bytes;
        let (mut residents, mut hot_bytes) = (Vec::new(), 0);
        for (address, spot, bytes) in engine.pages.contents(page) {
            let mut slot = engine.slots[address].lock();
            if slot.spot == Some(spot) {
                let stays =
                    minds_heat && engine.thermometer.temperature(slot.heat) == Temperature::Hot;
                if stays {
                    hot_bytes += bytes;
                } else {
                    collect(engine, &mut slot, address, &mut self.batch);
                }
                residents.push(Resident { address, spot, stays });
            }
        }
        (residents, hot_bytes)
    }

    fn move_out(&mut self, engine: &Engine, &Resident { address, spot, stays }: &Resident) {
        let mut slot = engine.slots[address].lock();
        if slot.spot != Some(spot) {
            return;
        }
        slot.spot = None;
        if stays || slot.dirty {
            self.scratch.clear();
            let key_len = engine.pages.read(spot, |key, value| {
                self.scratch.extend_from_slice(key);
                self.scratch.extend_from_slice(value);
                key.len()
            });
            let (key, value) = self.scratch.split_at(key_len);
            slot.spot = Some(engine.pages.add(address, key, value));
        }
    }
}

/// Adds the record to `batch` if it has changed since it was last saved.
pub(super) fn collect(engine: &Engine, slot: &mut Slot, address: u32, batch: &mut Batch) {
    if let Some(spot) = slot.spot.filter(|_| slot.dirty) {
        engine.pages.read(spot, |key, value| batch.add_from_dram(address, key, value));
        (slot.dirty, slot.saving) = (false, true);
    }
}

/// Writes and empties a batch of collected records.
pub(super) fn save(shelves: &mut Shelves, batch: &mut Batch) -> Result<()> {
    if batch.count() > 0 {
        reclaim::make_room_on_nvm(shelves)?;
        shelves.store(batch)?;
        batch.clear();
    }
    Ok(())
}
