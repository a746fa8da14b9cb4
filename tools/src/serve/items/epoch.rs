//! Which `cas` numbers have been given out, and which are flushed.
//!
//! Every write takes a new number, so `flush_all` is one write, whatever there is to flush. The empty
//! key, which no client can name, holds what must outlive the process:
//!
//! ```text
//! in a record store: | version: u64 | numbers reserved: u64 | first number not flushed: u64 |
//!                    | date of a flush to come: u64 |
//! in a cache:        | date of a flush to come: u32 |, only while there is one
//! ```
//!
//! A cache may evict anything, so it takes its numbers from the clock, and a flush clears it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::bail;
use bytes::Bytes;
use nvtier::{EntryOptions, Records, Result, TypedCache};
use tokio::sync::RwLock;

use super::backend::{Backend, Value};
use crate::serve::item::{Item, NEVER};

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
    /// Until a cache has read all of its device, it cannot know of a flush that has fallen due, and
    /// takes its earlier items as flushed.
    is_recovering: AtomicBool,
}

impl Epoch {
    pub(super) fn open(backend: &Backend) -> anyhow::Result<Self> {
        let Backend::Records(records) = backend else {
            let (first, is_recovering) = (number_from_clock(), true.into());
            let (next, reserved, first_live) = (first.into(), u64::MAX.into(), first.into());
            return Ok(Self { next, reserved, first_live, is_recovering, ..Self::default() });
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
            Self { next: next.into(), ..Self::default() }.save_record(records)?;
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

    pub(super) fn is_recovering(&self) -> bool {
        self.is_recovering.load(SeqCst)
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

    /// Whether a cache has something new to tell: its recovery has ended, or it has evicted the date.
    pub(super) fn has_news(&self, backend: &Backend) -> bool {
        let Backend::Cache { entries, .. } = backend else { return false };
        let nvm = || entries.cache().stats().nvm;
        if self.is_recovering() {
            return nvm().is_none_or(|nvm| nvm.recovery_progress >= 1.0);
        }
        self.flush_date.load(SeqCst) != NEVER && entries.get(KEY).is_none() && nvm().is_some()
    }

    /// Makes the flush that is due, and then puts one at `date` in the place of any that is still to
    /// come. Returns whether it has flushed. The gate must be held for writing.
    pub(super) fn advance(&self, backend: &Backend, date: Option<u32>, now: u32) -> bool {
        if let Backend::Cache { entries, .. } = backend
            && self.is_recovering()
            && self.has_news(backend)
        {
            let stored = entries.get(KEY).and_then(|value| value.0.first_chunk().copied());
            self.flush_date.store(stored.map_or(NEVER, u32::from_le_bytes), SeqCst);
            self.first_live.store(0, SeqCst);
            self.is_recovering.store(false, SeqCst);
        }
        let flushes = self.is_flush_due(now)
            || date.is_some_and(|date| date <= now || self.is_recovering.swap(false, SeqCst));
        if flushes {
            self.is_recovering.store(false, SeqCst);
            self.first_live.store(self.next.load(SeqCst), SeqCst);
        }
        if flushes || date.is_some() {
            self.flush_date.store(date.filter(|&date| date > now).unwrap_or(NEVER), SeqCst);
        }
        flushes
    }

    /// Makes the last [`advance`](Self::advance) durable, under the same hold of the gate.
    pub(super) fn save(&self, backend: &Backend, has_flushed: bool) -> Result<()> {
        match backend {
            Backend::Records(records) => self.save_record(records),
            Backend::Cache { entries, .. } => {
                if has_flushed {
                    entries.cache().clear()?;
                }
                self.save_date(entries)
            }
        }
    }

    fn save_record(&self, records: &Records) -> Result<()> {
        // Should this fail, the next change tries again.
        self.reserved.store(0, SeqCst);
        let reserved = self.next.load(SeqCst).saturating_add(NUMBERS_PER_SYNC);
        let words = [VERSION, reserved, self.first_live(), self.flush_date.load(SeqCst).into()];
        records.put(KEY, words.map(u64::to_le_bytes).as_flattened())?;
        records.sync().map(|()| self.reserved.store(reserved, SeqCst))
    }

    /// If NVM does not take the date, the items go at once, or a restart could bring them back.
    fn save_date(&self, entries: &TypedCache<Bytes, Value>) -> Result<()> {
        let (date, cache) = (self.flush_date.load(SeqCst), entries.cache());
        let value = Value(Bytes::copy_from_slice(&date.to_le_bytes()));
        let is_saved = || entries.get(KEY).as_ref() == Some(&value);
        if date == NEVER || cache.stats().nvm.is_none() || is_saved() {
            return Ok(());
        }
        let options = EntryOptions::default().nvm_only().admit().wait_for_room();
        let saved = entries.insert_with(KEY.into(), value.clone(), options);
        if saved.and_then(|()| cache.flush()).is_ok() && is_saved() {
            Ok(())
        } else {
            cache.clear()
        }
    }
}

/// In microseconds, so that clients whose numbers are doubles can hold it.
fn number_from_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64 + 1
}
