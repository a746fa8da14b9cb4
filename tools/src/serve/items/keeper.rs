//! What each command does to the items.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use nvtier::{Bytes, Records, Result};
use parking_lot::{Mutex, MutexGuard};
use xxhash_rust::xxh3::xxh3_64;

use super::epoch::Epoch;
use super::item::{self, Item, NEVER};
use super::protocol::{Mode, Storage};

/// So many that a command that reads from flash under one is rarely in another's way.
const LOCKS: usize = 1 << 16;

pub(super) const STORED: &str = "STORED";
pub(super) const NOT_FOUND: &str = "NOT_FOUND";
pub(super) const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";
const NOT_STORED: &str = "NOT_STORED";
const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

pub(super) struct Items {
    pub records: Records,
    pub epoch: Epoch,
    pub max_value_bytes: usize,
    /// No item expires before this date.
    pub first_expiry: AtomicU32,
    /// Each makes the changes of its keys take turns. A plain `get` takes none.
    locks: Box<[Mutex<()>]>,
}

impl Items {
    pub(super) fn open(records: Records, max_value_bytes: usize) -> anyhow::Result<Self> {
        let locks = (0..LOCKS).map(|_| Mutex::new(())).collect();
        let epoch = Epoch::open(&records)?;
        Ok(Self { records, epoch, max_value_bytes, first_expiry: 0.into(), locks })
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Item>> {
        Ok(self.live_item(self.records.get(key)?))
    }

    pub(super) fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Item>>> {
        Ok(self.records.get_many(keys)?.into_iter().map(|value| self.live_item(value)).collect())
    }

    /// Returns the reply.
    pub(super) fn store(&self, storage: Storage<'_>, data: Bytes) -> Result<&'static str> {
        let Storage { mode, key, flags, expiry, .. } = storage;
        let _lock = self.lock(key);
        let new = Item { cas: self.epoch.new_cas()?, expires: item::date_of(expiry), flags, data };
        let old = if mode == Mode::Set { None } else { self.get(key)? };
        let item = match (mode, old) {
            (Mode::Set, _) | (Mode::Replace, Some(_)) => new,
            // A flush during the read may be why nothing is there, and must not catch the new item.
            (Mode::Add, None) => Item { cas: self.epoch.new_cas()?, ..new },
            (Mode::Cas(expected), Some(old)) if old.cas == expected => new,
            (Mode::Cas(_), Some(_)) => return Ok("EXISTS"),
            (Mode::Cas(_), None) => return Ok(NOT_FOUND),
            (Mode::Append, Some(old)) => {
                Item { cas: new.cas, data: [&old.data[..], &new.data].concat().into(), ..old }
            }
            (Mode::Prepend, Some(old)) => {
                Item { cas: new.cas, data: [&new.data[..], &old.data].concat().into(), ..old }
            }
            _ => return Ok(NOT_STORED),
        };
        if item.data.len() > self.max_value_bytes {
            return Ok(TOO_LARGE);
        }
        self.put(key, &item).map(|()| STORED)
    }

    /// Returns whether the item was there. A damaged one counts, so that it can be got rid of.
    pub(super) fn delete(&self, key: &[u8]) -> Result<bool> {
        let _lock = self.lock(key);
        let was_there = !matches!(self.get(key), Ok(None));
        self.records.delete(key).map(|()| was_there)
    }

    /// Returns the new number, or else the reply.
    pub(super) fn count(
        &self,
        key: &[u8],
        delta: u64,
        up: bool,
    ) -> Result<Result<u64, &'static str>> {
        let _lock = self.lock(key);
        let cas = self.epoch.new_cas()?;
        let Some(old) = self.get(key)? else { return Ok(Err(NOT_FOUND)) };
        let parsed =
            str::from_utf8(&old.data).ok().and_then(|text| text.trim().parse::<u64>().ok());
        let Some(number) = parsed else { return Ok(Err(NOT_A_NUMBER)) };
        let number = if up { number.wrapping_add(delta) } else { number.saturating_sub(delta) };
        self.put(key, &Item { cas, data: number.to_string().into(), ..old }).map(|()| Ok(number))
    }

    pub(super) fn touch(&self, key: &[u8], expiry: i64) -> Result<Option<Item>> {
        let _lock = self.lock(key);
        let Some(old) = self.get(key)? else { return Ok(None) };
        let item = Item { expires: item::date_of(expiry), ..old };
        if item.expires != old.expires {
            self.put(key, &item)?;
        }
        Ok(Some(item))
    }

    /// Deletes the record of `key` if it is dead.
    pub(super) fn reap(&self, key: &[u8]) -> Result<()> {
        let _lock = self.lock(key);
        if self.get(key)?.is_none() { self.records.delete(key) } else { Ok(()) }
    }

    pub(super) fn is_live(&self, item: &Item) -> bool {
        !item.has_expired() && !self.epoch.is_flushed(item.cas)
    }

    pub(super) fn note_expiry(&self, item: &Item) {
        if item.expires != NEVER && item.expires < self.first_expiry.load(Relaxed) {
            self.first_expiry.fetch_min(item.expires, Relaxed);
        }
    }

    fn live_item(&self, value: Option<Bytes>) -> Option<Item> {
        value.and_then(Item::decode).filter(|item| self.is_live(item))
    }

    fn put(&self, key: &[u8], item: &Item) -> Result<()> {
        self.records.put(key, item.encode()).inspect(|()| self.note_expiry(item))
    }

    fn lock(&self, key: &[u8]) -> MutexGuard<'_, ()> {
        self.locks[xxh3_64(key) as usize % LOCKS].lock()
    }
}
