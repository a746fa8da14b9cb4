//! The two durable tiers together: where a batch is written, and the manifest that makes it count.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::batch::{Batch, Origin};
use super::directory::Directory;
use super::engine::Engine;
use super::manifest::{Layout, Manifest};
use super::segment::Stored;
use super::tier::Tier;
use crate::wear::{SavedBucket, TokenBucket, micros_since_1970};
use crate::{Error, Result};

pub(super) struct Shelves {
    pub engine: Arc<Engine>,
    pub nvm: Option<Tier>,
    pub flash: Tier,
    pub purse: Purse,
    pub identity: u64,
    /// The logs that the next manifest lists.
    pub logs: Range<u64>,
    pub directory: Arc<Directory>,
}

/// NVM's write budget. Each manifest records a lease: what may be written before the next one. After
/// a crash all of it counts as spent.
pub(super) struct Purse {
    allowance: Option<TokenBucket>,
    opened: Instant,
    /// The time of the opening, in microseconds since 1970. It never goes back.
    opened_at: u64,
    /// What the manifest had then. It is handed on as it is by an opening without a budget.
    inherited: SavedBucket,
    lease: u64,
}

impl Purse {
    /// `limit` is the rate and the burst.
    pub(super) fn new(limit: Option<(u64, u64)>, owed: SavedBucket) -> Self {
        let now = SystemTime::now();
        Self {
            allowance: limit.map(|(rate, burst)| {
                TokenBucket::restore(rate, burst, owed, micros_since_1970(now))
            }),
            opened: Instant::now(),
            opened_at: owed.saved_at.max(micros_since_1970(now)),
            inherited: owed,
            lease: 0,
        }
    }

    /// Pays for a write that cannot be left out.
    pub(super) fn charge(&mut self, bytes: u64) {
        self.allowance.iter_mut().for_each(|allowance| allowance.charge(bytes, Duration::ZERO));
    }

    pub(super) fn give_up_lease(&mut self) {
        self.lease = 0;
    }

    fn owed(&self) -> SavedBucket {
        let now = self.opened.elapsed();
        self.allowance.as_ref().map_or(self.inherited, |allowance| SavedBucket {
            saved_at: self.opened_at.saturating_add(now.as_micros() as u64),
            debt: allowance.debt(now),
            lease: self.lease,
        })
    }

    fn available(&self) -> u64 {
        self.allowance
            .as_ref()
            .map_or(u64::MAX, |allowance| allowance.available(self.opened.elapsed()))
    }
}

impl Shelves {
    /// Writes to NVM what it has room and budget for, and the rest to flash.
    pub(super) fn store(&mut self, batch: &Batch) -> Result<()> {
        let taken = self.store_on_nvm(batch)?;
        self.store_on_flash(batch, taken)
    }

    /// Returns how many of the records, from the first on, it took.
    pub(super) fn store_on_nvm(&mut self, batch: &Batch) -> Result<usize> {
        let mut done = 0;
        while let Some(run) =
            self.nvm.as_ref().and_then(|nvm| nvm.plan(batch, done, self.purse.available()))
            && self.pay(run.bytes.into())?
            && let Some(nvm) = &mut self.nvm
        {
            let copies = nvm.write(batch, done, run)?;
            self.engine.counters.nvm_bytes_written.add(run.bytes.into());
            done += self.install(batch, done, copies);
        }
        Ok(done)
    }

    pub(super) fn store_on_flash(&mut self, batch: &Batch, mut done: usize) -> Result<()> {
        while let Some(run) = self.flash.plan(batch, done, u64::MAX) {
            let copies = self.flash.write(batch, done, run)?;
            self.engine.counters.flash_bytes_written.add(run.bytes.into());
            done += self.install(batch, done, copies);
            if run.starts_segment {
                self.engine.note_sparse_flash();
            }
        }
        if done < batch.count() {
            let path = self.flash.device.path();
            return Err(Error::invalid("its segments are too small for a record").in_file(path));
        }
        Ok(())
    }

    /// Makes all that has been written survive a power cut, and frees the segments that were emptied.
    pub(super) fn record(&mut self) -> Result<()> {
        self.nvm.iter_mut().chain([&mut self.flash]).try_for_each(Tier::sync)?;
        self.directory.record(&Manifest {
            identity: self.identity,
            logs: self.logs.clone(),
            nvm: self.nvm.as_ref().map_or_else(Layout::default, Tier::layout),
            flash: self.flash.layout(),
            owed: self.purse.owed(),
        })?;
        self.nvm.iter_mut().chain([&mut self.flash]).try_for_each(Tier::release)
    }

    fn pay(&mut self, bytes: u64) -> Result<bool> {
        let Purse { allowance: Some(allowance), opened, lease, .. } = &mut self.purse else {
            return Ok(true);
        };
        if allowance.take(bytes, opened.elapsed()).is_err() {
            return Ok(false);
        }
        if bytes <= *lease {
            *lease -= bytes;
        } else {
            *lease = allowance.ceiling() / 16;
            self.record()?;
        }
        Ok(true)
    }

    /// Makes each new copy its record's durable one, unless that has changed since. Returns their count.
    fn install(&self, batch: &Batch, first: usize, copies: Vec<Stored>) -> usize {
        let count = copies.len();
        for (position, copy) in (first..).zip(copies) {
            let (address, origin) = batch.source(position);
            let mut slot = self.engine.slots[address].lock();
            let is_current = match origin {
                // Even if it has been updated again: the log that held this value may be cut next.
                Origin::Dram => std::mem::take(&mut slot.saving),
                Origin::Segment(place) => slot.is_stored_at(place),
            };
            if is_current {
                copy.mark_live();
                self.engine.discard(slot.stored.replace(copy));
            }
        }
        count
    }
}
