//! The file system as the library sees it, so that tests can replace it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Device, IoOptions};
use crate::{Error, ErrorKind, Result};

/// What a device is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OpenMode {
    /// Direct reads of something that exists.
    Read,
    /// Direct reads and writes, by one owner at a time; this is also how to lock a directory.
    /// A missing file is created. The owner never reads what an earlier one's failed sync lost.
    Own,
    /// Buffered reads and writes at any offset. A missing file is created.
    Append,
    /// Buffered reads and writes at any offset, of something that exists and may have an owner.
    /// It takes no lock, and reads nothing ahead. A write outlives the process, and outlives a
    /// power cut after a [`Device::sync`] of this handle or of the owner's.
    ///
    /// The kernel writes back whole pages, so leave the pages that this writes to this alone.
    Buffered,
}

impl OpenMode {
    pub(super) fn creates(self) -> bool {
        matches!(self, Self::Own | Self::Append)
    }

    pub(super) fn is_direct(self) -> bool {
        matches!(self, Self::Read | Self::Own)
    }
}

/// Names for devices. A new, changed or removed name survives a power cut only after
/// [`Volume::sync_dir`].
pub(crate) trait Volume: Send + Sync {
    fn open(&self, path: &Path, access: OpenMode) -> Result<Arc<dyn Device>>;

    /// As [`Volume::open`], in an I/O mode, which is tried at once: see [`Device::io_mode`] and
    /// [`Device::fallbacks`]. A mapped device has an alignment of 1, and maps the size that it had
    /// when opened or last given by [`Device::resize`].
    ///
    /// This is how the NVM device is opened. A file that it creates has mode 0600. With
    /// [`OpenMode::Own`], `path` may name a NUMA node, which gives new, empty memory each time; any
    /// other access to a node is [`ErrorKind::Unsupported`]. Nodes and device DAX are always mapped.
    fn open_in(&self, path: &Path, access: OpenMode, io: &IoOptions) -> Result<Arc<dyn Device>>;

    /// Keeps [`OpenMode::Own`] off an existing file until the result is dropped. Any number may do
    /// so at once, and it takes no right to write.
    fn lock_shared(&self, path: &Path) -> Result<Box<dyn Send + Sync>>;

    /// The one path of something that exists, free of links and of the working directory.
    fn resolve(&self, path: &Path) -> Result<PathBuf>;

    /// Starts a file that takes the name `path` only once it is whole.
    fn draft(&self, path: &Path) -> Result<Box<dyn Draft>>;

    /// Removes a file's name. Those who have it open keep its bytes.
    fn remove(&self, path: &Path) -> Result<()>;

    /// The paths of a directory's entries, sorted.
    fn list(&self, dir: &Path) -> Result<Vec<PathBuf>>;

    /// Creates a directory and its missing parents, durably.
    fn create_dir(&self, dir: &Path) -> Result<()>;

    fn sync_dir(&self, dir: &Path) -> Result<()>;

    /// Names this run of the kernel, if that is known. While it stays the same, no power cut has
    /// taken any write that was not synced.
    fn boot_id(&self) -> Option<u128> {
        None
    }
}

/// A file without a name yet. Dropping it leaves nothing behind.
pub(crate) trait Draft: Send + Sync {
    /// The file, as if opened with [`OpenMode::Append`].
    fn device(&self) -> &dyn Device;

    /// Makes the bytes durable, and then the name, replacing any file that had it.
    fn publish(self: Box<Self>) -> Result<()>;
}

/// The directory that holds `path`, also when `path` is a bare name.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(super) fn in_use(path: &Path) -> Error {
    Error::new(ErrorKind::InUse, "in use by another process").in_file(path)
}
