//! A cache without data or a device, for replaying traces.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::access::{Access, AccessKind};
use super::codec::Loaded;
use super::contents::Contents;
use super::dram::Resident;
use super::key::HashedKey;
use super::nvm::Hit;
use super::policy::Claim;
use super::stats::CacheStats;
use super::tiers::Tiers;

/// Predicts a cache's hits and writes from a trace, by running the cache's own code.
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
    tiers: Tiers,
    /// Picks the lookups that the cache would sample.
    lookups: u8,
    dram_hits: u64,
    nvm_hits: u64,
    flash_reads: u64,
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
    pub(super) fn new(tiers: Tiers) -> Self {
        Self { tiers, lookups: 0, dram_hits: 0, nvm_hits: 0, flash_reads: 0 }
    }

    /// Takes one step, at `time` since the start of the trace. Time that goes back stands still.
    #[inline]
    pub fn replay(&mut self, access: &Access, time: Duration) {
        let key = access.key.hashed(self.tiers.seed);
        let block = Loaded::sized(
            Contents::Bytes(Bytes::new()),
            access.block_bytes as usize,
            access.stored_bytes as usize,
        );
        self.tiers.nvm.iter().for_each(|nvm| nvm.advance_to(time));
        // A change can fail only for lack of budget, and holds for this process all the same.
        match access.kind {
            AccessKind::Read => self.read(&key, block),
            AccessKind::Remove => drop(self.tiers.record(self.tiers.change(&key, None, None))),
            AccessKind::Insert => {
                drop(self.tiers.record(self.tiers.change(&key, Some(block), None)))
            }
            AccessKind::Inherit => self.tiers.nvm.iter().for_each(|nvm| nvm.inherit(&key, &block)),
        }
    }

    /// The counts so far. Latencies, errors and the index's memory are not simulated.
    pub fn stats(&self) -> CacheStats {
        self.tiers.nvm.iter().for_each(|nvm| nvm.catch_up());
        let Self { dram_hits, nvm_hits, flash_reads, .. } = *self;
        CacheStats { dram_hits, nvm_hits, flash_reads, ..self.tiers.stats() }
    }

    /// No other read can come in between, so this leaves out the sharing of loads and its locks.
    #[inline]
    fn read(&mut self, key: &HashedKey, block: Loaded) {
        let (tiers, is_sample) = (&self.tiers, self.lookups == 0);
        self.lookups = self.lookups.wrapping_add(1);
        let mut blocks = tiers.dram.blocks_of(key);
        if let Some(number) = blocks.get(key, Resident::count_hit) {
            drop(blocks);
            self.dram_hits += 1;
            return tiers.note_dram_hit(key, None, (number, is_sample));
        }
        match tiers.nvm.as_ref().and_then(|nvm| nvm.read_nothing(key, block.stored_bytes)) {
            Some(hits) => {
                self.nvm_hits += 1;
                tiers.promote(&mut blocks, key, Hit { loaded: block, hits }, None);
            }
            None => {
                self.flash_reads += 1;
                tiers.place(&mut blocks, key, block, None, Claim::Read);
            }
        }
    }
}

impl fmt::Debug for Simulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulator").field("stats", &self.stats()).finish_non_exhaustive()
    }
}
