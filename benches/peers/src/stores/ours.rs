//! nvtier's store, with its defaults.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use nvtier::{Batch, Bytes, Cache, Store};

use super::db::{Db, MEMTABLE, Setup};
use crate::workload::linkbench::{Change, Engine, Pair};

#[derive(Clone)]
pub struct Ours {
    store: Store,
    cache: Cache,
    taken_reads: Arc<AtomicU64>,
}

impl Db for Ours {
    const NAME: &str = "nvtier";
    const DIR: &str = "nvtier";

    fn open(Setup { dir, dram, nvm, prefix }: Setup<'_>) -> Result<Self> {
        let open = |cache: &Cache| {
            Store::builder().cache(cache).memtable(MEMTABLE).prefix_filter(prefix).open(dir)
        };
        // What the tables pin lies outside our DRAM tier, and inside RocksDB's.
        let probe = Cache::builder().dram(0).open()?;
        let pinned = open(&probe).map(|_store| probe.stats().pinned_bytes)?;
        let mut options =
            Cache::builder().dram(dram.checked_sub(pinned).context("the tables pin all the DRAM")?);
        if let Some((path, bytes)) = nvm {
            options = options.nvm(path, bytes);
        }
        let cache = options.open()?;
        let (store, fallbacks) = (open(&cache)?, cache.stats().fallbacks);
        ensure!(fallbacks.is_empty(), "the medium is not the same on both sides: {fallbacks:?}");
        Ok(Self { store, cache, taken_reads: Arc::default() })
    }

    fn settle(&self) -> Result<()> {
        self.store.flush()?;
        Ok(self.store.settle()?)
    }

    fn compact(&self) -> Result<()> {
        Ok(self.store.compact()?)
    }

    fn peek<T>(&self, key: &[u8], look: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        Ok(self.store.get(key)?.map(|value| look(&value)))
    }

    fn take_flash_reads(&self) -> u64 {
        let reads = self.cache.stats().flash_reads;
        reads.saturating_sub(self.taken_reads.fetch_max(reads, Relaxed))
    }
}

impl Engine for Ours {
    type Bytes = Bytes;
    type Error = nvtier::Error;

    fn get(&self, key: &[u8]) -> nvtier::Result<Option<Bytes>> {
        self.store.get(key)
    }

    fn get_many(&self, keys: &[Vec<u8>]) -> nvtier::Result<Vec<Option<Bytes>>> {
        self.store.get_many(keys)
    }

    fn scan(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        self.store.range(keys)
    }

    fn scan_back(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        self.store.range(keys).rev()
    }

    fn write(&self, changes: &[Change]) -> nvtier::Result<()> {
        let mut batch = Batch::new();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            };
        }
        self.store.write(&batch)
    }
}
