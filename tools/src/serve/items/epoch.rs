//! Which `cas` numbers have been given out, and which are flushed.
//!
//! Every write takes a new number, so `flush_all` is one write, whatever there is to flush. In a record
//! store the empty key, which no client can name, holds what must outlive the process:
//!
//! ```text
//! | version: u64 | numbers reserved: u64 | first number not flushed: u64 | date of a flush to come: u64 |
//! ```
//!
//! A cache may evict anything, so it stores none of this. It takes its numbers from the clock, a flush
//! clears it, and while a flush is to come, a restart clears it too.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::bail;
use nvtier::{Records, Result};
use tokio::sync::RwLock;

use super::backend::Backend;
use crate::serve::item::{self, Item, NEVER};

pub(super) const KEY: &[u8] = b"";
const VERSION: u64 = 1;
const NUMBERS_PER_SYNC: u64 = 1 << 32;
/// More than the changes that can be under way at once.
const SPARE_NUMBERS: u64 = 1 << 24;

#[derive(Default)]
pub(in crate::serve) struct Epoch {
    /// A change holds it for reading from before it reads its item until it has written it, so no flush
    /// comes in between. All that follows but `next` changes only while it is held for writing.
    pub(super) gate: RwLock<()>,
    next: AtomicU64,
    reserved: AtomicU64,
    first_live: AtomicU64,
    flush_date: AtomicU32,
}

impl Epoch {
    pub(super) fn open(backend: &Backend) -> anyhow::Result<Self> {
        let Backend::Records(records) = backend else {
            let (next, reserved) = (number_from_clock().into(), u64::MAX.into());
            return Ok(Self { next, reserved, ..Self::default() });
        };
        let stored = records.get(KEY)?;
        let words = stored
            .as_ref()
            .map(|value| value.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        let (reserved, first_live, flush_date) = match words.map(Vec::from_iter).as_deref() {
            Some(&[VERSION, reserved, first_live, date]) => (reserved, first_live, date as u32),
            None if records.stats().records == 0 => (1, 0, NEVER),
            _ => bail!("holds records that this release of `nvtier serve` did not write"),
        };
        Ok(Self {
            next: reserved.into(),
            reserved: reserved.into(),
            first_live: first_live.into(),
            flush_date: flush_date.into(),
            ..Self::default()
        })
    }

    /// Writes the record anew if it was lost with a device, and returns whether it was.
    pub(in crate::serve) fn restore(records: &Records) -> Result<bool> {
        let is_lost = records.get(KEY)?.is_none() && records.stats().records > 0;
        if is_lost {
            let mut next = number_from_clock();
            for item in records.iter().filter_map(|pair| Item::decode(pair.ok()?.1)) {
                next = next.max(item.cas + 1);
            }
            Self { next: next.into(), ..Self::default() }.save(records)?;
        }
        Ok(is_lost)
    }

    /// A number that no item has had, also before a crash.
    pub(super) fn new_cas(&self) -> u64 {
        self.next.fetch_add(1, SeqCst)
    }

    pub(super) fn is_flushed(&self, cas: u64, now: u32) -> bool {
        self.is_flush_due(now) || cas < self.first_live()
    }

    /// Changes with each flush.
    pub(super) fn first_live(&self) -> u64 {
        self.first_live.load(SeqCst)
    }

    pub(super) fn is_flush_due(&self, now: u32) -> bool {
        let date = self.flush_date.load(SeqCst);
        date != NEVER && date <= now
    }

    /// Whether no item may change before the next [`save`](Self::save).
    pub(super) fn is_outdated(&self, now: u32) -> bool {
        self.is_flush_due(now)
            || self.next.load(SeqCst) + SPARE_NUMBERS > self.reserved.load(SeqCst)
    }

    /// Flushes every item, and forgets any flush that is to come. This and the calls below need the
    /// gate, held for writing. In a record store, they change no item's fate if they fail.
    pub(super) fn flush(&self, backend: &Backend) -> Result<()> {
        match backend {
            Backend::Records(records) => {
                self.save_as(records, self.next.load(SeqCst), NEVER)?;
                self.flush_unsaved();
                Ok(())
            }
            Backend::Cache { entries, .. } => {
                self.flush_unsaved();
                entries.cache().clear()
            }
        }
    }

    pub(super) fn flush_unsaved(&self) {
        self.first_live.store(self.next.load(SeqCst), SeqCst);
        self.flush_date.store(NEVER, SeqCst);
    }

    /// Puts a flush at `date` in the place of any that is still to come.
    pub(super) fn schedule(&self, backend: &Backend, date: u32) -> Result<()> {
        let save = || match backend {
            Backend::Records(records) => self.save_as(records, self.first_live(), date),
            Backend::Cache { entries, .. } => entries.cache().clear_at_restart(),
        };
        save()?;
        // The earlier flush has fallen due during the save, and readers may have seen that.
        if self.is_flush_due(item::now()) {
            self.flush_unsaved();
            self.flush(backend).and_then(|()| save())?;
        }
        self.flush_date.store(date, SeqCst);
        Ok(())
    }

    /// Writes the record as things stand, which reserves more numbers.
    pub(super) fn save(&self, records: &Records) -> Result<()> {
        self.save_as(records, self.first_live(), self.flush_date.load(SeqCst))
    }

    fn save_as(&self, records: &Records, first_live: u64, date: u32) -> Result<()> {
        // Should this fail, the next change saves first.
        self.reserved.store(0, SeqCst);
        let reserved = self.next.load(SeqCst).saturating_add(NUMBERS_PER_SYNC);
        let put = |first_live, date: u32| {
            let words = [VERSION, reserved, first_live, date.into()];
            records.put(KEY, words.map(u64::to_le_bytes).as_flattened())
        };
        put(first_live, date)?;
        records.sync().map(|()| self.reserved.store(reserved, SeqCst)).inspect_err(|_| {
            // A restart must not find a flush that was refused.
            let _ = put(self.first_live(), self.flush_date.load(SeqCst));
        })
    }
}

/// In microseconds, so that clients whose numbers are doubles can hold it.
fn number_from_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64 + 1
}
