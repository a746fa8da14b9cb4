//! The options of a cache.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::access::Access;
use super::dram::{BLOCK_OVERHEAD, Dram};
use super::front::Cache;
use super::nvm::{self, Options, Runtime, Source, Threads};
use super::policy::{Admission, Eviction, Filter, MAX_HITS, Placement, Routing};
use super::simulator::{Overheads, Simulator};
use super::tiers::{Observer, Tiers};
use super::typed::{TypedCache, TypedKey, TypedValue};
use super::waiting::SLOW_CALLS;
use crate::device::{Disk, IoMode, Sleep, Volume};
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
    min_shard_bytes: u64,
    /// Each with its size, or `None` for the size that it has.
    devices: Vec<(Source, Option<u64>)>,
    pub(super) nvm: Options,
    routing: Routing,
    observer: Option<Observer>,
}

impl Cache {
    /// Starts from the defaults: 64 MiB of DRAM and no NVM tier.
    pub fn builder() -> CacheBuilder {
        CacheBuilder::default()
    }
}

impl Default for CacheBuilder {
    fn default() -> Self {
        Self {
            dram_bytes: 64 << 20,
            min_shard_bytes: 2 << 20,
            devices: Vec::new(),
            nvm: Options::default(),
            routing: Routing { placement: Placement::default(), promotion_hits: 2 },
            observer: None,
        }
    }
}

