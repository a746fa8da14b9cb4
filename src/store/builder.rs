//! Options, and opening.

use std::path::Path;
use std::sync::Arc;

use super::config::Config;
use super::directory::Directory;
use super::handle::Store;
use super::recovery::{recover, recover_read_only};
use super::repair::{Repair, repair};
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
    read_only: bool,
}

impl Store {
    /// Starts from the defaults: memtables of 8 MiB, MyNVM's tables, and no sync.
    pub fn builder() -> StoreBuilder {
        StoreBuilder::default()
    }

    /// Opens or creates the store in `dir` with the defaults. See [`StoreBuilder::open`].
    pub fn open(dir: impl AsRef<Path>, cache: &Cache) -> Result<Self> {
        Self::builder().cache(cache).open(dir)
    }
}

impl Default for StoreBuilder {
    fn default() -> Self {
        let tables = TableOptions::default();
        let config = Config { memtable_bytes: 8 << 20, tables, prefix_len: None, sync: false };
        Self { config, cache: None, create: true, read_only: false }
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

    /// Whether to open an existing store without writing anything, as on read-only media. Every
    /// write then fails. Any number of such readers may have the store open, but no writer beside
    /// them. Off by default.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Opens the store in `dir`, and recovers what its last owner wrote. If the disk has no room
    /// for that, the store opens for reading only.
    ///
    /// # Errors
    ///
    /// [`InUse`](crate::ErrorKind::InUse) if it is open already, [`Foreign`](crate::ErrorKind::Foreign)
    /// if `dir` holds something else, and [`Corrupt`](crate::ErrorKind::Corrupt), with the file's name,
    /// if that is damaged or if the manifest or a log is missing: see [`Self::repair`].
    pub fn open(self, dir: impl AsRef<Path>) -> Result<Store> {
        self.open_on(Arc::new(Disk), dir)
    }

    /// Rebuilds a store that has lost its manifest or has other files missing or damaged, from what
    /// its tables and logs hold. This reads all of them, and deletes none. A sound store is left as
    /// it is.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// use nvtier::Store;
    ///
    /// Store::builder().open(&dir)?.put("light", "green")?;
    /// std::fs::remove_file(dir.path().join("MANIFEST"))?;
    ///
    /// let repair = Store::builder().repair(&dir)?;
    /// repair.warnings.iter().for_each(|warning| eprintln!("{warning}"));
    /// assert_eq!(Store::builder().open(&dir)?.get("light")?.unwrap(), "green");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn repair(self, dir: impl AsRef<Path>) -> Result<Repair> {
        self.repair_on(Arc::new(Disk), dir.as_ref())
    }

    pub(crate) fn open_on(self, volume: Arc<dyn Volume>, dir: impl AsRef<Path>) -> Result<Store> {
        let (dir, cache) = (dir.as_ref(), self.prepare(dir.as_ref())?);
        Store::start(if self.read_only {
            let (directory, manifest) = Directory::share(volume, dir, cache)?;
            recover_read_only(directory, manifest, self.config)?
        } else {
            let (directory, manifest) = Directory::claim(volume, dir, cache, self.create)?;
            recover(directory, manifest, self.config)?
        })
    }

    pub(super) fn repair_on(self, volume: Arc<dyn Volume>, dir: &Path) -> Result<Repair> {
        if self.read_only {
            return Err(Error::invalid("a repair has to write: turn `read_only` off").in_file(dir));
        }
        repair(volume, dir, self.prepare(dir)?, self.config)
    }

    /// Checks the options, and returns the cache to use.
    fn prepare(&self, dir: &Path) -> Result<Cache> {
        let bytes = self.config.memtable_bytes;
        if !(4 << 10..=4 << 30).contains(&bytes) {
            return Err(Error::invalid(format!(
                "a memtable of {bytes} bytes is out of range: use 4 KiB to 4 GiB"
            )));
        }
        if dir.as_os_str().is_empty() {
            return Err(Error::invalid("a store's directory needs a name"));
        }
        self.config.tables.check()?;
        self.cache.clone().map_or_else(|| Cache::builder().open(), Ok)
    }
}
