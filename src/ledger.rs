//! Reading the record of wear that a device carries.

use std::path::Path;
use std::time::SystemTime;

use crate::device::{Device, Disk, OpenMode, Volume};
use crate::{Result, cache, records};

/// How much a cache or a record store has written to its NVM device, padding and metadata included.
///
/// ```
/// use nvtier::{Cache, Ledger};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = Cache::builder().nvm(&path, 64 << 20).open()?;
/// let ledger = Ledger::read(&path)?;
/// assert_eq!(ledger.capacity, 64 << 20);
/// assert_eq!(ledger.bytes_written, ledger.days.iter().map(|(_, bytes)| bytes).sum());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ledger {
    /// The size of the NVM tier in bytes.
    pub capacity: u64,
    /// When the count began.
    pub formatted_at: SystemTime,
    /// When the ledger was last saved. It is not saved while nothing is written.
    pub saved_at: SystemTime,
    /// All bytes written.
    pub bytes_written: u64,
    /// The write budget when the ledger was saved, in bytes per second.
    pub write_budget: Option<u64>,
    /// The start (UTC) and the bytes of the last days that had writes, oldest first. A cache keeps
    /// 320 days, and a record store 160.
    pub days: Vec<(SystemTime, u64)>,
}

impl Ledger {
    /// Reads the ledger of the NVM device or file at `path`, which may be in use. Nothing is written.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_from(&*Disk.open(path.as_ref(), OpenMode::Read)?)
    }

    pub(crate) fn read_from(device: &dyn Device) -> Result<Self> {
        let (capacity, stored) = match records::read_ledger(device)? {
            Some(found) => found,
            None => cache::read_ledger(device)?,
        };
        Ok(Self {
            capacity,
            formatted_at: stored.formatted_at(),
            saved_at: stored.saved_at(),
            bytes_written: stored.bytes_written(),
            write_budget: stored.budget(),
            days: stored.days().collect(),
        })
    }
}