impl fmt::Debug for CacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { dram_bytes, devices, nvm, routing, .. } = self;
        f.debug_tuple("CacheBuilder")
            .field(dram_bytes)
            .field(devices)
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

    /// Makes the shards of the DRAM tier at least this large, or makes the tier one shard, so that it
    /// can keep larger blocks. Fewer shards mean that more readers share a lock. It never makes them
    /// smaller than the default of 2 MiB, or than an earlier call.
    pub fn min_dram_shard(mut self, bytes: u64) -> Self {
        self.min_shard_bytes = self.min_shard_bytes.max(bytes);
        self
    }

    /// Adds an NVM tier of `bytes` (2 MiB to 16 TiB, or 0 for none) in a file or on a block device.
    ///
    /// A missing or empty file is formatted. A cache that is already there comes back warm, resized
    /// if need be. Anything else is refused without [`force`](Self::force).
    ///
    /// It replaces the devices named so far; [`add_nvm`](Self::add_nvm) adds to them.
    pub fn nvm(mut self, path: impl AsRef<Path>, bytes: u64) -> Self {
        self.devices.clear();
        self.add_nvm(path, bytes)
    }

    /// As [`nvm`](Self::nvm), at the size that the block device or existing file has.
    pub fn nvm_whole(mut self, path: impl AsRef<Path>) -> Self {
        self.devices.clear();
        self.add_nvm_whole(path)
    }

    /// Adds one more device to the NVM tier, which can have 64. Each gets a share of the keys, and of
    /// the write budget, by its size, and an equal share of the write buffer.
    ///
    /// The cache opens as long as one device does, and [`NvmStats::devices`](crate::NvmStats::devices)
    /// says which are missing. Devices may be added or left out from one opening to the next, in any
    /// order, provided that each opening shares a device with the one before. Immutable keys stay on
    /// those that remain. Mutable keys stay if more than half of the last opening's devices do.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let (a, b) = (dir.path().join("a.nv"), dir.path().join("b.nv"));
    /// let cache = nvtier::Cache::builder().nvm(&a, 8 << 20).add_nvm(&b, 16 << 20).open()?;
    /// assert_eq!(cache.stats().nvm.map(|nvm| nvm.capacity), Some(24 << 20));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn add_nvm(mut self, path: impl AsRef<Path>, bytes: u64) -> Self {
        self.devices
            .extend((bytes > 0).then(|| (Source::Path(path.as_ref().to_owned()), Some(bytes))));
        self
    }

    /// As [`add_nvm`](Self::add_nvm), at the size that the block device or existing file has.
    pub fn add_nvm_whole(mut self, path: impl AsRef<Path>) -> Self {
        self.devices.push((Source::Path(path.as_ref().to_owned()), None));
        self
    }

    /// For trials without a fast device: puts the NVM tier in anonymous memory, and holds each read
    /// to at least `latency`.
    pub fn nvm_stand_in(mut self, bytes: u64, latency: Duration) -> Self {
        self.devices =
            Vec::from_iter((bytes > 0).then_some((Source::StandIn(latency), Some(bytes))));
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
        self.nvm.policy.rule.admission = admission;
        self
    }

    /// The size of the cache that [`Admission::SimLru`] simulates. A larger one admits more. The
    /// default is the size of the NVM tier.
    pub fn simulated_size(mut self, bytes: u64) -> Self {
        self.nvm.policy.rule.simulated_size = Some(bytes);
        self
    }

    /// The share of blocks that [`Admission::Random`] admits, from 0 to 1. By default it is what the
    /// write budget allows, or a half if there is none.
    pub fn random_share(mut self, share: f64) -> Self {
        self.nvm.policy.rule.random_share = Some(share);
        self
    }

    /// Uses a rule of your own in place of [`admission`](Self::admission).
    pub fn filter(mut self, filter: impl Filter) -> Self {
        self.nvm.policy.rule.custom = Some(Arc::new(filter));
        self
    }

    /// NVCache's overhead bypass: admits nothing, and so evicts nothing, while the blocks inserted
    /// into and removed from NVM are more than `target` for each lookup there. NVCache uses 0.1. It is
    /// off by default.
    pub fn overhead_bypass(mut self, target: f64) -> Self {
        self.nvm.policy.overhead_target = Some(target);
        self
    }

    /// NVCache's small-bypass: admits nothing until the DRAM tier first runs out of room. It is off
    /// by default.
    pub fn small_bypass(mut self, on: bool) -> Self {
        self.nvm.policy.small_bypass = on;
        self
    }

    /// Admits inserted blocks, and all that a [`Store`](crate::Store) writes, without asking the
    /// admission rule. The budget and the bypass rules still apply. It is off by default.
    pub fn admit_on_write(mut self, on: bool) -> Self {
        self.nvm.policy.admit_on_write = on;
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
    pub fn observer(mut self, observer: impl Fn(&Access) + Send + Sync + 'static) -> Self {
        self.observer = Some(Arc::new(observer));
        self
    }

    /// Which segment the NVM tier gives up when it is full. The default is [`Eviction::Lfru`] with
    /// [`Admission::Auto`], and [`Eviction::Lru`] otherwise.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.nvm.policy.eviction = Some(eviction);
        self
    }

    /// The DRAM for blocks that wait to be written to NVM, new or rescued: 4 MiB by default, and 1 MiB
    /// for each device at least. While it is full, blocks are skipped. A block may take half of it.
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

    /// Tells a device that an evicted segment is no longer needed, where it can be told. That may
    /// spare a drive some copying. A file gives the space back to its file system, and may then find
    /// the disk full. It is off by default.
    pub fn discard(mut self, on: bool) -> Self {
        self.nvm.discard = on;
        self
    }

    /// Fixes how keys are hashed on a device that is formatted, and in a simulation, so that the same
    /// accesses lead to the same decisions. By default a device draws a seed, and a simulation has 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.nvm.seed = Some(seed);
        self
    }

    /// Opens the cache, and owns its devices until the last handle is dropped.
    ///
    /// It waits half a second at most for the blocks that a device already has. A large device goes on
    /// recovering them in the background; see [`NvmStats::recovery_progress`](crate::NvmStats).
    pub fn open(&self) -> Result<Cache> {
        self.open_on(&Disk)
    }

    /// As [`open`](Self::open), for a task. It runs on another thread.
    pub async fn open_async(&self) -> Result<Cache> {
        let builder = self.clone();
        SLOW_CALLS.run(move || builder.open()).await
    }

    /// Opens the cache, and gives its [typed view](Cache::typed) with the empty name.
    pub fn open_typed<K: TypedKey, V: TypedValue>(&self) -> Result<TypedCache<K, V>> {
        self.open()?.typed("")
    }

    /// A simulation of the cache that [`open`](Self::open) would give. No file is touched, so the
    /// NVM tier's size must have been stated.
    pub fn simulate(&self, overheads: Overheads) -> Result<Simulator> {
        let sizes: Option<Vec<_>> = self.devices.iter().map(|&(_, size)| size).collect();
        let sizes = sizes.ok_or_else(|| Error::invalid("a simulated NVM tier needs a size"))?;
        let is_ideal = overheads == Overheads::Ignored;
        let nvm =
            (!sizes.is_empty()).then(|| nvm::simulate(&sizes, &self.nvm, is_ideal)).transpose()?;
        // One shard keeps any block that fits, and evicts as the many of a real cache do together.
        let dram =
            (Dram::with_shards(self.dram_bytes, 1), if is_ideal { 0 } else { BLOCK_OVERHEAD });
        let seed = self.nvm.seed.unwrap_or(0);
        Ok(Simulator::new(Tiers::new(dram, nvm, self.checked_routing()?, None, seed)))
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
        self.open_with(volume, &Threads)
    }

    pub(super) fn open_with(&self, volume: &dyn Volume, runtime: &dyn Runtime) -> Result<Cache> {
        let routing = self.checked_routing()?;
        let open = || nvm::open(&self.devices, &self.nvm, volume, runtime);
        let nvm = (!self.devices.is_empty()).then(open).transpose()?;
        let dram = (Dram::new(self.dram_bytes, self.min_shard_bytes), BLOCK_OVERHEAD);
        let seed = self.nvm.seed.unwrap_or_else(|| fastrand::u64(..));
        let tiers = Tiers::new(dram, nvm, routing, self.observer.clone(), seed);
        Ok(Cache { tiers: Arc::new(tiers), codec: None })
    }
}
