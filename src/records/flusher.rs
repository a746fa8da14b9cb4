//! The thread that does all writing to segments. Being alone, it never races with itself: at any
//! moment between two of its steps, each saved record has exactly one live copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use crossbeam_utils::sync::Parker;

use super::batch::RecordBatch;
use super::config::Nvm;
use super::control::is_shortage;
use super::eviction::{self, Evictor};
use super::reclaim;
use super::storage::{RETRY_PAUSE, Storage, retry};
use super::tier::Tier;
use crate::{Result, wal};

/// A checkpoint writes in pieces of this size.
const BATCH_BYTES: usize = 1 << 20;

pub(super) struct Flusher {
    storage: Storage,
    evictor: Evictor,
    /// Without the log: when the changes so far are to be saved.
    save_time: Option<Instant>,
}

impl Flusher {
    pub(super) fn new(storage: Storage) -> Self {
        Self { storage, evictor: Evictor::default(), save_time: None }
    }

    /// Returns when the store is closed, or at the first failure that is no shortage.
    pub(super) fn run(&mut self, parker: &Parker) -> Result<()> {
        let engine = Arc::clone(&self.storage.engine);
        // Until this is durable, a power cut may bring back an older manifest than the one read.
        self.storage.write_manifest()?;
        self.storage.sweep()?;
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
            if requests.completed < requests.checkpoints || self.is_checkpoint_due() {
                self.checkpoint(false)?;
            }
            let is_busy = self.step()?;
            if engine.reserve.is_short() {
                self.storage.flash.discard_free();
            }
            engine.reserve.refill(engine.unsaved_bytes(engine.log_bytes()));
            let space = |tier: &Tier| tier.segments.len() as u64 * u64::from(tier.segment_bytes);
            engine.counters.nvm_bytes.store(self.storage.nvm.as_ref().map_or(0, space), Relaxed);
            engine.counters.flash_bytes.store(space(&self.storage.flash), Relaxed);
            engine.control.announce(requests.checkpoints);
            match self.save_time {
                _ if is_busy => {}
                _ if engine.reserve.is_short() => parker.park_timeout(RETRY_PAUSE),
                Some(time) => parker.park_deadline(time),
                None => parker.park(),
            }
        }
    }

    fn is_checkpoint_due(&mut self) -> bool {
        let engine = &self.storage.engine;
        if engine.has_changed.load(SeqCst) {
            let time = self.save_time.get_or_insert(Instant::now() + engine.config.save_delay);
            return Instant::now() >= *time;
        }
        let limit = match engine.reserve.is_short() {
            true => engine.reserve.step_bytes(),
            false => engine.config.log_limit(),
        };
        engine.log_bytes() > limit
    }

    /// Does a little of each chore that is due, and returns whether there was any.
    fn step(&mut self) -> Result<bool> {
        let evicted = self.evictor.make_room(&mut self.storage)?;
        let warm = self.storage.engine.promotions.take_warm();
        let warm = warm.filter(|_| !self.storage.engine.reserve.is_short());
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
            self.storage.engine.reserve.refill(0);
        }
        Ok(())
    }

    /// Saves every changed record, hot ones too, and so cuts the log.
    fn checkpoint(&mut self, is_last: bool) -> Result<()> {
        let old_logs = self.storage.logs.clone();
        self.save_time = None;
        self.storage.engine.has_changed.store(false, SeqCst);
        let is_broken = !self.replace_log(self.storage.engine.config.log && !is_last)?;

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
        self.storage.logs.start = if is_broken { self.storage.logs.end } else { old_logs.end };
        self.storage.write_manifest()?;
        self.storage.sweep()?;
        if is_broken && !is_last { self.checkpoint(false) } else { Ok(()) }
    }

    /// Returns false if a shortage has broken the old log. That may have left a gap, so there is then no
    /// log, and no change is taken, until a checkpoint has cut it.
    fn replace_log(&mut self, starts_log: bool) -> Result<bool> {
        let storage = &mut self.storage;
        let mut next = None;
        if starts_log {
            let path = storage.directory.log_path(storage.logs.end);
            let log =
                retry(&storage.engine, || wal::Writer::create(&*storage.directory.volume, &path))?;
            let reserve = Arc::clone(&storage.engine.reserve);
            next = Some(log.with_remedy(move |cause| reserve.spend(cause)));
            storage.logs.end += 1;
            storage.write_manifest()?;
        }
        // A sync of the new log vouches for the old one too. Writers wait only for the second of these.
        let synced = storage.engine.log.read().iter().try_for_each(wal::Writer::sync);
        let mut log = storage.engine.log.write();
        let synced = synced.and_then(|()| log.iter().try_for_each(wal::Writer::sync));
        let is_whole = !synced.as_ref().is_err_and(is_shortage);
        if is_whole {
            synced?;
        }
        *log = next.filter(|_| is_whole);
        Ok(is_whole)
    }
}
