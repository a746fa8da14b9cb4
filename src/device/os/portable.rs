//! Plain file I/O, for any Unix. It goes through the page cache, and tasks read on a pool of threads.
//!
//! Most of this says that something is not to be had. Each caller has a way to do without, as it
//! must on a Linux that lacks the same thing.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{env, io, iter};

use nix::errno::Errno;
use nix::sys::mman::MapFlags;
use nix::unistd::{SysconfVar, sysconf};

use crate::device::backing::Backing;
use crate::device::job::ReadJob;
use crate::device::{IoMode, IoOptions};

const REASON: &str = "this build uses plain file I/O";

pub(crate) const MAP_SYNC: Option<MapFlags> = None;

fn unsupported() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, REASON)
}

/// Leaves every read and write to `pread` and `pwrite`.
pub(crate) struct Engine {
    wanted: IoMode,
}

impl Engine {
    pub(crate) fn new(_: &IoOptions) -> Self {
        Self { wanted: IoMode::Sync }
    }

    pub(crate) fn fitted(io: &IoOptions, _: &File, _direct: bool) -> Self {
        Self { wanted: io.mode }
    }

    pub(crate) fn mode(&self) -> IoMode {
        IoMode::Sync
    }

    pub(crate) fn read(&self, _: &File, _: &mut [u8], _offset: u64) -> bool {
        false
    }

    pub(crate) fn write(&self, _: &File, _: &[u8], _offset: u64) -> bool {
        false
    }

    pub(crate) fn read_batch(
        &self,
        _: &File,
        _: &mut [(&mut [u8], u64)],
    ) -> Vec<nix::Result<usize>> {
        Vec::new()
    }

    pub(crate) fn fallbacks(&self) -> Vec<String> {
        let line = || format!("no io_uring ({REASON}): reads use pread");
        Vec::from_iter((self.wanted != IoMode::Sync).then(line))
    }
}

pub(crate) fn submit(job: ReadJob, _retry: fn(ReadJob)) -> Result<(), (ReadJob, io::Error)> {
    Err((job, unsupported()))
}

pub(crate) fn file_system(_: &File) -> Backing {
    Backing::FileSystem("an unknown file system")
}

pub(crate) fn enable_direct_io(_: &File) -> Result<usize, String> {
    Err(REASON.into())
}

pub(crate) fn has_poll_queues(_: &File) -> bool {
    false
}

pub(crate) fn written_extents(_: &File, size: u64, _limit: usize) -> Vec<Range<u64>> {
    iter::once(0..size).collect()
}

pub(crate) fn advise_random(_: &File) {}

pub(crate) fn drop_cached_pages(_: &File) -> io::Result<()> {
    Ok(())
}

pub(crate) fn reserve(_: &File, _offset: u64, _len: u64) -> nix::Result<()> {
    Err(Errno::EOPNOTSUPP)
}

pub(crate) fn discard_blocks(_: &File, _offset: u64, _len: u64) -> nix::Result<()> {
    Err(Errno::EOPNOTSUPP)
}

pub(crate) fn punch_hole(_: &File, _offset: u64, _len: u64) -> nix::Result<()> {
    Err(Errno::EOPNOTSUPP)
}

/// Without it, a killed process counts as a power cut.
pub(crate) fn boot_id() -> Option<u128> {
    None
}

pub(crate) fn unnamed_file(_dir: &Path) -> Option<File> {
    None
}

pub(crate) fn link(_: &File, _name: &Path) -> io::Result<()> {
    Err(unsupported())
}

/// A temporary file that has lost its name, and that the page cache holds while there is room.
pub(crate) fn memory_file() -> io::Result<File> {
    let path = env::temp_dir().join(format!("nvtier-{:016x}", fastrand::Rng::new().u64(..)));
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
    fs::remove_file(path).map(|()| file)
}

pub(crate) fn total_ram() -> io::Result<u64> {
    #[allow(unsafe_code)]
    // SAFETY: `sysconf` takes and gives plain integers.
    let pages = Errno::result(unsafe { nix::libc::sysconf(nix::libc::_SC_PHYS_PAGES) })?;
    let page_bytes = sysconf(SysconfVar::PAGE_SIZE)?.ok_or_else(unsupported)?;
    Ok((pages as u64).saturating_mul(page_bytes as u64))
}

pub(crate) fn dax_directory(_id: u64) -> Option<PathBuf> {
    None
}

pub(crate) fn bind_to_node(_: &File, _len: NonZeroUsize, _node: u16) -> io::Result<()> {
    Err(unsupported())
}
