//! A table: an SST file on flash, read through the cache.
//!
//! ```text
//! get(key) -> filter -> top-level index -> index partition -> data block
//! ```
//!
//! The top levels, the dictionary and the range deletions are pinned while the table is open, as is
//! an index or filter that has no partitions. All other blocks come through the cache. An open table
//! never changes, so reads take no locks of their own.

mod blocks;
mod cursor;
mod dictionaries;
mod file;
mod heat;
mod info;
mod lookup;
mod reader;
mod scan;
#[cfg(test)]
mod tests;
mod verify;
mod writer;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_lite::future::block_on;
use nvtier_sst::key::{MAX_SEQUENCE, Order};
use nvtier_sst::properties::Properties;
use nvtier_sst::range_deletion::RangeDeletions;

pub(crate) use cursor::{Move, Reads, TableCursor};
pub(crate) use dictionaries::Dictionaries;
pub(crate) use heat::{Heat, HotPartitions};
pub use info::TableInfo;
pub(crate) use lookup::Found;
use reader::Reader;
pub(crate) use reader::random_identity;
pub use scan::TableScan;
pub(crate) use scan::share;
pub(crate) use writer::Succession;
pub use writer::{Dictionary, TableOptions, TableWriter};

use crate::cache::Caller;
use crate::device::{Device, Disk, OpenMode, Volume};
use crate::{Cache, Result};

/// An SST file that RocksDB or nvtier wrote, read through a [`Cache`].
///
/// It shows the live pairs: the newest version of each key, unless that is deleted. Clones share the
/// open file, and any number of threads may read at once.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("fruit.sst");
/// # let mut writer = nvtier::TableWriter::create(&path, &Default::default())?;
/// # for (key, value) in [("apple", "red"), ("lime", "green")] { writer.put(key, value)?; }
/// # writer.finish()?;
/// use nvtier::{Cache, Table};
///
/// let cache = Cache::builder().dram(16 << 20).open()?;
/// let table = Table::open(&path, &cache)?;
///
/// assert_eq!(table.get("apple")?.unwrap(), "red");
/// assert_eq!(table.get_many(&["kiwi", "lime"])?, [None, Some("green".into())]);
///
/// let (last_key, _) = table.iter().next_back().unwrap()?;
/// assert_eq!(last_key, "lime");
/// assert_eq!(table.range("a".."k").count(), 1);
///
/// table.verify()?;
/// assert_eq!(table.info()?.entries, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// Damage is [`Corrupt`](crate::ErrorKind::Corrupt), with the file and offset. What cannot be answered
/// from the file alone is [`Unsupported`](crate::ErrorKind::Unsupported): an unknown version or
/// comparator when the table is opened, a merge operand or blob reference when a read meets one.
#[derive(Clone)]
pub struct Table {
    reader: Arc<Reader>,
}

impl Table {
    /// Opens a block-based table of format version 2 to 7, for direct reads where the filesystem
    /// allows them.
    ///
    /// Blocks are cached under the identity in the table's properties, so they outlast a rename or a
    /// reopening. A table that has none starts cold each time.
    pub fn open(path: impl AsRef<Path>, cache: &Cache) -> Result<Self> {
        Self::open_on(&Disk, path.as_ref(), cache)
    }

    /// A second view of the open file, through `cache`, that shows every entry as it is stored.
    ///
    /// A merge operand, a blob reference or a set of wide columns is then the value of its key,
    /// where this view gives an error. Those bytes are not what the database would answer: they
    /// serve to inspect a table, or to measure its reads. The file may have lost its name by now.
    pub fn reopen_raw(&self, cache: &Cache) -> Result<Self> {
        let device = self.reader.file.device.clone();
        let mut reader = Reader::open(device, cache, &Dictionaries::default())?;
        reader.raw = true;
        Ok(Self { reader: Arc::new(reader) })
    }

    /// The value of `key`. It is a share of the cached block, not a copy.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.lookup(key.as_ref(), MAX_SEQUENCE, true).map(Found::into_value)
    }

    /// The values of `keys`, in the same order. Blocks that miss DRAM are read in batches.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        block_on(self.get_many_as(keys, Caller::Thread))
    }

    /// [`Table::get`] as a future, for any executor. It is ready at once if DRAM has the blocks, and
    /// reads NVM and the file as [`Cache::get_async`] does. It may be dropped at any time.
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.lookup_async(key.as_ref(), true).await.map(Found::into_value)
    }

    /// [`Table::get_many`] as a future, like [`Table::get_async`].
    pub async fn get_many_async(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        self.get_many_as(keys, Caller::Task).await
    }

    /// Describes the table. This reads its properties and index, but no data block.
    pub fn info(&self) -> Result<TableInfo> {
        self.reader.info()
    }

    /// Reads the whole file, past the cache, and checks every checksum, the order of the keys, that
    /// the filter and index lead to each of them, and the counts in the properties.
    pub fn verify(&self) -> Result<()> {
        verify::verify(&self.reader)
    }

    async fn get_many_as(
        &self,
        keys: &[impl AsRef<[u8]>],
        caller: Caller,
    ) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
        let found = self.lookup_many(&keys, MAX_SEQUENCE, caller).await?;
        Ok(found.into_iter().map(Found::into_value).collect())
    }
}

/// The view below the live pairs, for a store that stacks tables.
impl Table {
    pub(crate) fn open_on(volume: &dyn Volume, path: &Path, cache: &Cache) -> Result<Self> {
        Self::open_among(volume.open(path, OpenMode::Read)?, cache, &Dictionaries::default())
    }

    /// Opens one of many tables, which pin a dictionary that they have in common only once.
    pub(crate) fn open_among(
        device: Arc<dyn Device>,
        cache: &Cache,
        dictionaries: &Dictionaries,
    ) -> Result<Self> {
        Ok(Self { reader: Arc::new(Reader::open(device, cache, dictionaries)?) })
    }

    /// What the table says of `key`, leaving out what was written after `snapshot`. The filter can be
    /// left out, as it only costs a block if the key is there.
    pub(crate) fn lookup(&self, key: &[u8], snapshot: u64, filtered: bool) -> Result<Found> {
        self.reader.lookup(key, snapshot, filtered)
    }

    pub(crate) async fn lookup_async(&self, key: &[u8], filtered: bool) -> Result<Found> {
        self.reader.lookup_async(key, filtered).await
    }

    /// False only if no key starts with `prefix`.
    pub(crate) fn may_hold_prefix(&self, prefix: &[u8]) -> Result<bool> {
        self.reader.may_hold_prefix(prefix)
    }

    /// Reads them from the file.
    pub(crate) fn properties(&self) -> Result<Properties> {
        Ok(self.reader.file.contents()?.properties)
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.reader.file.size
    }

    pub(crate) async fn lookup_many(
        &self,
        keys: &[&[u8]],
        snapshot: u64,
        caller: Caller,
    ) -> Result<Vec<Found>> {
        self.reader.lookup_many(keys, snapshot, caller).await
    }

    /// A cursor over all entries. It does not apply [`Self::range_deletions`].
    pub(crate) fn cursor(&self, reads: Reads) -> TableCursor {
        TableCursor::new(self.reader.clone(), reads)
    }

    pub(crate) fn range_deletions(&self) -> &RangeDeletions {
        &self.reader.range_deletions
    }

    pub(crate) fn order(&self) -> Order {
        self.reader.order
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("path", &self.reader.file.device.path())
            .finish_non_exhaustive()
    }
}
