//! The sizes, and how each side's database and cache are opened.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use foyer::{
    BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCacheBuilder, HybridCachePolicy,
    PsyncIoEngineConfig,
};
use nvtier_slatedb::SlateCache;
use serde::{Deserialize, Serialize};
use slatedb::config::{CompactionWorkerOptions, CompactorOptions, ObjectStoreCacheOptions};
use slatedb::db_cache::foyer::{FoyerCache, FoyerCacheOptions};
use slatedb::db_cache::foyer_hybrid::FoyerHybridCache;
use slatedb::db_cache::{CachedEntry, DbCache};
use slatedb::object_store::ObjectStore;
use slatedb::{Db, Settings};

use crate::workload::ROW_OVERHEAD_BYTES;

/// A cache under test.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Side {
    /// `SlateCache`, with its default policies.
    Nvtier,
    /// SlateDB's `FoyerHybridCache`, which by default writes what DRAM evicts.
    Foyer,
    /// The same, writing each entry as it arrives.
    FoyerOnInsert,
    /// SlateDB's cache of objects in files, under its block cache in DRAM.
    Disk,
    /// The same, also keeping the tables that flushes and compactions write.
    DiskOnWrite,
}

/// One side's run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// The cache.
    pub side: Side,
    /// Where the cache's files lie. Its last part also names the database.
    pub dir: PathBuf,
    /// The cache's DRAM.
    pub dram_bytes: u64,
    /// The cache's share of the device. The data is four times as large.
    pub device_bytes: u64,
    /// The unit in which [`Side::Disk`] fetches and stores.
    pub part_bytes: usize,
    /// The length of each value, 4 at least.
    pub value_bytes: usize,
    /// The operations of one turn.
    pub turn_operations: u64,
    /// The share of operations that are puts.
    pub put_share: f64,
    /// The operations that are under way at once.
    pub tasks: usize,
}

impl Setup {
    pub(crate) fn keys(&self) -> u32 {
        (4 * self.device_bytes / (self.value_bytes + ROW_OVERHEAD_BYTES) as u64) as u32
    }

    pub(crate) fn db_path(&self) -> String {
        self.dir.file_name().unwrap_or_default().to_string_lossy().into()
    }

    /// SlateDB's defaults, with its sizes and its patience scaled down to the data.
    pub(crate) fn settings(&self) -> Settings {
        let poll_interval = Duration::from_millis(500);
        let worker = CompactionWorkerOptions {
            compactions_poll_interval: poll_interval,
            max_sst_size: self.device_bytes as usize / 4,
            ..Default::default()
        };
        let compactor =
            CompactorOptions { poll_interval, worker: Some(worker), ..Default::default() };
        Settings {
            l0_sst_size_bytes: self.device_bytes as usize / 64,
            l0_max_ssts: 16,
            l0_max_ssts_per_key: 16,
            compactor_options: Some(compactor),
            ..Default::default()
        }
    }

    pub(crate) async fn open(&self, objects: Arc<dyn ObjectStore>) -> Result<Db> {
        let (mut settings, path) = (self.settings(), self.dir.join("cache"));
        let cache: Arc<dyn DbCache> = match self.side {
            Side::Nvtier => {
                let builder = SlateCache::builder().dram(self.dram_bytes);
                Arc::new(SlateCache::open(builder.nvm(path, self.device_bytes)).await?)
            }
            Side::Foyer => self.foyer(path, HybridCachePolicy::WriteOnEviction).await?,
            Side::FoyerOnInsert => self.foyer(path, HybridCachePolicy::WriteOnInsertion).await?,
            Side::Disk | Side::DiskOnWrite => {
                settings.object_store_cache_options = ObjectStoreCacheOptions {
                    root_folder: Some(path),
                    max_cache_size_bytes: Some(self.device_bytes as usize),
                    part_size_bytes: self.part_bytes,
                    cache_on_flush: self.side == Side::DiskOnWrite,
                    cache_on_compaction: self.side == Side::DiskOnWrite,
                    ..Default::default()
                };
                let options = FoyerCacheOptions { max_capacity: self.dram_bytes, shards: 1 };
                Arc::new(FoyerCache::new_with_opts(options))
            }
        };
        let builder = Db::builder(self.db_path(), objects).with_settings(settings);
        Ok(builder.with_db_cache(cache, 1).build().await?)
    }

    /// It has one shard, as nvtier has at this size. Its default blocks of 16 MiB would be most of the device.
    async fn foyer(&self, dir: PathBuf, policy: HybridCachePolicy) -> Result<Arc<dyn DbCache>> {
        let device = FsDeviceBuilder::new(dir).with_capacity(self.device_bytes as usize);
        let engine = BlockEngineConfig::new(device.with_direct(true).build()?)
            .with_block_size(self.device_bytes as usize / 64);
        let cache = HybridCacheBuilder::new()
            .with_policy(policy)
            .memory(self.dram_bytes as usize)
            .with_shards(1)
            .with_weighter(|_, entry: &CachedEntry| entry.size())
            .storage()
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(engine);
        Ok(Arc::new(FoyerHybridCache::new_with_cache(cache.build().await?)))
    }
}
