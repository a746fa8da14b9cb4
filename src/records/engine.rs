//! What a record store's threads share, and the writes of its callers.
//!
//! Lock order: `log`; a key's stripe; a slot; then any one of the index, the pages and a
//! segment's occupancy. A slot's lock is never held across I/O, and a stripe's only across
//! the log's.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64;

use super::config::Config;
use super::control::{Control, is_shortage};
use super::counters::Counters;
use super::format::{self, Change};
use super::heat::{HeatTracker, TICK};
use super::index::Index;
use super::pages::Pages;
use super::promotions::Promotions;
use super::reserve::Reserve;
use super::segment::Stored;
use super::slots::{Slot, Slots};
use crate::{Error, ErrorKind, Result, wal};

/// As many as the manifest has bits for, with as many dead ones beside them.
const MAX_RECORDS: u64 = 100_000_000;
const STRIPES: usize = 1024;

pub(super) struct Engine {
    pub config: Config,
    pub index: Box<dyn Index>,
    pub slots: Slots,
    pub pages: Pages,
    pub heat_tracker: HeatTracker,
    pub promotions: Promotions,
    pub control: Control,
    pub counters: Counters,
    pub reserve: Arc<Reserve>,
    /// Without the log: whether anything has changed since the last checkpoint began.
    pub has_changed: AtomicBool,
    /// Held for reading from a change's append until it is applied, so that a checkpoint finds all
    /// of a log's changes once it has replaced that log.
    pub log: RwLock<Option<wal::Writer>>,
    /// Whether a segment of flash may be over half dead.
    pub flash_is_sparse: AtomicBool,
    pub records: CachePadded<AtomicU64>,
    pub bytes: CachePadded<AtomicU64>,
    /// Each orders the changes of its keys.
    stripes: Box<[Mutex<()>]>,
}

impl Engine {
    pub(super) fn new(
        config: Config,
        index: Box<dyn Index>,
        control: Control,
        promotions: Promotions,
        reserve: Reserve,
    ) -> Self {
        Self {
            pages: Pages::new(config.dram_bytes),
            config,
            index,
            slots: Slots::default(),
            heat_tracker: HeatTracker::new(),
            promotions,
            control,
            counters: Counters::default(),
            reserve: Arc::new(reserve),
            has_changed: AtomicBool::new(false),
            log: RwLock::default(),
            flash_is_sparse: AtomicBool::new(true),
            records: CachePadded::default(),
            bytes: CachePadded::default(),
            stripes: (0..STRIPES).map(|_| Mutex::new(())).collect(),
        }
    }

    #[inline]
    pub(super) fn address(&self, key: &[u8]) -> Option<u32> {
        self.index.get(key).map(|address| address as u32)
    }

    /// Logs a change and then makes it.
    pub(super) fn write(&self, change: Change<'_>) -> Result<()> {
        let Change { key, value } = change;
        format::check_sizes(key, value.unwrap_or_default())?;
        if value.is_some() && self.reserve.is_short() {
            return self.control.check().and(Err(full("the size of its disk")));
        }
        // A deletion takes no DRAM, and may be what ends a stall.
        let waited = self.control.wait_until(|| self.has_room());
        waited.or_else(|error| if value.is_some() { Err(error) } else { self.control.check() })?;

        let log = self.config.log.then(|| self.log.read());
        let stripe = self.stripes[xxh3_64(key) as usize % STRIPES].lock();
        let address = self.address(key);
        match value {
            Some(value) => self.check_capacity(address, format::size(key, value))?,
            None if address.is_none() => return Ok(()),
            None => {}
        }
        let logged = match log.as_deref() {
            None => Ok(0),
            Some(None) => return Err(self.lack_of_log()),
            Some(Some(log)) => log
                .append(&[&change.header(), key, value.unwrap_or_default()])
                .and_then(|position| log.commit(position, self.config.sync))
                .map(|()| log.bytes()),
        };
        if logged.is_ok() {
            self.apply(address, change);
        }
        drop((stripe, log));

        let log_bytes = logged.map_err(|error| self.note_log_failure(error))?;
        let is_first_change = !self.config.log
            && !self.has_changed.load(SeqCst)
            && !self.has_changed.swap(true, SeqCst);
        if is_first_change
            || log_bytes > self.config.log_limit()
            || self.reserve.is_short()
            || !self.reserve.covers(self.unsaved_bytes(log_bytes))
        {
            self.control.wake_flusher();
        }
        Ok(())
    }

    /// Makes a change from the log. If nothing can be written, DRAM takes what the log holds.
    pub(super) fn replay(&self, change: Change<'_>) {
        let _ = self.control.wait_until(|| self.has_room());
        self.apply(self.address(change.key), change);
    }

    /// Takes in a record that a segment holds. Returns false if its key is there already.
    pub(super) fn adopt(&self, key: &[u8], stored: Stored) -> bool {
        let is_new = self.address(key).is_none();
        if is_new {
            let address = self.slots.claim();
            self.records.fetch_add(1, Relaxed);
            self.bytes.fetch_add(stored.len.into(), Relaxed);
            stored.mark_live();
            self.slots[address].lock().stored = Some(stored);
            self.index.insert(key, address.into());
        }
        is_new
    }

    pub(super) fn discard(&self, stored: Option<Stored>) {
        if stored.is_some_and(Stored::mark_dead) {
            self.note_sparse_flash();
        }
    }

