//! The server's own record: which `cas` numbers have been given out, and which are flushed.
//!
//! ```text
//! the empty key, which no client can name:
//! | version: u64 | numbers reserved: u64 | first number not flushed: u64 | date of a flush to come: u64 |
//! ```
//!
//! Every write takes a new number, so `flush_all` is one write, whatever the store holds.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Result, bail};
use nvtier::Records;
use parking_lot::Mutex;

use super::item::{self, NEVER};

pub(super) const KEY: &[u8] = b"";
const VERSION: u64 = 1;
const NUMBERS_PER_SYNC: u64 = 1 << 32;

pub(super) struct Epoch {
    records: Records,
    next: AtomicU64,
    /// These three are what is stored, and change under `saving`.
    reserved: AtomicU64,
    first_live: AtomicU64,
    flush_date: AtomicU32,
    saving: Mutex<()>,
}

impl Epoch {
    pub(super) fn open(records: &Records) -> Result<Self> {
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
            records: records.clone(),
            next: reserved.into(),
            reserved: reserved.into(),
            first_live: first_live.into(),
            flush_date: flush_date.into(),
            saving: Mutex::new(()),
        })
    }

    /// A number that no item has had, also before a crash. Take it before reading the item that it
    /// replaces, so that a flush in between catches the new item too.
    pub(super) fn new_cas(&self) -> nvtier::Result<u64> {
        self.flush_if_due()?;
        let cas = self.next.fetch_add(1, SeqCst);
        if cas >= self.reserved.load(SeqCst) {
            let _saving = self.saving.lock();
            if cas >= self.reserved.load(SeqCst) {
                self.save(self.first_live.load(SeqCst), self.flush_date.load(SeqCst))?;
            }
        }
        Ok(cas)
    }

    pub(super) fn is_flushed(&self, cas: u64) -> bool {
        self.is_flush_due() || cas < self.first_live.load(SeqCst)
    }

    /// Changes with each flush.
    pub(super) fn first_live(&self) -> u64 {
        self.first_live.load(SeqCst)
    }

    /// Flushes all that is stored before `date`, in place of any flush that is still to come.
    pub(super) fn flush_at(&self, date: u32) -> nvtier::Result<()> {
        self.flush_if_due()?;
        let _saving = self.saving.lock();
        if date <= item::now() {
            self.save(self.next.load(SeqCst), NEVER)
        } else {
            self.save(self.first_live.load(SeqCst), date)
        }
    }

    pub(super) fn flush_if_due(&self) -> nvtier::Result<()> {
        if self.is_flush_due() {
            let _saving = self.saving.lock();
            if self.is_flush_due() {
                self.save(self.next.load(SeqCst), NEVER)?;
            }
        }
        Ok(())
    }

    fn is_flush_due(&self) -> bool {
        let date = self.flush_date.load(SeqCst);
        date != NEVER && date <= item::now()
    }

    fn save(&self, first_live: u64, flush_date: u32) -> nvtier::Result<()> {
        let reserved = self.next.load(SeqCst).saturating_add(NUMBERS_PER_SYNC);
        let words = [VERSION, reserved, first_live, flush_date.into()];
        self.records.put(KEY, words.map(u64::to_le_bytes).as_flattened())?;
        self.records.sync()?;
        self.reserved.store(reserved, SeqCst);
        self.first_live.store(first_live, SeqCst);
        self.flush_date.store(flush_date, SeqCst);
        Ok(())
    }
}
