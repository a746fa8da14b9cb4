//! The options of a cache.

use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::nvm::{Budget, Nvm, Options};
use super::{Admission, Cache, Eviction};
use crate::device::{self, Access, Disk, StandIn, Volume};
use crate::{Error, Result};

/// Configures and opens a [`Cache`]. Sizes are in bytes.
///
/// ```
/// use nvtier::{Admission, Cache};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = Cache::builder()
///     .dram(16 << 20)
///     .nvm(&path, 140 << 20)
///     .admission(Admission::SimLru)
///     .write_budget_dwpd(3.0)
///     .open()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CacheBuilder {
    dram_bytes: u64,
    medium: Option<Medium>,
    pub(super) nvm: Options,
}

#[derive(Clone, Debug)]
enum Medium {
    Path(PathBuf),
    StandIn(Duration),
}

impl Default for CacheBuilder {
    fn default() -> Self {
        Self { dram_bytes: 64 << 20, medium: None, nvm: Options::default() }
    }
}

impl CacheBuilder {
    /// The size of the DRAM tier, its bookkeeping included. The default is 64 MiB.
    ///
    /// The tier is split into shards of 2 MiB or more, and keeps no block larger than a shard.
    pub fn dram(mut self, bytes: u64) -> Self {
        self.dram_bytes = bytes;
        self
    }

    /// Adds an NVM tier of `bytes` (2 MiB to 16 TiB, or 0 for none) in a file or on a block device.
    ///
    /// A missing or empty file is formatted. A cache that is already there comes back warm, resized
    /// if need be. Anything else is refused without [`force`](Self::force).
    pub fn nvm(mut self, path: impl AsRef<Path>, bytes: u64) -> Self {
        self = self.nvm_whole(path);
        self.nvm.size = Some(bytes);
        self
    }

    /// As [`nvm`](Self::nvm), at the size that the block device or existing file has.
    pub fn nvm_whole(mut self, path: impl AsRef<Path>) -> Self {
        self.medium = Some(Medium::Path(path.as_ref().to_owned()));
        self.nvm.size = None;
        self
    }

    /// For trials without a fast device: puts the NVM tier in anonymous memory, and holds each read
    /// to at least `latency`.
    pub fn nvm_stand_in(mut self, bytes: u64, latency: Duration) -> Self {
        self.medium = Some(Medium::StandIn(latency));
        self.nvm.size = Some(bytes);
        self
    }

    /// Which blocks are written to NVM.
    pub fn admission(mut self, admission: Admission) -> Self {
        self.nvm.admission = admission;
        self
    }

    /// The size of the cache that [`Admission::SimLru`] simulates. A larger one admits more. The
    /// default is the size of the NVM tier.
    pub fn simulated_size(mut self, bytes: u64) -> Self {
        self.nvm.simulated_size = Some(bytes);
        self
    }

    /// Which segment the NVM tier gives up when it is full.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.nvm.eviction = eviction;
        self
    }

    /// The DRAM for blocks that wait to be written to NVM: 4 MiB by default, and 1 MiB at least.
    /// While it is full, blocks are skipped. A block may take half of it.
    pub fn write_buffer(mut self, bytes: u64) -> Self {
        self.nvm.buffer_bytes = bytes;
        self
    }

    /// Holds the bytes written to NVM to this rate, plus one [burst](Self::write_burst). It counts
    /// padding and metadata, and holds across restarts and crashes. By default there is no limit.
    pub fn write_budget(mut self, bytes_per_second: u64) -> Self {
        self.nvm.budget = Some(Budget::BytesPerSecond(bytes_per_second));
        self
    }

    /// As [`write_budget`](Self::write_budget), in multiples of the NVM tier's size per day.
    pub fn write_budget_dwpd(mut self, drive_writes_per_day: f64) -> Self {
        self.nvm.budget = Some(Budget::Dwpd(drive_writes_per_day));
        self
    }

    /// The most allowance that the write budget can save up. The default is the size of the NVM
    /// tier, so that it can fill once.
    pub fn write_burst(mut self, bytes: u64) -> Self {
        self.nvm.burst = Some(bytes);
        self
    }

    /// Allows a file or device that holds something else to be formatted, which **destroys that
    /// data**. A cache that this release can read is kept either way.
    pub fn force(mut self, force: bool) -> Self {
        self.nvm.force = force;
        self
    }

    /// Opens the cache, and owns its device until the last handle is dropped.
    pub fn open(&self) -> Result<Cache> {
        self.open_on(&Disk)
    }

    pub(crate) fn open_on(&self, volume: &dyn Volume) -> Result<Cache> {
        let nvm = match self.medium.as_ref().filter(|_| self.nvm.size != Some(0)) {
            None => None,
            Some(Medium::StandIn(latency)) => {
                Some(Nvm::open(Arc::new(StandIn::new(*latency)?), &self.nvm)?)
            }
            Some(Medium::Path(path)) => Some(self.open_path(volume, path)?),
        };
        Ok(Cache::new(self.dram_bytes, nvm))
    }

    fn open_path(&self, volume: &dyn Volume, path: &Path) -> Result<Nvm> {
        let missing = |error: Error| error.io_error().is_some_and(|it| it.kind() == NotFound);
        let created = volume.open(path, Access::Read).is_err_and(missing);
        let device = volume.open(path, Access::Own)?;
        let opened = Nvm::open(Arc::clone(&device), &self.nvm).and_then(|nvm| {
            if created {
                volume.sync_dir(device::parent(path))?;
            }
            Ok(nvm)
        });
        if opened.is_err() && created {
            // The first error is the one to report.
            volume.remove(path).ok();
        }
        opened
    }
}