    pub(super) fn note_sparse_flash(&self) {
        self.flash_is_sparse.store(true, Relaxed);
        self.control.wake_flusher();
    }

    /// Gives a record a new location in DRAM, and has room made there in good time.
    pub(super) fn put_in_dram(&self, slot: &mut Slot, address: u32, key: &[u8], value: &[u8]) {
        slot.in_dram = Some(self.pages.add(address, key, value));
        if self.pages.used_bytes() > self.config.dram_bytes - self.config.slack() / 2 {
            self.control.wake_flusher();
        }
    }

    /// A record's stored size; 0 for a free slot.
    pub(super) fn size(&self, slot: &Slot) -> u64 {
        match (slot.in_dram, &slot.stored) {
            (Some(location), _) => self.pages.read(location, format::size),
            (None, Some(stored)) => stored.len.into(),
            (None, None) => 0,
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        self.config.capacity.unwrap_or(u64::MAX)
    }

    pub(super) fn log_bytes(&self) -> u64 {
        self.log.read().as_ref().map_or(0, wal::Writer::bytes)
    }

    /// The most that a checkpoint would have to write, given the size of the log.
    #[inline]
    pub(super) fn unsaved_bytes(&self, log_bytes: u64) -> u64 {
        self.pages.used_bytes().min(if self.config.log { log_bytes } else { u64::MAX })
    }

    /// Whether a write would wait for a device, as things stand.
    pub(super) fn write_would_wait(&self) -> bool {
        self.config.sync || self.log.is_locked_exclusive() || !self.has_room()
    }

    pub(super) fn sync(&self) -> Result<()> {
        if !self.config.log {
            return self.control.checkpoint();
        }
        self.control.check()?;
        let synced = self.log.read().as_ref().map(wal::Writer::sync);
        synced.ok_or_else(|| self.lack_of_log())?.map_err(|error| self.note_log_failure(error))
    }

    /// A log that has failed takes nothing more. After a shortage, a checkpoint replaces it.
    fn note_log_failure(&self, error: Error) -> Error {
        if is_shortage(&error) {
            self.control.request(|requests| requests.checkpoints += 1);
        } else {
            let _ = self.control.stop_writes_on_error::<()>(Err(error.repeated("")));
        }
        error
    }

    fn lack_of_log(&self) -> Error {
        let waiting = || Error::new(ErrorKind::Io, "writes resume when a new log has been started");
        self.control.check_stall().err().unwrap_or_else(waiting)
    }

    fn has_room(&self) -> bool {
        self.pages.used_bytes() <= self.config.dram_bytes
            && (!self.config.log || self.log_bytes() <= 2 * self.config.log_limit())
    }

    fn check_capacity(&self, address: Option<u32>, new_bytes: u64) -> Result<()> {
        let (total, capacity) = (self.bytes.load(Relaxed) + new_bytes, self.capacity());
        let old_bytes = || address.map_or(0, |address| self.size(&self.slots[address].lock()));
        let limit = if address.is_none() && self.records.load(Relaxed) >= MAX_RECORDS {
            format!("{MAX_RECORDS} records")
        } else if total > capacity && total - old_bytes() > capacity && new_bytes > old_bytes() {
            format!("its capacity of {capacity} bytes")
        } else {
            return Ok(());
        };
        Err(full(&limit))
    }

    /// The index changes under the slot's lock, so that both change at one moment for a reader.
    fn apply(&self, known: Option<u32>, Change { key, value }: Change<'_>) {
        let Some(value) = value else {
            return known.into_iter().for_each(|address| self.remove(address, key));
        };
        let address = known.unwrap_or_else(|| self.slots.claim());
        let mut slot = self.slots[address].lock();
        let (old_bytes, new_bytes) = (self.size(&slot), format::size(key, value));
        if new_bytes != old_bytes {
            self.bytes.fetch_add(new_bytes.wrapping_sub(old_bytes), Relaxed);
        }
        if !slot.in_dram.is_some_and(|location| self.pages.overwrite(location, value)) {
            self.put_in_dram(&mut slot, address, key, value);
        }
        if !std::mem::replace(&mut slot.dirty, true) {
            self.slots.note_dirty(address);
        }
        if known.is_some() {
            self.heat_tracker.touch(&mut slot.heat);
            self.note_use();
        } else {
            slot.heat = Default::default();
            self.index.insert(key, address.into());
            self.records.fetch_add(1, Relaxed);
        }
    }

    fn remove(&self, address: u32, key: &[u8]) {
        let mut slot = self.slots[address].lock();
        self.bytes.fetch_sub(self.size(&slot), Relaxed);
        self.records.fetch_sub(1, Relaxed);
        // The copy dies first: the flusher takes a key that the index lacks to have no live copy.
        self.discard(std::mem::take(&mut *slot).stored);
        self.index.remove(key);
        drop(slot);
        self.slots.release(address);
    }

    /// Now and then reports to the heat tracker's clock. Returns a random byte.
    #[inline]
    pub(super) fn note_use(&self) -> u8 {
        let dice = fastrand::u8(..);
        if dice.is_multiple_of(TICK) && self.heat_tracker.tick(self.records.load(Relaxed)) {
            self.promotions.ask_for_calibration();
        }
        dice
    }
}

fn full(limit: &str) -> Error {
    Error::new(
        ErrorKind::Full,
        format!("the store is full, at {limit}: delete records to make room"),
    )
}
