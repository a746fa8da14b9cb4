//! The options of a cache.

use std::fmt;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::nvm::{MAX_HITS, Nvm, Options, SimulatedNvm};
use super::placement::Routing;
use super::tiers::{Observer, Tiers};
use super::{Admission, Cache, Eviction, Filter, Overheads, Placement, Simulator};
use crate::device::{self, Access, Disk, IoMode, Sleep, StandIn, Volume};
use crate::wear::Budget;
use crate::{Error, Result};

/// Configures and opens a [`Cache`]. Sizes are in bytes.
///
/// ```
/// use nvtier::Cache;
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = Cache::builder()
///     .dram(16 << 20)
///     .nvm(&path, 140 << 20)
///     .write_budget_dwpd(3.0)
///     .open()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct CacheBuilder {
    dram_bytes: u64,
    medium: Option<Medium>,
    pub(super) nvm: Options,
    routing: Routing,
    observer: Option<Observer>,
}

#[derive(Clone, Debug)]
enum Medium {
    Path(PathBuf),
    StandIn(Duration),
}

impl Default for CacheBuilder {
    fn default() -> Self {
        Self {
            dram_bytes: 64 << 20,
            medium: None,
            nvm: Options::default(),
            routing: Routing { placement: Placement::default(), promotion_hits: 2 },
            observer: None,
        }
    }
}

impl fmt::Debug for CacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { dram_bytes, medium, nvm, routing, .. } = self;
        f.debug_tuple("CacheBuilder")
            .field(dram_bytes)
            .field(medium)
            .field(nvm)
            .field(routing)
            .finish_non_exhaustive()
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

    /// How the NVM tier is read and written; [`IoMode::Uring`] by default.
    pub fn io(mut self, mode: IoMode) -> Self {
        self.nvm.io.mode = mode;
        self
    }

    /// Has [`IoMode::Hybrid`] sleep for this long before it polls, 10 ms at most.
    pub fn hybrid_sleep(mut self, time: Duration) -> Self {
        self.nvm.io.sleep = Some(Sleep::Fixed(time));
        self
    }

    /// Has [`IoMode::Hybrid`] sleep for this share of the mean latency, from 0 to 1. By default the
    /// kernel decides where it can, and otherwise it is a half.
    pub fn hybrid_share(mut self, share: f64) -> Self {
        self.nvm.io.sleep = Some(Sleep::Share(share));
        self
    }

    /// Keeps blocks on NVM as readers use them, so that a hit skips the [`Codec`](crate::Codec) and
    /// fewer blocks fit. It suits [`IoMode::Mmap`], and is off by default.
    pub fn uncompressed(mut self, on: bool) -> Self {
        self.nvm.uncompressed = on;
        self
    }

    /// Which blocks are written to NVM; [`Admission::Auto`] by default.
    pub fn admission(mut self, admission: Admission) -> Self {
        self.nvm.rule.admission = admission;
        self
    }

    /// The size of the cache that [`Admission::SimLru`] simulates. A larger one admits more. The
    /// default is the size of the NVM tier.
    pub fn simulated_size(mut self, bytes: u64) -> Self {
        self.nvm.rule.simulated_size = Some(bytes);
        self
    }

    /// The share of blocks that [`Admission::Random`] admits, from 0 to 1. By default it is what the
    /// write budget allows, or a half if there is none.
    pub fn random_share(mut self, share: f64) -> Self {
        self.nvm.rule.random_share = Some(share);
        self
    }

    /// Uses a rule of your own in place of [`admission`](Self::admission).
    pub fn filter(mut self, filter: impl Filter) -> Self {
        self.nvm.rule.custom = Some(Arc::new(filter));
        self
    }

    /// NVCache's overhead bypass: admits nothing, and so evicts nothing, while the blocks inserted
    /// into and removed from NVM are more than `target` for each lookup there. NVCache uses 0.1. It is
    /// off by default.
    pub fn overhead_bypass(mut self, target: f64) -> Self {
        self.nvm.overhead_target = Some(target);
        self
    }

    /// NVCache's small-bypass: admits nothing until the DRAM tier first runs out of room. It is off
    /// by default.
    pub fn small_bypass(mut self, on: bool) -> Self {
        self.nvm.small_bypass = on;
        self
    }

    /// Admits inserted blocks, and all that a [`Store`](crate::Store) writes, without asking the
    /// admission rule. The budget and the bypass rules still apply. It is off by default.
    pub fn admit_on_write(mut self, on: bool) -> Self {
        self.nvm.admit_on_write = on;
        self
    }

    /// Which tier a block enters, and when it moves; [`Placement::Through`] by default.
    pub fn placement(mut self, placement: Placement) -> Self {
        self.routing.placement = placement;
        self
    }

    /// The NVM hits that take a block to DRAM under [`Placement::NvmFirst`] and
    /// [`Placement::Bidirectional`]: 1 to 6, by default 2.
    pub fn promotion_hits(mut self, hits: u8) -> Self {
        self.routing.promotion_hits = hits;
        self
    }

    /// Has `observer` told of each [`Access`](crate::Access), on the thread that makes it, to record
    /// a trace. A [`get`](Cache::get) that finds nothing is not one.
    pub fn observer(mut self, observer: impl Fn(&super::Access) + Send + Sync + 'static) -> Self {
        self.observer = Some(Arc::new(observer));
        self
    }

    /// Which segment the NVM tier gives up when it is full. The default is [`Eviction::Lfru`] with
    /// [`Admission::Auto`], and [`Eviction::Lru`] otherwise.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.nvm.eviction = Some(eviction);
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

    /// A simulation of the cache that [`open`](Self::open) would give. No file is touched, so the
    /// NVM tier's size must have been stated.
    pub fn simulate(&self, overheads: Overheads) -> Result<Simulator> {
        let nvm = match self.medium.as_ref().map_or(Some(0), |_| self.nvm.size) {
            None => return Err(Error::invalid("a simulated NVM tier needs a size")),
            Some(0) => None,
            Some(size) => {
                Some(SimulatedNvm::new(&self.nvm, size, overheads == Overheads::Ignored)?)
            }
        };
        Ok(Simulator::new(self.dram_bytes, nvm, self.checked_routing()?, overheads))
    }

    fn checked_routing(&self) -> Result<Routing> {
        match self.routing.promotion_hits {
            1..=MAX_HITS => Ok(self.routing),
            hits => {
                Err(Error::invalid(format!("promotion takes 1 to {MAX_HITS} hits, not {hits}")))
            }
        }
    }

    pub(crate) fn open_on(&self, volume: &dyn Volume) -> Result<Cache> {
        let routing = self.checked_routing()?;
        let nvm = match self.medium.as_ref().filter(|_| self.nvm.size != Some(0)) {
            None => None,
            Some(Medium::StandIn(latency)) => {
                Some(Nvm::open(Arc::new(StandIn::new(*latency, &self.nvm.io)?), &self.nvm)?)
            }
            Some(Medium::Path(path)) => Some(self.open_path(volume, path)?),
        };
        let tiers = Tiers::new(self.dram_bytes, nvm, routing, self.observer.clone());
        Ok(Cache { tiers: Arc::new(tiers), codec: None })
    }

    fn open_path(&self, volume: &dyn Volume, path: &Path) -> Result<Nvm> {
        let missing = |error: Error| error.io_error().is_some_and(|it| it.kind() == NotFound);
        let created = volume.open(path, Access::Read).is_err_and(missing);
        let device = volume.open_in(path, Access::Own, &self.nvm.io)?;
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
