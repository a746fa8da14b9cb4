//! The options of a record store.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::config::{Config, Nvm};
use super::directory::Directory;
use super::handle::Records;
use super::index::{HashIndex, Index};
use super::open::Open;
use crate::device::{Disk, Volume};
use crate::wear::Budget;
use crate::{Error, IoMode, Result};

/// Opens [`Records`]. Sizes are in bytes. Any option may differ from one opening to the next, except
/// that an NVM device stays until it is [evacuated](Records::evacuate_nvm).
///
/// ```
/// use nvtier::{IoMode, OrderedIndex, Records};
///
/// # let dir = tempfile::tempdir()?;
/// let records = Records::builder()
///     .dram(16 << 20)
///     .nvm(dir.path().join("records.nv"), 128 << 20)
///     .io(IoMode::Mmap)
///     .index(OrderedIndex::default())
///     .open(dir.path().join("records"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Default)]
#[must_use]
pub struct RecordsBuilder {
    pub(super) config: Config,
    index: Option<Box<dyn Index>>,
}

impl Records {
    /// Starts from the defaults: 64 MiB of DRAM, no NVM tier, a hash index and the log.
    pub fn builder() -> RecordsBuilder {
        RecordsBuilder::default()
    }

    /// Opens or creates the records in `dir` with the defaults. See [`RecordsBuilder::open`].
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(dir)
    }

    /// Gives up the NVM device of the closed store in `dir`, so that it opens without one or with a
    /// new one. **The records on that device are lost for good**; this returns their number.
    ///
    /// Their keys are missing from then on, unless the log has a later value. No key goes back to an
    /// earlier value. If the device still works, use [`evacuate_nvm`](Self::evacuate_nvm) instead.
    pub fn abandon_nvm(dir: impl AsRef<Path>) -> Result<u64> {
        Directory::abandon_nvm(Arc::new(Disk), dir.as_ref())
    }
}

impl RecordsBuilder {
    /// The DRAM for records: 64 KiB at least, and by default 64 MiB. The index comes on top.
    pub fn dram(mut self, bytes: u64) -> Self {
        self.config.dram_bytes = bytes;
        self
    }

    /// Adds an NVM tier of `bytes` (2 MiB to 16 TiB, or 0 for none) in a file or on a block device.
    ///
    /// It holds the only copy of its records. A missing or empty file is formatted, and anything but
    /// this store's own device is refused without [`force`](Self::force).
    pub fn nvm(mut self, path: impl AsRef<Path>, bytes: u64) -> Self {
        self = self.nvm_whole(path);
        self.config.nvm_bytes = Some(bytes);
        self
    }

    /// As [`nvm`](Self::nvm), at the size that the block device or existing file has.
    pub fn nvm_whole(mut self, path: impl AsRef<Path>) -> Self {
        (self.config.nvm, self.config.nvm_bytes) = (Some(Nvm::Path(path.as_ref().into())), None);
        self
    }

    /// For trials only: puts the NVM tier in anonymous memory, and holds each read to at least
    /// `latency`. Closing moves its records to flash, but **a crash loses the whole store**.
    pub fn nvm_stand_in(mut self, bytes: u64, latency: Duration) -> Self {
        (self.config.nvm, self.config.nvm_bytes) = (Some(Nvm::StandIn(latency)), Some(bytes));
        self
    }

    /// How NVM is read and written; [`IoMode::Uring`] by default.
    pub fn io(mut self, mode: IoMode) -> Self {
        self.config.io.mode = mode;
        self
    }

    /// Holds the bytes written to NVM to this rate, plus one [burst](Self::write_burst), across
    /// restarts and crashes. What it does not allow goes to flash. By default there is no limit.
    pub fn write_budget(mut self, bytes_per_second: u64) -> Self {
        self.config.budget = Some(Budget::BytesPerSecond(bytes_per_second));
        self
    }

    /// As [`write_budget`](Self::write_budget), in multiples of the NVM tier's size per day.
    pub fn write_budget_dwpd(mut self, drive_writes_per_day: f64) -> Self {
        self.config.budget = Some(Budget::Dwpd(drive_writes_per_day));
        self
    }

    /// The most that the write budget can save up; by default the size of the NVM tier.
    pub fn write_burst(mut self, bytes: u64) -> Self {
        self.config.burst = Some(bytes);
        self
    }

    /// Allows an NVM file or device that holds something else to be formatted, which **destroys that
    /// data**.
    pub fn force(mut self, force: bool) -> Self {
        self.config.force = force;
        self
    }

    /// The most [bytes of records](crate::RecordsStats::bytes), past which a put fails as
    /// [`Full`](crate::ErrorKind::Full). Flash may take twice as much, so the default is a little
    /// under half of what the disk has free for the store at opening.
    pub fn capacity(mut self, bytes: u64) -> Self {
        self.config.capacity = Some(bytes);
        self
    }

    /// The index, which must be empty; a [`HashIndex`] by default.
    pub fn index(mut self, index: impl Index) -> Self {
        self.index = Some(Box::new(index));
        self
    }

    /// Whether changes go to an operation log, as they do by default. Without it, a crash may undo
    /// any change since the last [`sync`](Records::sync) or checkpoint. One begins at most ten
    /// seconds after a change.
    pub fn log(mut self, log: bool) -> Self {
        self.config.log = log;
        self
    }

    /// Whether each write survives a power cut, as if followed by [`Records::sync`]. Off by default.
    pub fn sync(mut self, sync: bool) -> Self {
        self.config.sync = sync;
        self
    }

    /// Opens or creates the records in `dir`, which is their flash tier. It reads all segments once,
    /// to rebuild the index. If the disk is full, they can still be read and deleted.
    ///
    /// # Errors
    ///
    /// [`InUse`](crate::ErrorKind::InUse) if they are open already, [`Foreign`](crate::ErrorKind::Foreign)
    /// if `dir` or the NVM device holds something else, and [`Corrupt`](crate::ErrorKind::Corrupt),
    /// with the file's name, if damage hides which keys there are.
    pub fn open(self, dir: impl AsRef<Path>) -> Result<Records> {
        self.open_on(Arc::new(Disk), dir.as_ref())
    }

    pub(crate) fn open_on(self, volume: Arc<dyn Volume>, dir: &Path) -> Result<Records> {
        self.config.check()?;
        if dir.as_os_str().is_empty() {
            return Err(Error::invalid("a store's directory needs a name"));
        }
        let index = self.index.unwrap_or_else(|| Box::new(HashIndex::default()));
        let (directory, manifest) = Directory::claim(volume, dir)?;
        Ok(Records { open: Arc::new(Open::new(directory, manifest, self.config, index)?) })
    }
}

impl fmt::Debug for RecordsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RecordsBuilder").field(&self.config).finish_non_exhaustive()
    }
}
