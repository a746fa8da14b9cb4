//! The two durable tiers together: where a batch is written, and the manifest that makes it count.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::batch::{Origin, RecordBatch};
use super::control::is_shortage;
use super::directory::Directory;
use super::engine::Engine;
use super::ledger::NvmLedger;
use super::manifest::{Layout, Manifest};
use super::segment::Stored;
use super::tier::Tier;
use crate::wear::SavedBucket;
use crate::{Error, Result};

/// How often the flusher looks whether a shortage has passed.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Storage {
    pub engine: Arc<Engine>,
    pub nvm: Option<Tier>,
    pub flash: Tier,
    /// There while `nvm` is.
    pub ledger: Option<NvmLedger>,
    /// What the last manifest had of the write budget. Without NVM it is handed on as it is.
    pub bucket: SavedBucket,
    pub identity: u64,
    /// The logs that the next manifest lists.
    pub logs: Range<u64>,
    pub directory: Arc<Directory>,
}

impl Storage {
    /// Writes to NVM what it has room and budget for, and the rest to flash.
    pub(super) fn store(&mut self, batch: &RecordBatch) -> Result<()> {
        let taken = self.store_on_nvm(batch)?;
        self.store_on_flash(batch, taken)
    }

    /// Returns how many of the records, from the first on, it took.
    pub(super) fn store_on_nvm(&mut self, batch: &RecordBatch) -> Result<usize> {
        let mut done = 0;
        while let Some((nvm, ledger)) = self.nvm.as_mut().zip(self.ledger.as_mut())
            && let Some(run) = nvm.plan(batch, done, ledger.affordable())
            && ledger.pay(run.bytes.into())?
        {
            let copies = retry(&self.engine, || nvm.write(batch, done, run))?;
            self.engine.counters.nvm_bytes_written.store(ledger.bytes_written(), Relaxed);
            done += self.install(batch, done, copies);
        }
        Ok(done)
    }

    pub(super) fn store_on_flash(&mut self, batch: &RecordBatch, mut done: usize) -> Result<()> {
        while let Some(run) = self.flash.plan(batch, done, u64::MAX) {
            let copies = retry(&self.engine, || self.flash.write(batch, done, run))?;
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
    pub(super) fn write_manifest(&mut self) -> Result<()> {
        self.nvm.iter_mut().chain([&mut self.flash]).try_for_each(Tier::sync)?;
        if let Some(ledger) = &mut self.ledger {
            ledger.sync()?;
            self.bucket = ledger.bucket();
        }
        let manifest = Manifest {
            identity: self.identity,
            logs: self.logs.clone(),
            nvm: self.nvm.as_ref().map_or_else(Layout::default, Tier::layout),
            flash: self.flash.layout(),
            bucket: self.bucket,
        };
        retry(&self.engine, || self.directory.write_manifest(&manifest))?;
        self.nvm.iter_mut().chain([&mut self.flash]).try_for_each(Tier::release)
    }

    /// Removes the logs that the last manifest has no use for.
    pub(super) fn sweep(&self) -> Result<()> {
        retry(&self.engine, || self.directory.sweep(&self.logs))
    }

    /// Makes NVM's ledger exact, and keeps it no longer. Nothing more is written to NVM.
    pub(super) fn close_ledger(&mut self) -> Result<()> {
        if let Some(mut ledger) = self.ledger.take() {
            ledger.settle()?;
            self.bucket = ledger.bucket();
            self.engine.counters.nvm_bytes_written.store(ledger.bytes_written(), Relaxed);
        }
        Ok(())
    }

    /// Makes each new copy its record's durable one, unless that has changed since. Returns their count.
    fn install(&self, batch: &RecordBatch, first: usize, copies: Vec<Stored>) -> usize {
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

/// Repeats `attempt` while it fails for a shortage, until the store is closed. A sync must not be
/// repeated so, as a second one may succeed without the first one's data.
pub(super) fn retry<T>(engine: &Engine, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let (control, mut is_stalled) = (&engine.control, false);
    loop {
        match attempt() {
            Err(error) if error.io_error().is_some_and(|cause| engine.reserve.spend(cause)) => {}
            Err(error) if is_shortage(&error) && !control.requests().close => {
                if !std::mem::replace(&mut is_stalled, true) {
                    tracing::warn!("{error}; trying again until it works");
                }
                control.set_stall(Some(error));
                thread::sleep(RETRY_PAUSE);
            }
            outcome => {
                if is_stalled {
                    control.set_stall(None);
                }
                return outcome;
            }
        }
    }
}
