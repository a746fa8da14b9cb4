//! foyer, with its defaults but for direct I/O, a weigher, and writing each block as it is inserted.

use std::ops::Range;
use std::path::Path;
use std::thread;

use anyhow::Result;
use foyer::{
    BlockEngineConfig, CacheBuilder, DeviceBuilder, EvictionConfig, FsDeviceBuilder, HybridCache,
    HybridCachePolicy, IoEngineConfig, LruConfig, PsyncIoEngineConfig, S3FifoConfig, SieveConfig,
    UringIoEngineConfig,
};
use nvtier::Bytes;
use tokio::runtime::Runtime;

use super::hybrid::{
    BLOCKS, Hybrid, LARGE_DRAM, PAGE, PAUSE, SMALL_DRAM, WRITE_BUFFER, block, is_block, names,
};
use super::tasks::{self, Tally};

/// As many as nvtier has in [`LARGE_DRAM`]. The default, 8, makes threads wait for each other.
const SHARDS: usize = 64;

struct Foyer {
    cache: HybridCache<u64, Bytes>,
    runtime: Runtime,
}

pub fn open_psync(dir: &Path, bytes: u64) -> Result<Box<dyn Hybrid>> {
    open(dir, bytes, Box::new(PsyncIoEngineConfig::new()))
}

pub fn open_uring(dir: &Path, bytes: u64) -> Result<Box<dyn Hybrid>> {
    open(dir, bytes, Box::new(UringIoEngineConfig::new()))
}

fn open(dir: &Path, bytes: u64, io: Box<dyn IoEngineConfig>) -> Result<Box<dyn Hybrid>> {
    let device =
        FsDeviceBuilder::new(dir).with_capacity(bytes as usize).with_direct(true).build()?;
    let builder = HybridCache::builder()
        .with_policy(HybridCachePolicy::WriteOnInsertion)
        .memory(SMALL_DRAM as usize)
        .with_weighter(weigh)
        .storage()
        .with_io_engine_config(io)
        .with_engine_config(BlockEngineConfig::new(device));
    let runtime = Runtime::new()?;
    Ok(Box::new(Foyer { cache: runtime.block_on(builder.build())?, runtime }))
}

/// Its default, and the two whose hits take no exclusive lock.
pub fn evictions() -> [(&'static str, EvictionConfig); 3] {
    [
        ("foyer, LRU", LruConfig::default().into()),
        ("foyer, S3-FIFO", S3FifoConfig::default().into()),
        ("foyer, SIEVE", SieveConfig.into()),
    ]
}

pub fn memory(eviction: EvictionConfig) -> impl Fn(u64) -> Option<usize> {
    let builder = CacheBuilder::new(LARGE_DRAM as usize).with_shards(SHARDS).with_weighter(weigh);
    let cache: foyer::Cache<u64, Bytes> = builder.with_eviction_config(eviction).build();
    (0..BLOCKS).for_each(|id| drop(cache.insert(id, block(id))));
    move |id| cache.get(&id).map(|entry| entry.value().len())
}

pub fn typed_memory(eviction: EvictionConfig) -> impl Fn(u64) -> Option<usize> {
    let builder = CacheBuilder::new(LARGE_DRAM as usize).with_shards(SHARDS).with_weighter(weigh);
    let cache: foyer::Cache<String, Bytes> = builder.with_eviction_config(eviction).build();
    let names = names();
    (0..BLOCKS).zip(&names).for_each(|(id, name)| drop(cache.insert(name.clone(), block(id))));
    move |id| cache.get(names[id as usize].as_str()).map(|entry| entry.value().len())
}

fn weigh<K>(_: &K, block: &Bytes) -> usize {
    block.len()
}

impl Hybrid for Foyer {
    fn fill(&self, ids: Range<u64>) -> Result<()> {
        let written = || self.cache.statistics().disk_write_bytes() as u64;
        // What is written includes indexes, so the count starts afresh before they add up.
        for start in ids.clone().step_by(1 << 14) {
            let before = written();
            for id in start..ids.end.min(start + (1 << 14)) {
                self.cache.insert(id, block(id));
                let inserted = before + (id - start) * PAGE;
                while id.is_multiple_of(256) && inserted > written() + WRITE_BUFFER / 2 {
                    thread::sleep(PAUSE);
                }
            }
            self.runtime.block_on(self.cache.storage().wait());
        }
        Ok(())
    }

    /// In a task, as a call from outside the runtime would cost it a further wake-up.
    fn get_each(&self, ids: Vec<u64>) -> Result<u64> {
        let cache = self.cache.clone();
        self.runtime.block_on(self.runtime.spawn(async move {
            let mut found = 0;
            for id in ids {
                found +=
                    u64::from(cache.get(&id).await?.is_some_and(|it| is_block(id, it.value())));
            }
            Ok(found)
        }))?
    }

    fn get_in_tasks(&self, lists: Vec<Vec<u64>>) -> Result<Tally> {
        let cache = self.cache.clone();
        tasks::run(&self.runtime, lists, move |id| {
            let get = cache.get(&id);
            async move { Ok(get.await?.is_some_and(|it| is_block(id, it.value()))) }
        })
    }

    fn nvm_hits(&self) -> u64 {
        self.cache.statistics().disk_read_ios() as u64
    }

    fn in_service(self: Box<Self>, _: u64) -> Result<Box<dyn Hybrid>> {
        Ok(self)
    }
}
