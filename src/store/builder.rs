//! Options, and opening.

use std::path::Path;
use std::sync::Arc;

use super::Store;
use super::config::Config;
use super::directory::Directory;
use super::recovery::recover;
use crate::device::{Disk, Volume};
use crate::{Cache, Error, Result, TableOptions};

/// Opens a [`Store`]. Any option may differ from one opening to the next.
///
/// ```
/// use nvtier::{Cache, Store};
///
/// # let dir = tempfile::tempdir()?;
/// let cache = Cache::builder().dram(16 << 20).open()?;
/// let orders = Store::builder().cache(&cache).sync(true).open(dir.path().join("orders"))?;
/// let clicks = Store::builder().cache(&cache).open(dir.path().join("clicks"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct StoreBuilder {
    config: Config,
    cache: Option<Cache>,
    create: bool,
}

impl Default for StoreBuilder {
    fn default() -> Self {
        let tables = TableOptions::default();
        let config = Config { memtable_bytes: 8 << 20, tables, prefix_len: None, sync: false };
        Self { config, cache: None, create: true }
    }
}

impl StoreBuilder {
    /// The cache to read through, which stores may share. By default a store makes its own.
    pub fn cache(mut self, cache: &Cache) -> Self {
        self.cache = Some(cache.clone());
        self
    }

    /// The memory of a memtable, of which a store has two: 4 KiB to 4 GiB, by default 8 MiB. Tables
    /// and levels are sized to suit.
    pub fn memtable(mut self, bytes: u64) -> Self {
        self.config.memtable_bytes = bytes;
        self
    }

    /// The layout of new tables.
    pub fn tables(mut self, options: TableOptions) -> Self {
        self.config.tables = options;
        self
    }

    /// Also filters on the first `len` bytes of each key. A scan whose bounds share that many then
    /// skips the runs that have nothing for it. Off by default, and with 0.
    pub fn prefix_filter(mut self, len: usize) -> Self {
        self.config.prefix_len = (len > 0).then_some(len);
        self
    }

    /// Whether each write survives a power cut, as if followed by [`Store::sync`]. Off by default.
    pub fn sync(mut self, sync: bool) -> Self {
        self.config.sync = sync;
        self
    }

    /// Whether a missing or empty directory becomes a new store. On by default.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Opens the store in `dir`, and recovers what its last owner wrote. If the disk has no room
    /// for that, the store opens for reading only.
    ///
    /// # Errors
    ///
    /// [`InUse`](crate::ErrorKind::InUse) if it is open already, [`Foreign`](crate::ErrorKind::Foreign)
    /// if `dir` holds something else, and [`Corrupt`](crate::ErrorKind::Corrupt), with the file's name,
    /// if it is damaged.
    pub fn open(self, dir: impl AsRef<Path>) -> Result<Store> {
        self.open_on(Arc::new(Disk), dir)
    }

    pub(crate) fn open_on(self, volume: Arc<dyn Volume>, dir: impl AsRef<Path>) -> Result<Store> {
        let Self { config, cache, create } = self;
        let bytes = config.memtable_bytes;
        if !(4 << 10..=4 << 30).contains(&bytes) {
            return Err(Error::invalid(format!(
                "a memtable of {bytes} bytes is out of range: use 4 KiB to 4 GiB"
            )));
        }
        if dir.as_ref().as_os_str().is_empty() {
            return Err(Error::invalid("a store's directory needs a name"));
        }
        config.tables.check()?;
        let cache = cache.map_or_else(|| Cache::builder().open(), Ok)?;
        let (directory, manifest) = Directory::claim(volume, dir.as_ref(), cache, create)?;
        Store::start(recover(directory, manifest, config)?)
    }
}
