//! Drives [`Wear`] for a record store: pays for writes to NVM, and saves the ledger in its label.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::label::Label;
use crate::device::{Device, PAGE};
use crate::wear::{Limit, Permit, SavedBucket, StoredLedger, Urgency, Wear};
use crate::{Error, Result};

const SAVE_BYTES: u64 = PAGE as u64;
/// A checkpoint may write a single page, and must not need a save each time.
const MIN_LEASE_BYTES: u64 = 256 << 10;

pub(super) struct NvmLedger {
    device: Arc<dyn Device>,
    label: Label,
    capacity: u64,
    wear: Wear,
    opened: Instant,
    /// The token bucket as it was last saved.
    bucket: SavedBucket,
    /// The copy that is known to be durable, and that no save touches.
    durable_copy: usize,
    /// Whether the other copy is newer, so that a sync makes it the durable one.
    is_unsynced: bool,
    /// Whether the label lacks a ledger, or has one for another size.
    is_outdated: bool,
}

impl NvmLedger {
    /// Goes on from the ledger in `label`, or starts one. `budget` is the rate and the burst, and
    /// `bucket` the manifest's. Call [`sync`](Self::sync) before a label that was found is saved.
    pub(super) fn open(
        device: Arc<dyn Device>,
        label: Label,
        capacity: u64,
        budget: Option<(u64, u64)>,
        bucket: SavedBucket,
    ) -> Self {
        let (now, newest) = (SystemTime::now(), label.newest());
        let mut ledger = newest
            .as_ref()
            .map_or_else(|| StoredLedger::new(now), |(_, saved)| saved.ledger.clone());
        // The manifest knows better if the device is new, or was last written by an early release.
        if newest.is_none() || bucket.saved_at > ledger.bucket().saved_at {
            ledger.inherit(bucket);
        }
        // One save is held back from the burst, for closing.
        let limit = budget.map(|(bytes_per_second, burst)| Limit {
            bytes_per_second,
            ceiling: burst.saturating_sub(SAVE_BYTES),
        });
        Self {
            device,
            label,
            capacity,
            bucket: ledger.bucket(),
            wear: Wear::open(ledger, limit, SAVE_BYTES, now).with_min_lease(MIN_LEASE_BYTES),
            opened: Instant::now(),
            // A process that was killed may not have synced the newest copy.
            durable_copy: newest.as_ref().map_or(1, |(copy, _)| 1 - copy),
            is_unsynced: newest.is_some(),
            is_outdated: newest.is_none_or(|(_, saved)| saved.capacity != capacity),
        }
    }

    pub(super) fn bucket(&self) -> SavedBucket {
        self.bucket
    }

    /// Since the opening.
    pub(super) fn bytes_written(&self) -> u64 {
        self.wear.bytes_written()
    }

    /// The largest write that the budget allows now.
    pub(super) fn affordable(&self) -> u64 {
        self.wear.affordable(self.opened.elapsed())
    }

    /// Pays for and counts `bytes` that are about to be written, or returns false if it cannot.
    pub(super) fn pay(&mut self, bytes: u64) -> Result<bool> {
        let now = self.opened.elapsed();
        self.wear.set_wall_clock(SystemTime::now(), now);
        let permit = self.wear.request(bytes, 0, Urgency::CanWait, now);
        let is_paid = self.follow(permit)?;
        if is_paid {
            self.wear.note_written(bytes);
        }
        Ok(is_paid)
    }

    /// Gives the device a ledger for its present size, if it has none.
    pub(super) fn save_if_outdated(&mut self) -> Result<()> {
        if std::mem::take(&mut self.is_outdated) {
            let permit = self.wear.request_save(Urgency::Overdraw, self.opened.elapsed());
            self.follow(permit)?;
        }
        self.sync()
    }

    /// Makes the ledger exact and durable.
    pub(super) fn settle(&mut self) -> Result<()> {
        let permit = self.wear.settle(Urgency::Overdraw, self.opened.elapsed());
        self.follow(permit)?;
        self.sync()
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        if self.is_unsynced {
            self.device.sync().map_err(|cause| Error::io(self.device.path(), "sync", cause))?;
            (self.durable_copy, self.is_unsynced) = (1 - self.durable_copy, false);
        }
        Ok(())
    }

    /// Saves the ledger if `permit` asks for that, and returns whether the request was paid for.
    fn follow(&mut self, permit: Permit) -> Result<bool> {
        match permit {
            Permit::Granted => Ok(true),
            Permit::AfterSaving(ledger) => {
                let saved = self.save(ledger);
                self.wear.end_save(saved.is_ok());
                saved.map(|()| true)
            }
            Permit::Wait(_) | Permit::Busy => Ok(false),
        }
    }

    fn save(&mut self, ledger: StoredLedger) -> Result<()> {
        self.bucket = ledger.bucket();
        self.label.set(1 - self.durable_copy, self.capacity, ledger);
        self.wear.note_written(SAVE_BYTES);
        self.is_unsynced = true;
        let written = self.device.write_at(self.label.page(), 0);
        written.map_err(|cause| Error::io(self.device.path(), "write its label", cause))?;
        // A sync also waits for all the records written so far. Only a budget's promise is worth
        // that; a mere count can wait for the next manifest.
        if self.wear.bucket().is_some() { self.sync() } else { Ok(()) }
    }
}
