//! What all connections share of the items, and the steps that commands are made of.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use nvtier::Result;
use parking_lot::{Condvar, Mutex};
use xxhash_rust::xxh3::xxh3_64;

use super::backend::Backend;
use super::epoch::Epoch;
use super::expiries::Expiries;
use crate::serve::counters::{Counters, Event};
use crate::serve::item::{Item, NEVER};

/// So many that a command that reads from a device under one is rarely in another's way.
const LOCKS: usize = 1 << 14;
/// The most that a key and the headers add to a value.
const ENTRY_OVERHEAD: usize = 512;

pub(in crate::serve) struct Items {
    pub backend: Backend,
    pub max_value_bytes: usize,
    pub counters: Counters,
    pub(super) epoch: Epoch,
    /// Only a record store has use for these three.
    pub(super) expiries: Mutex<Expiries>,
    /// The first live number when the last whole sweep began.
    pub(super) swept_from: AtomicU64,
    pub(super) is_reclaiming: AtomicBool,
    pub(super) calls: (Mutex<Calls>, Condvar),
    /// Each makes the changes of its keys take turns.
    locks: Box<[tokio::sync::Mutex<()>]>,
}

/// What the thread that does the upkeep has been asked for.
#[derive(Default)]
pub(super) struct Calls {
    pub hurry: bool,
    pub stop: bool,
}

impl Items {
    pub(in crate::serve) fn open(
        backend: Backend,
        max_value_bytes: usize,
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            epoch: Epoch::open(&backend)?,
            backend,
            max_value_bytes,
            counters: Counters::default(),
            expiries: Mutex::default(),
            swept_from: AtomicU64::default(),
            is_reclaiming: AtomicBool::default(),
            calls: Default::default(),
            locks: (0..LOCKS).map(|_| tokio::sync::Mutex::new(())).collect(),
        }))
    }

    /// About how much memory a read of `key` takes.
    pub(in crate::serve) fn read_bytes(&self, key: &[u8]) -> usize {
        self.backend.read_bytes(key, self.max_value_bytes + ENTRY_OVERHEAD)
    }

    /// The items that are live at `now`. The reads are in flight together.
    pub(in crate::serve) async fn read_many(
        &self,
        keys: &[&[u8]],
        now: u32,
    ) -> Result<Vec<Option<Item>>> {
        let live = |value: Option<Bytes>| {
            let item = Item::decode(value?)?;
            let death = self.death(&item, now).inspect(|&event| self.counters.count(event));
            death.is_none().then_some(item)
        };
        Ok(self.backend.read_many(keys).await?.into_iter().map(live).collect())
    }

    pub(super) async fn read(&self, key: &[u8], now: u32) -> Result<Option<Item>> {
        Ok(self.read_many(&[key], now).await?.pop().flatten())
    }

    /// For a command that holds the key's lock, and would change its item. A cache can miss an item and
    /// find it later, as while it recovers. The client has by then been told that there was nothing to
    /// change, so a miss is made final.
    pub(super) async fn read_to_change(&self, key: &[u8], now: u32) -> Result<Option<Item>> {
        let item = self.read(key, now).await?;
        if item.is_none() && self.backend.is_cache() {
            self.backend.remove(key).await?;
        }
        Ok(item)
    }

    /// The data that `key` had under the number `cas`, if they are still there, live or not.
    pub(in crate::serve) async fn read_again(&self, key: &[u8], cas: u64) -> Option<Bytes> {
        let item = Item::decode(self.backend.read_many(&[key]).await.ok()?.pop()??)?;
        (item.cas == cas).then_some(item.data)
    }

    pub(super) async fn put(&self, key: &Bytes, item: &Item) -> Result<()> {
        self.backend.put(key, item).await.map(|()| self.note_expiry(key, item))
    }

    pub(super) fn note_expiry(&self, key: &[u8], item: &Item) {
        if item.expires != NEVER && self.backend.records().is_some() {
            self.expiries.lock().note(key, item.expires);
        }
    }

    /// What has ended the item's life, if anything has.
    pub(super) fn death(&self, item: &Item, now: u32) -> Option<Event> {
        let flushed = self.epoch.is_flushed(item.cas, now).then_some(Event::GetFlushed);
        flushed.or(item.has_expired(now).then_some(Event::GetExpired))
    }

    pub(super) fn lock_of(&self, key: &[u8]) -> &tokio::sync::Mutex<()> {
        &self.locks[xxh3_64(key) as usize % LOCKS]
    }
}
