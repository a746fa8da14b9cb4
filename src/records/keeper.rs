//! The thread that does all writing to segments. Being alone, it never races with itself: at any
//! moment between two of its steps, each saved record has exactly one live copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::sync::Parker;

use super::batch::Batch;
use super::config::Nvm;
use super::eviction::{self, Eviction};
use super::reclaim;
use super::shelves::Shelves;
use super::tier::Tier;
use crate::{Result, wal};

/// A checkpoint writes in pieces of this size.
const BATCH_BYTES: usize = 1 << 20;

pub(super) struct Keeper {
    shelves: Shelves,
    eviction: Eviction,
}

impl Keeper {
    pub(super) fn new(shelves: Shelves) -> Self {
        Self { shelves, eviction: Eviction::default() }
    }

    /// Returns when the store is closed, or at the first failure.
    pub(super) fn run(&mut self, parker: &Parker) -> Result<()> {
        let engine = Arc::clone(&self.shelves.engine);
        // Until this is durable, a power cut may bring back an older manifest than the one read.
        self.shelves.record()?;
        self.shelves.directory.sweep(&self.shelves.logs)?;
        loop {
            engine.control.check()?;
            let wishes = engine.control.wishes();
            let is_volatile = matches!(engine.config.nvm, Some(Nvm::StandIn(_)));
            if wishes.evacuate_nvm || (wishes.close && is_volatile) {
                reclaim::evacuate_nvm(&mut self.shelves)?;
            }
            if wishes.close {
                return self.close(wishes.granted > 0);
            }
            if wishes.granted < wishes.checkpoints || engine.log_bytes() > engine.config.log_limit()
            {
                self.checkpoint(engine.config.log)?;
            }
            let is_busy = self.step()?;
            let space = |tier: &Tier| tier.segments.len() as u64 * u64::from(tier.segment_bytes);
            engine.counters.nvm_bytes.store(self.shelves.nvm.as_ref().map_or(0, space), Relaxed);
            engine.counters.flash_bytes.store(space(&self.shelves.flash), Relaxed);
            engine.control.announce(wishes.checkpoints);
            if !is_busy {
                parker.park();
            }
        }
    }

    /// Does a little of each chore that is due, and returns whether there was any.
    fn step(&mut self) -> Result<bool> {
        let evicted = self.eviction.make_room(&mut self.shelves)?;
        let warm = self.shelves.engine.fetches.take_warm();
        if let Some(batch) = &warm {
            reclaim::make_room_on_nvm(&mut self.shelves)?;
            self.shelves.store_on_nvm(batch)?;
        }
        Ok(reclaim::defragment_flash(&mut self.shelves)? || evicted || warm.is_some())
    }

    /// An opening that failed may have replayed only part of the logs, and must leave them all.
    fn close(&mut self, was_opened: bool) -> Result<()> {
        if was_opened {
            self.checkpoint(false)?;
        }
        Ok(())
    }

    /// Saves every changed record, hot ones too, and so cuts the log.
    fn checkpoint(&mut self, starts_log: bool) -> Result<()> {
        let old_logs = self.shelves.logs.clone();
        self.replace_log(starts_log)?;

        let (engine, mut batch) = (Arc::clone(&self.shelves.engine), Batch::default());
        for address in engine.slots.take_dirty() {
            eviction::collect(&engine, &mut engine.slots[address].lock(), address, &mut batch);
            if batch.bytes() >= BATCH_BYTES {
                eviction::save(&mut self.shelves, &mut batch)?;
                // Writers go on meanwhile, and need their room.
                self.eviction.make_room(&mut self.shelves)?;
                engine.control.announce(0);
            }
        }
        eviction::save(&mut self.shelves, &mut batch)?;

        self.shelves.logs.start = old_logs.end;
        self.shelves.purse.give_up_lease();
        self.shelves.record()?;
        self.shelves.directory.sweep(&self.shelves.logs)
    }

    fn replace_log(&mut self, starts_log: bool) -> Result<()> {
        let shelves = &mut self.shelves;
        let mut next = None;
        if starts_log {
            let path = shelves.directory.log_path(shelves.logs.end);
            next = Some(wal::Writer::create(&*shelves.directory.volume, &path)?);
            shelves.logs.end += 1;
            shelves.record()?;
        }
        // A sync of the new log vouches for the old one too. Writers wait only for the second of these.
        shelves.engine.log.read().iter().try_for_each(wal::Writer::sync)?;
        let mut log = shelves.engine.log.write();
        log.iter().try_for_each(wal::Writer::sync)?;
        *log = next;
        Ok(())
    }
}
