//! The thread that does all writing to segments. Being alone, it never races with itself: at any
//! moment between two of its steps, each saved record has exactly one live copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::sync::Parker;

use super::batch::RecordBatch;
use super::config::Nvm;
use super::eviction::{self, Evictor};
use super::reclaim;
use super::storage::Storage;
use super::tier::Tier;
use crate::{Result, wal};

/// A checkpoint writes in pieces of this size.
const BATCH_BYTES: usize = 1 << 20;

pub(super) struct Flusher {
    storage: Storage,
    evictor: Evictor,
}

impl Flusher {
    pub(super) fn new(storage: Storage) -> Self {
        Self { storage, evictor: Evictor::default() }
    }

    /// Returns when the store is closed, or at the first failure.
    pub(super) fn run(&mut self, parker: &Parker) -> Result<()> {
        let engine = Arc::clone(&self.storage.engine);
        // Until this is durable, a power cut may bring back an older manifest than the one read.
        self.storage.write_manifest()?;
        self.storage.directory.sweep(&self.storage.logs)?;
        if let Some(ledger) = &mut self.storage.ledger {
            ledger.save_if_outdated()?;
            engine.counters.nvm_bytes_written.store(ledger.bytes_written(), Relaxed);
        }
        loop {
            engine.control.check()?;
            let requests = engine.control.requests();
            let is_volatile = matches!(engine.config.nvm, Some(Nvm::StandIn(_)));
            if requests.evacuate_nvm || (requests.close && is_volatile) {
                reclaim::evacuate_nvm(&mut self.storage)?;
            }
            if requests.close {
                return self.close(requests.completed > 0);
            }
            if requests.completed < requests.checkpoints
                || engine.log_bytes() > engine.config.log_limit()
            {
                self.checkpoint(false)?;
            }
            let is_busy = self.step()?;
            let space = |tier: &Tier| tier.segments.len() as u64 * u64::from(tier.segment_bytes);
            engine.counters.nvm_bytes.store(self.storage.nvm.as_ref().map_or(0, space), Relaxed);
            engine.counters.flash_bytes.store(space(&self.storage.flash), Relaxed);
            engine.control.announce(requests.checkpoints);
            if !is_busy {
                parker.park();
            }
        }
    }

    /// Does a little of each chore that is due, and returns whether there was any.
    fn step(&mut self) -> Result<bool> {
        let evicted = self.evictor.make_room(&mut self.storage)?;
        let warm = self.storage.engine.promotions.take_warm();
        if let Some(batch) = &warm {
            reclaim::make_room_on_nvm(&mut self.storage)?;
            self.storage.store_on_nvm(batch)?;
        }
        Ok(reclaim::defragment_flash(&mut self.storage)? || evicted || warm.is_some())
    }

    /// An opening that failed may have replayed only part of the logs, and must leave them all.
    fn close(&mut self, was_opened: bool) -> Result<()> {
        if was_opened {
            self.checkpoint(true)?;
        }
        Ok(())
    }

    /// Saves every changed record, hot ones too, and so cuts the log.
    fn checkpoint(&mut self, is_last: bool) -> Result<()> {
        let old_logs = self.storage.logs.clone();
        self.replace_log(self.storage.engine.config.log && !is_last)?;

        let (engine, mut batch) = (Arc::clone(&self.storage.engine), RecordBatch::default());
        for address in engine.slots.take_dirty() {
            eviction::collect(&engine, &mut engine.slots[address].lock(), address, &mut batch);
            if batch.bytes() >= BATCH_BYTES {
                eviction::save(&mut self.storage, &mut batch)?;
                // Writers go on meanwhile, and need their room.
                self.evictor.make_room(&mut self.storage)?;
                engine.control.announce(0);
            }
        }
        eviction::save(&mut self.storage, &mut batch)?;

        if is_last {
            self.storage.close_ledger()?;
        }
        self.storage.logs.start = old_logs.end;
        self.storage.write_manifest()?;
        self.storage.directory.sweep(&self.storage.logs)
    }

    fn replace_log(&mut self, starts_log: bool) -> Result<()> {
        let storage = &mut self.storage;
        let mut next = None;
        if starts_log {
            let path = storage.directory.log_path(storage.logs.end);
            next = Some(wal::Writer::create(&*storage.directory.volume, &path)?);
            storage.logs.end += 1;
            storage.write_manifest()?;
        }
        // A sync of the new log vouches for the old one too. Writers wait only for the second of these.
        storage.engine.log.read().iter().try_for_each(wal::Writer::sync)?;
        let mut log = storage.engine.log.write();
        log.iter().try_for_each(wal::Writer::sync)?;
        *log = next;
        Ok(())
    }
}
