//! Looking at, checking and emptying one device, without opening a cache on it.

mod clear;
mod info;
mod verify;

use std::path::{Path, PathBuf};

pub use self::info::{CacheDeviceInfo, JournalState};
pub use self::verify::Verification;
#[cfg(test)]
pub(crate) use self::{clear::run as clear_device, verify::run as verify_device};
use crate::Result;
use crate::device::{Disk, OpenMode, Volume};

/// One file or device of a cache's NVM tier, as an operator sees it. [`Ledger`](crate::Ledger) has
/// its wear.
///
/// Every call refuses a path that holds no cache, and creates nothing.
///
/// ```
/// use nvtier::{Cache, CacheDevice};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = Cache::builder().nvm(&path, 64 << 20).open()?;
/// let device = CacheDevice::at(&path);
/// assert_eq!(device.info()?.capacity, 64 << 20);
/// assert!(device.verify()?.damage.is_empty());
/// drop(cache);
/// device.clear()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct CacheDevice {
    path: PathBuf,
}

impl CacheDevice {
    /// Names the device. Nothing is opened yet.
    pub fn at(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().to_owned() }
    }

    /// What the device says of itself. It reads 4 MiB or so at any size, and may be in use.
    pub fn info(&self) -> Result<CacheDeviceInfo> {
        info::read(&*Disk.open(&self.path, OpenMode::Read)?, Disk.boot_id())
    }

    /// Reads the superblocks, the journal, and every seal, summary and entry, and checks their
    /// checksums and the device's length. Damage is in the result; an error means that there is no
    /// cache to check.
    ///
    /// It writes nothing and takes no lock, so the device may be in use. Whatever seems damaged is read
    /// again, and counts only if the cache has not rewritten it meanwhile.
    pub fn verify(&self) -> Result<Verification> {
        verify::run(&*Disk.open(&self.path, OpenMode::Read)?, Disk.boot_id())
    }

    /// Drops all blocks, durably and in the same time at any size. Their bytes are not erased.
    ///
    /// The device keeps its ledger, and its place among the cache's other devices, which keep their
    /// blocks. One of format 1 is upgraded. One that is in use is refused: its owner can call
    /// [`Cache::clear`](crate::Cache::clear).
    pub fn clear(&self) -> Result<()> {
        clear::run(&Disk, &self.path)
    }
}
