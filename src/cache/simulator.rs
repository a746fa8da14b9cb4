//! A cache without data or a device, for replaying traces.

use std::fmt;
use std::time::Duration;

use super::dram::BLOCK_OVERHEAD;
use super::key::HashedKey;
use super::lru::Lru;
use super::nvm::{Claim, SimulatedNvm};
use super::placement::Routing;
use super::{Access, AccessKind, CacheStats};

/// Predicts a cache's hits and writes from a trace, by running the cache's own policies.
///
/// It starts cold, its results repeat exactly, and its device keeps up with any rate of writes.
///
/// ```
/// use std::time::Duration;
/// use nvtier::{Access, AccessKind, Cache, Key, Overheads};
///
/// let builder = Cache::builder().dram(1 << 20).nvm_stand_in(64 << 20, Duration::ZERO);
/// let mut simulator = builder.simulate(Overheads::Counted)?;
/// for step in 0..3000 {
///     let read = Access::new(AccessKind::Read, Key::immutable(step % 1000), 6000, 3000);
///     simulator.replay(&read, Duration::from_millis(step as u64));
/// }
/// assert_eq!((simulator.stats().flash_reads, simulator.stats().nvm_hits), (1000, 2000));
/// # Ok::<(), nvtier::Error>(())
/// ```
pub struct Simulator {
    /// Each block's stored size.
    dram: Lru<u32>,
    dram_overhead: usize,
    nvm: Option<SimulatedNvm>,
    routing: Routing,
    stats: CacheStats,
}

/// Whether a [`Simulator`] charges blocks for more than their own bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overheads {
    /// As the cache does: bookkeeping in DRAM, and headers, padding and metadata on NVM.
    Counted,
    /// Not at all, as in other people's simulations.
    Ignored,
}

impl Simulator {
    pub(super) fn new(
        dram_bytes: u64,
        nvm: Option<SimulatedNvm>,
        routing: Routing,
        overheads: Overheads,
    ) -> Self {
        let dram_overhead = if overheads == Overheads::Counted { BLOCK_OVERHEAD } else { 0 };
        Self {
            dram: Lru::new(dram_bytes),
            dram_overhead,
            nvm,
            routing,
            stats: CacheStats::default(),
        }
    }

    /// Takes one step, at `time` since the start of the trace. Time that goes back stands still.
    #[inline]
    pub fn replay(&mut self, access: &Access, time: Duration) {
        let key = access.key.hashed(0);
        if let Some(nvm) = &mut self.nvm {
            nvm.advance_to(time);
        }
        match access.kind {
            AccessKind::Read => self.read(&key, access),
            AccessKind::Remove => self.remove(&key, true),
            AccessKind::Insert => {
                self.remove(&key, key.key.is_mutable());
                self.place(&key, access, Claim::Written);
            }
            AccessKind::Inherit => {
                if let Some(nvm) = &mut self.nvm {
                    nvm.offer(&key, access.stored_bytes, Claim::Inherited);
                }
            }
        }
    }

    /// The counts so far. Latencies, errors and the index's memory are not simulated.
    pub fn stats(&self) -> CacheStats {
        let nvm = self.nvm.as_ref().map(SimulatedNvm::stats);
        CacheStats { dram_bytes: self.dram.bytes() as u64, nvm, ..self.stats.clone() }
    }

    #[inline]
    fn read(&mut self, key: &HashedKey, access: &Access) {
        if self.dram.get(key, |_| ()).is_some() {
            self.stats.dram_hits += 1;
            self.nvm.iter().for_each(|nvm| nvm.note_dram_hit(key));
        } else if let Some(hits) = self.nvm.as_mut().and_then(|nvm| nvm.read(key)) {
            self.stats.nvm_hits += 1;
            if self.routing.promotes(hits) {
                self.keep(key, access);
            }
        } else {
            self.stats.flash_reads += 1;
            self.place(key, access, Claim::Read);
        }
    }

    fn remove(&mut self, key: &HashedKey, from_nvm_too: bool) {
        self.dram.remove(key);
        if let Some(nvm) = self.nvm.as_mut().filter(|_| from_nvm_too) {
            nvm.remove(key);
        }
    }

    #[inline]
    fn place(&mut self, key: &HashedKey, access: &Access, claim: Claim) {
        let offer =
            || self.nvm.as_mut().is_some_and(|nvm| nvm.offer(key, access.stored_bytes, claim));
        if self.routing.place(offer) {
            self.keep(key, access);
        }
    }

    #[inline]
    fn keep(&mut self, key: &HashedKey, access: &Access) {
        let charge = (access.block_bytes as usize + self.dram_overhead).max(1);
        self.dram.insert(*key, access.stored_bytes, charge, |key, stored_bytes| {
            let Some(nvm) = &mut self.nvm else { return };
            nvm.note_dram_eviction();
            if self.routing.demotes() && !nvm.contains(&key) {
                nvm.offer(&key, stored_bytes, Claim::Read);
            }
        });
    }
}

impl fmt::Debug for Simulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulator").field("stats", &self.stats()).finish_non_exhaustive()
    }
}
