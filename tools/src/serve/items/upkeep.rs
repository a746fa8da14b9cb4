//! The work that waits for devices and is no client's own: flushes, and giving a record store back
//! the room of its expired and flushed items. All of it blocks, so none of it runs on an event loop.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nvtier::{ErrorKind, Records, Result};

use super::keeper::Items;
use super::{epoch, expiries};
use crate::serve::counters::Event;
use crate::serve::item::{self, Item};

const PAUSE: Duration = Duration::from_secs(1);
/// A sweep reads every record, so the pause after it is this many times as long as it took.
const REST_FACTOR: u32 = 50;
/// A sweep looks up from its work after this many records.
const RECORDS_PER_STEP: usize = 1024;

impl Items {
    /// Returns after [`stop_upkeep`](Self::stop_upkeep).
    pub(in crate::serve) fn run_upkeep(&self) {
        let mut rested = Instant::now();
        while let Some(is_urgent) = self.wait_for_turn() {
            if self.epoch.is_flush_due(item::now()) {
                // Clients hear of a device that cannot be written when they change something.
                let _ = self.settle(None);
            }
            let Some(records) = self.backend.records() else { continue };
            self.is_reclaiming.store(true, SeqCst);
            let (started, mut outcome) = (Instant::now(), self.reap_listed(records));
            let has_unlisted = self.expiries.lock().first_unlisted <= item::now();
            if self.has_flushed_items() || has_unlisted && (is_urgent || started >= rested) {
                outcome = outcome.and(self.sweep(records));
                rested = Instant::now() + started.elapsed() * REST_FACTOR;
            }
            self.is_reclaiming.store(false, SeqCst);
            if let Err(error) = outcome {
                tracing::warn!("some dead items could not be removed: {error}");
            }
        }
    }

    pub(in crate::serve) fn stop_upkeep(&self) {
        self.calls.0.lock().stop = true;
        self.calls.1.notify_all();
    }

    /// For a write that has found the store full. Returns whether room may be on its way.
    pub(super) fn ask_for_room(&self) -> bool {
        let (now, expiries) = (item::now(), self.expiries.lock());
        let has_dead_items =
            expiries.has_due(now) || expiries.first_unlisted <= now || self.has_flushed_items();
        drop(expiries);
        if has_dead_items {
            self.calls.0.lock().hurry = true;
            self.calls.1.notify_all();
        }
        has_dead_items || self.is_reclaiming.load(SeqCst)
    }

    /// Brings the epoch up to date, with a flush at `date` if there is one.
    pub(super) fn settle(&self, date: Option<u32>) -> Result<()> {
        let (_gate, now) = (self.epoch.gate.blocking_write(), item::now());
        if self.epoch.is_flush_due(now) || date.is_some_and(|date| date <= now) {
            self.flush()?;
        }
        match (date, self.backend.records()) {
            (Some(date), _) if date > now => self.epoch.schedule(&self.backend, date),
            (None, Some(records)) if self.epoch.is_outdated(now) => self.epoch.save(records),
            _ => Ok(()),
        }
    }

    fn flush(&self) -> Result<()> {
        match (self.epoch.flush(&self.backend), self.backend.records()) {
            // A full disk takes no record of the flush, but it does take deletions.
            (Err(error), Some(records)) if error.kind() == ErrorKind::Full => {
                self.epoch.flush_unsaved();
                self.sweep(records).and_then(|()| records.sync())
            }
            (outcome, _) => outcome,
        }
    }

    /// `None` if it is time to stop, and otherwise whether a write is waiting.
    fn wait_for_turn(&self) -> Option<bool> {
        let mut calls = self.calls.0.lock();
        self.calls.1.wait_while_for(&mut calls, |calls| !calls.hurry && !calls.stop, PAUSE);
        (!calls.stop).then(|| std::mem::take(&mut calls.hurry))
    }

    fn has_flushed_items(&self) -> bool {
        self.swept_from.load(SeqCst) < self.epoch.first_live()
    }

    /// Deletes every dead item, and lists the expiries of the others. It goes on after a failure.
    fn sweep(&self, records: &Records) -> Result<()> {
        let (first_live, mut outcome) = (self.epoch.first_live(), Ok(()));
        self.expiries.lock().first_unlisted = u32::MAX;
        self.counters.count(Event::Sweep);
        for (count, pair) in records.iter().enumerate() {
            self.counters.count(Event::Swept);
            if count % RECORDS_PER_STEP == 0 {
                if self.calls.0.lock().stop {
                    break;
                }
                outcome = outcome.and(self.reap_listed(records));
            }
            outcome = outcome.and(pair.and_then(|(key, value)| match Item::decode(value) {
                _ if key == epoch::KEY => Ok(()),
                Some(item) if self.death(&item, item::now()).is_none() => {
                    self.note_expiry(&key, &item);
                    Ok(())
                }
                _ => self.reap(records, &key),
            }));
        }
        self.swept_from.fetch_max(first_live, SeqCst);
        outcome
    }

    fn reap_listed(&self, records: &Records) -> Result<()> {
        let (now, mut outcome) = (item::now(), Ok(()));
        let take_due = || self.expiries.lock().take_due(now);
        while let Some(list) = take_due() {
            for key in expiries::keys(&list) {
                outcome = outcome.and(self.reap(records, key));
            }
        }
        outcome
    }

    /// Deletes the record of `key` if it is dead.
    fn reap(&self, records: &Records, key: &[u8]) -> Result<()> {
        let _lock = self.lock_of(key).blocking_lock();
        let Some(value) = records.get(key)? else { return Ok(()) };
        if Item::decode(value).is_none_or(|item| self.death(&item, item::now()).is_some()) {
            records.delete(key)?;
            self.counters.count(Event::Reclaimed);
        }
        Ok(())
    }
}
