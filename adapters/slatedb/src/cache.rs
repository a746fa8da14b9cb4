//! SlateDB's cache interface.

use async_trait::async_trait;
use nvtier::{Admission, Cache, CacheBuilder, EntryOptions, Serde, TypedCache};
use slatedb::Error;
use slatedb::db_cache::{CacheFetch, CacheLoader, CacheLookup, CachedEntry, CachedKey, DbCache};

use crate::entry::Entry;

/// A table's index is one entry, of several MiB for a table of the default size.
const MIN_SHARD_BYTES: u64 = 32 << 20;

/// A [`DbCache`] that holds entries decoded in DRAM, and encoded on NVM.
///
/// Databases may share it, each with a `db_cache_id` of its own. Clones are cheap, and are the same cache.
///
/// ```
/// use std::sync::Arc;
/// use nvtier_slatedb::SlateCache;
/// use slatedb::{Db, object_store::memory::InMemory};
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = SlateCache::open(SlateCache::builder().nvm(path, 64 << 20)).await?;
/// let builder = Db::builder("orders", Arc::new(InMemory::new()));
/// let db = builder.with_db_cache(Arc::new(cache.clone()), 1).build().await?;
/// db.put("key", "value").await?;
/// db.close().await?;
/// assert!(cache.cache().stats().dram_entries > 0);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct SlateCache {
    entries: TypedCache<Serde<CachedKey>, Entry>,
}

impl SlateCache {
    /// A builder with the policies that suit SlateDB. Give it the sizes, and pass it to [`open`](Self::open).
    ///
    /// Compactions keep moving the hot rows into new blocks, and SlateDB does not tell the cache which
    /// blocks they have replaced. So blocks are judged by their latest use, with [`Admission::SimLru`],
    /// and those of a flushed memtable are [admitted at once](CacheBuilder::admit_on_write).
    pub fn builder() -> CacheBuilder {
        Cache::builder().admission(Admission::SimLru).admit_on_write(true)
    }

    /// Opens the cache that `builder` describes, with [shards](CacheBuilder::min_dram_shard) that are
    /// large enough for SlateDB's indexes. Start from [`SlateCache::builder`].
    ///
    /// # Errors
    ///
    /// As for [`CacheBuilder::open`].
    pub async fn open(builder: CacheBuilder) -> nvtier::Result<Self> {
        let cache = builder.min_dram_shard(MIN_SHARD_BYTES).open_async().await?;
        // A key names a place in a finished table. SlateDB inserts a filter again whenever it has come
        // from NVM, which would write it again if the key were mutable.
        Ok(Self { entries: cache.typed("slatedb.1")?.immutable() })
    }

    /// The cache underneath, to [watch](Cache::stats) or [resize](Cache::resize_dram) it, or to give
    /// it other users.
    pub fn cache(&self) -> &Cache {
        self.entries.cache()
    }

    async fn get(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        Ok(self.entries.get_async(&Serde(key.clone())).await.map(|entry| entry.0))
    }

    async fn fetch(
        &self,
        key: CachedKey,
        loader: CacheLoader,
        options: EntryOptions,
    ) -> Result<CacheFetch, Error> {
        let mut lookup = CacheLookup::Hit;
        let load = || {
            lookup = CacheLookup::Miss;
            async move { Ok::<_, Error>((Entry(loader().await?), options)) }
        };
        let Entry(entry) = self.entries.get_or_load_with_async(&Serde(key), load).await?;
        Ok(CacheFetch { entry, lookup })
    }

    /// Every read of a table needs its metadata, so that need not prove itself to the admission rule.
    async fn fetch_metadata(
        &self,
        key: CachedKey,
        loader: CacheLoader,
    ) -> Result<CacheFetch, Error> {
        self.fetch(key, loader, EntryOptions::default().admit()).await
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl DbCache for SlateCache {
    async fn get_block(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        self.get(key).await
    }

    async fn get_index(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        self.get(key).await
    }

    async fn get_filter(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        self.get(key).await
    }

    async fn get_stats(&self, key: &CachedKey) -> Result<Option<CachedEntry>, Error> {
        self.get(key).await
    }

    async fn fetch_block(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch, Error> {
        self.fetch(key, loader, EntryOptions::default()).await
    }

    async fn fetch_index(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch, Error> {
        self.fetch_metadata(key, loader).await
    }

    async fn fetch_filter(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch, Error> {
        self.fetch_metadata(key, loader).await
    }

    async fn fetch_stats(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch, Error> {
        self.fetch_metadata(key, loader).await
    }

    async fn insert(&self, key: CachedKey, value: CachedEntry) {
        if let Err(error) = self.entries.insert_async(Serde(key), Entry(value)).await {
            tracing::warn!(%error, "an entry of SlateDB's was not cached");
        }
    }

    async fn remove(&self, key: &CachedKey) {
        // It never fails for an immutable key.
        drop(self.entries.remove_async(&Serde(key.clone())).await);
    }

    /// Those of the tier that has more, as most of DRAM's are on NVM too.
    fn entry_count(&self) -> u64 {
        let stats = self.cache().stats();
        stats.nvm.map_or(0, |nvm| nvm.entries).max(stats.dram_entries)
    }

    /// Makes all that NVM has admitted durable. The entries in DRAM stay there.
    async fn flush_to_disk(&self) -> Result<(), Error> {
        self.cache().flush_async().await.map_err(|error| {
            Error::unavailable("nvtier could not flush its cache".into()).with_source(error.into())
        })
    }

    /// Flushes the entries of every database.
    async fn flush_scope(&self, _: u64) -> Result<(), Error> {
        self.flush_to_disk().await
    }

    /// Flushes the cache. Its devices are given up when the last clone is dropped.
    async fn close(&self) -> Result<(), Error> {
        self.flush_to_disk().await
    }
}
