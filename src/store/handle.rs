//! The handle through which users read and write a store.

use std::fmt;
use std::ops::RangeBounds;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;

use super::batch::Batch;
use super::engine::Engine;
use super::ingest::Ingestion;
use super::scan::StoreScan;
use super::snapshot::Snapshot;
use super::stats::StoreStats;
use crate::span::Span;
use crate::{Error, ErrorKind, Result};

/// An ordered key-value store in a directory, read through a [`Cache`](crate::Cache).
///
/// A write that has returned survives `kill -9`, and after [`sync`](Self::sync) a power cut. Clones
/// are cheap and share the store, across threads too. Dropping the last one syncs the log, stops the
/// background threads and unlocks the directory.
///
/// ```
/// use nvtier::{Cache, Store};
///
/// # let dir = tempfile::tempdir()?;
/// let cache = Cache::builder().dram(16 << 20).open()?;
/// let store = Store::open(&dir, &cache)?;
///
/// store.put("fruit/apple", "red")?;
/// store.put("fruit/lime", "green")?;
/// store.delete("fruit/apple")?;
///
/// assert_eq!(store.get("fruit/lime")?.unwrap(), "green");
/// let (last_key, _) = store.prefix("fruit/").next_back().unwrap()?;
/// assert_eq!(last_key, "fruit/lime");
/// assert_eq!(store.range("a".."g").count(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// Once a file cannot be written or synced, every write fails with that cause until the store is
/// reopened. Reads go on. A write that failed may or may not be there after reopening.
#[derive(Clone)]
pub struct Store {
    open: Arc<Open>,
}

/// Closes the store when it is dropped. The background threads hold only the engine.
struct Open {
    engine: Arc<Engine>,
    threads: Vec<JoinHandle<()>>,
}

impl Store {
    /// Sets `key`, of at most 64 KiB, to `value`.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let mut batch = Batch::new();
        batch.put(key, value);
        self.write(&batch)
    }

    /// Removes `key`, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let mut batch = Batch::new();
        batch.delete(key);
        self.write(&batch)
    }

    /// Makes all the changes of `batch`, of at most 256 MiB, at once. It waits if flushes or
    /// compactions have fallen behind.
    pub fn write(&self, batch: &Batch) -> Result<()> {
        if batch.is_empty() { Ok(()) } else { self.engine().write(batch.record()?) }
    }

    /// Makes the writes that have returned survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.engine().sync()
    }

    /// The value of `key`. One that comes from a table is a share of the cached block, not a copy.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let view = self.engine().view.load();
        view.get(key.as_ref(), view.active.watermark())
    }

    /// The values that `keys` have at one moment, in the same order. The blocks that are missing from
    /// each table are read as a batch.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        self.snapshot().get_many(keys)
    }

    /// [`Store::get`] as a future, for any executor. It is ready at once if DRAM has the answer, and
    /// otherwise reads as [`Table::get_async`](crate::Table::get_async) does.
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.snapshot().get_async(key).await
    }

    /// [`Store::get_many`] as a future, like [`Store::get_async`].
    pub async fn get_many_async(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        self.snapshot().get_many_async(keys).await
    }

    /// All the pairs, in the order of their keys as bytes.
    pub fn iter(&self) -> StoreScan {
        self.snapshot().scan(Span::default())
    }

    /// The pairs within `bounds`. A range that ends before it starts is empty.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> StoreScan {
        self.snapshot().scan(Span::of(bounds))
    }

    /// The pairs whose keys start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> StoreScan {
        self.snapshot().scan(Span::prefixed(prefix.as_ref()))
    }

    /// The store as it is now, for reads that must agree with each other.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.engine().view.load_full())
    }

    /// Copies in the pairs of SST files and of RocksDB directories, durably and all at once. They are
    /// newer than all that the store holds, and so are their deletions. The inputs stay as they are.
    ///
    /// Among the inputs, the version of a key with the highest sequence number wins. Of equal ones,
    /// the one from the later path does. What the result may lack is logged as a warning.
    ///
    /// # Errors
    ///
    /// Those of [`Ingestion::open`], and [`Unsupported`](ErrorKind::Unsupported) if the newest version
    /// of a key is one that a [`Table`](crate::Table) cannot read. Then nothing is taken in.
    pub fn ingest(&self, paths: &[impl AsRef<Path>]) -> Result<()> {
        let directory = &self.engine().factory.directory;
        let ingestion = Ingestion::open_on(&directory.volume, &directory.cache, paths, None)?;
        self.ingest_from(&ingestion)?;
        ingestion.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(())
    }

    /// [`Store::ingest`] for inputs that are open already, such as one column family of a database.
    /// It leaves their [warnings](Ingestion::warnings) to the caller.
    pub fn ingest_from(&self, ingestion: &Ingestion) -> Result<()> {
        self.engine().ingest(ingestion)
    }

    /// Writes the memtable to tables, and waits for that.
    pub fn flush(&self) -> Result<()> {
        self.engine().flush()
    }

    /// Waits until no flush or compaction is due.
    pub fn settle(&self) -> Result<()> {
        self.engine().settle()
    }

    /// Rewrites everything into one run, without deleted and replaced pairs, and waits for that. It
    /// needs room for a second copy of the store.
    pub fn compact(&self) -> Result<()> {
        self.engine().compact()
    }

    /// Sizes, and the work of flushes and compactions so far.
    pub fn stats(&self) -> StoreStats {
        self.engine().stats()
    }

    pub(super) fn start(engine: Engine) -> Result<Self> {
        let mut open = Open { engine: Arc::new(engine), threads: Vec::new() };
        if open.engine.check_unfailed().is_ok() {
            open.spawn("nvtier-flush", Engine::run_flushes)?;
            open.spawn("nvtier-compact", Engine::run_compactions)?;
            // Each recovery adds a run, and a short-lived owner would never wait for its compaction.
            // Should that fail, the store can still be read.
            let _ = open.engine.wait_for_room();
        }
        Ok(Self { open: Arc::new(open) })
    }

    #[inline]
    pub(super) fn engine(&self) -> &Engine {
        &self.open.engine
    }
}

impl Open {
    fn spawn(&mut self, name: &'static str, work: fn(&Engine) -> Result<()>) -> Result<()> {
        let engine = self.engine.clone();
        let spawned = thread::Builder::new().name(name.into()).spawn(move || {
            // Writers must hear of a panic too, or they would wait for this thread for ever.
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&engine)));
            let panicked =
                |_| Err(Error::new(ErrorKind::Io, format!("the thread {name} panicked")));
            let _ = engine.fail_on_error(outcome.unwrap_or_else(panicked));
        });
        let dir = &self.engine.factory.directory.path;
        self.threads.push(spawned.map_err(|cause| Error::io(dir, "start a thread", cause))?);
        Ok(())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.engine.stop();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        self.engine.delete_obsolete_tables();
        if let Err(error) = self.engine.close_log() {
            tracing::warn!(%error, "the store closes without syncing its log");
        }
    }
}

impl IntoIterator for &Store {
    type Item = Result<(Bytes, Bytes)>;
    type IntoIter = StoreScan;

    fn into_iter(self) -> StoreScan {
        self.iter()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dir = &self.engine().factory.directory.path;
        f.debug_struct("Store").field("dir", dir).finish_non_exhaustive()
    }
}
