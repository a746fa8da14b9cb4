//! The public handle of an open record store.

use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;

use bytes::Bytes;

use super::engine::Engine;
use super::format::{Change, HEADER_BYTES};
use super::open::Open;
use super::scan::RecordsScan;
use super::stats::RecordsStats;
use crate::Result;
use crate::span::Span;

/// A key-value store that keeps hot records in DRAM, warm ones on NVM and the rest on flash.
///
/// A write that has returned survives `kill -9`, and after [`sync`](Self::sync) a power cut. Clones
/// are cheap and share the store, across threads too. Dropping the last one saves what only DRAM has,
/// stops the background threads and unlocks the directory.
///
/// ```
/// use nvtier::Records;
///
/// # let dir = tempfile::tempdir()?;
/// let records = Records::open(&dir)?;
/// records.put("user/7", "online")?;
/// assert_eq!(records.get("user/7")?.unwrap(), "online");
///
/// records.delete("user/7")?;
/// assert_eq!(records.iter().count(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// A damaged record is an error, never a miss; it can still be replaced or deleted. While the disk is
/// full, puts fail as [`Full`](crate::ErrorKind::Full) and deletions work. A lack of disk, descriptors
/// or memory refuses writes only while it lasts. After any other failure to write or sync, every write
/// fails with that cause until the store is reopened. Reads go on.
/// A write that failed may or may not be there after reopening.
#[derive(Clone)]
pub struct Records {
    pub(super) open: Arc<Open>,
}

impl Records {
    /// A copy of the value of `key`.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.engine().get(key.as_ref())
    }

    /// Copies of the values of `keys`, in the same order, though not as of one moment. Those that DRAM
    /// lacks are read as one batch from NVM, and one from flash.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        self.engine().get_many(keys)
    }

    /// The length of the value of `key`. It does no I/O, and does not count as a use.
    pub fn value_len(&self, key: impl AsRef<[u8]>) -> Option<usize> {
        let (engine, key) = (self.engine(), key.as_ref());
        let bytes = engine.size(&engine.slots[engine.address(key)?].lock());
        (bytes as usize).checked_sub(HEADER_BYTES + key.len())
    }

    /// Sets `key`, of less than 64 KiB, to `value`, of at most 4 MiB. It waits if eviction has fallen
    /// behind.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.engine().write(Change { key: key.as_ref(), value: Some(value.as_ref()) })
    }

    /// Removes `key`, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.engine().write(Change { key: key.as_ref(), value: None })
    }

    /// Makes the writes that have returned survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.engine().sync()
    }

    /// All the pairs, in no particular order. This does not make them hot.
    pub fn iter(&self) -> RecordsScan {
        RecordsScan::all(self.open.clone())
    }

    /// The pairs within `bounds`, in the order of their keys as bytes. With an index that keeps no
    /// order, the scan gives one [`Unsupported`](crate::ErrorKind::Unsupported) error.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> RecordsScan {
        RecordsScan::within(self.open.clone(), Span::of(bounds))
    }

    /// As [`range`](Self::range), for the keys that start with `prefix`.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> RecordsScan {
        RecordsScan::within(self.open.clone(), Span::prefixed(prefix.as_ref()))
    }

    /// Moves the records on NVM to flash, and stops using NVM. The next opening may then have another
    /// device, a smaller one, or none.
    pub fn evacuate_nvm(&self) -> Result<()> {
        self.engine().control.request(|requests| requests.evacuate_nvm = true);
        self.engine().control.checkpoint()
    }

    /// Sizes, reads by tier, writes and fallbacks so far.
    pub fn stats(&self) -> RecordsStats {
        let Open { nvm, directory, .. } = &*self.open;
        let mut fallbacks: Vec<_> =
            nvm.iter().chain([&directory.flash]).flat_map(|device| device.fallbacks()).collect();
        fallbacks.dedup();
        RecordsStats {
            medium: nvm.as_ref().map(|it| it.medium()),
            nvm_capacity: self.open.nvm_bytes,
            fallbacks,
            ..self.engine().stats()
        }
    }

    #[inline]
    pub(super) fn engine(&self) -> &Engine {
        &self.open.engine
    }
}

impl IntoIterator for &Records {
    type Item = Result<(Bytes, Bytes)>;
    type IntoIter = RecordsScan;

    fn into_iter(self) -> RecordsScan {
        self.iter()
    }
}

impl fmt::Debug for Records {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Records").field("dir", &self.open.directory.path).finish_non_exhaustive()
    }
}
