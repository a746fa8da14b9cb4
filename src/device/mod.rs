//! Bytes at offsets. All of the library's I/O passes through here.

mod backing;
mod buffer;
mod dax;
mod directory;
mod disk;
mod draft;
#[cfg(test)]
pub(crate) mod faulty;
mod file;
mod job;
mod mapped;
mod mapping;
mod mode;
mod numa;
mod os;
mod pool;
mod probe;
mod range;
mod stand_in;
mod tasks;
#[cfg(test)]
pub(crate) mod tests;
mod volume;

use std::fs::File;
use std::io;
use std::path::Path;

pub(crate) use buffer::AlignedBuf;
pub(crate) use disk::Disk;
pub(crate) use draft::is_draft;
pub use mode::IoMode;
pub(crate) use mode::{IoOptions, Sleep};
pub(crate) use pool::Pool;
pub use probe::{ModeProbe, Probe};
pub(crate) use range::{read_range, read_ranges, read_record};
pub(crate) use stand_in::StandIn;
pub(crate) use tasks::{PendingRead, start_read};
pub(crate) use volume::{Draft, OpenMode, Volume, parent};

/// The unit in which blocks are laid out on flash and on NVM.
pub(crate) const PAGE: usize = 4096;

/// The most reads that one thread has in flight.
const QUEUE_DEPTH: usize = 64;

/// How a record tells its own length.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    /// The length of its header.
    pub(crate) header: usize,
    /// The length of the rest, from a header that may be damaged.
    pub(crate) body: fn(&[u8]) -> usize,
}

/// How a task reads a device without holding up its executor.
pub(crate) enum TaskRoute<'a> {
    /// It is memory, so the task does it itself.
    Inline,
    /// Through io_uring, from this file.
    Ring(#[cfg_attr(not(linux_io), expect(dead_code, reason = "no ring reads it"))] &'a File),
    /// On a thread of a pool.
    Pool,
}

/// A file, a raw device or a stand-in for one. Every method may be called from any thread.
///
/// Offsets and lengths must be multiples of [`Device::alignment`]. So must buffer addresses, up to
/// [`PAGE`]: any page of an [`AlignedBuf`] will do.
pub(crate) trait Device: Send + Sync {
    /// The name to use in errors.
    fn path(&self) -> &Path;

    /// What lies underneath, in words fit for a report: `file on tmpfs`, `block device`.
    fn medium(&self) -> String;

    /// The mode in use, after any fallback. Only [`IoMode::Mmap`] reads less than a page cheaply.
    fn io_mode(&self) -> IoMode {
        IoMode::default()
    }

    /// A power of two; 1 if any offset will do.
    fn alignment(&self) -> usize;

    fn size(&self) -> io::Result<u64>;

    /// How much the file system could still add to it, if it keeps count.
    fn free_bytes(&self) -> Option<u64> {
        None
    }

    /// Whether the size is the hardware's, so that [`Device::resize`] fails.
    fn has_fixed_size(&self) -> bool;

    /// Cuts the device to `size`, or grows it and reserves the space. A sparse file stays sparse.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Fills `buffer` and returns its length, or less only where the device ends.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    /// As [`Device::read_at`], but may stop at the end of the record that starts at `offset`.
    fn read_record(&self, buffer: &mut [u8], offset: u64, _: Extent) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    /// Does [`Device::read_at`] for each `(buffer, offset)`, together where the device can.
    fn read_batch(&self, reads: &mut [(&mut [u8], u64)]) -> Vec<io::Result<usize>> {
        reads.iter_mut().map(|(buffer, offset)| self.read_at(buffer, *offset)).collect()
    }

    fn task_route(&self) -> TaskRoute<'_> {
        TaskRoute::Pool
    }

    /// Writes all of `bytes`. After an error, any part of them may have been written.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// Tells the medium that a range of whole pages is no longer needed, or fails with
    /// [`io::ErrorKind::Unsupported`] where it cannot be told. The size stays as it is.
    ///
    /// Until it is written again, a file reads as zeros there, and a block device as zeros or as
    /// before. A file gives the space back, so that a later write may find the disk full. As with
    /// a write, only [`Device::sync`] makes this survive a power cut.
    fn discard(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes the writes that have returned survive a power cut.
    fn sync(&self) -> io::Result<()>;

    /// The slower paths that this device has had to take so far, each with its reason.
    fn fallbacks(&self) -> Vec<String> {
        Vec::new()
    }
}
