//! The two durable tiers together: where a batch is written, and the manifest that makes it count.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::{Origin, RecordBatch};
use super::directory::Directory;
use super::engine::Engine;
use super::ledger::NvmLedger;
use super::manifest::{Layout, Manifest};
use super::segment::Stored;
use super::tier::Tier;
use crate::wear::SavedBucket;
use crate::{Error, Result};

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
            let copies = nvm.write(batch, done, run)?;
            self.engine.counters.nvm_bytes_written.store(ledger.bytes_written(), Relaxed);
            done += self.install(batch, done, copies);
        }
        Ok(done)
    }

    pub(super) fn store_on_flash(&mut self, batch: &RecordBatch, mut done: usize) -> Result<()> {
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
    pub(super) fn write_manifest(&mut self) -> Result<()> {
        self.nvm.iter_mut().chain([&mut self.flash]).try_for_each(Tier::sync)?;
        if let Some(ledger) = &mut self.ledger {
            ledger.sync()?;
            self.bucket = ledger.bucket();
        }
        self.directory.write_manifest(&Manifest {
            identity: self.identity,
            logs: self.logs.clone(),
            nvm: self.nvm.as_ref().map_or_else(Layout::default, Tier::layout),
            flash: self.flash.layout(),
            bucket: self.bucket,
        })?;
        self.nvm.iter_mut().chain([&mut self.flash]).try_for_each(Tier::release)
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
