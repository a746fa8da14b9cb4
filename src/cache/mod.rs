//! The tiered block cache: decoded blocks in DRAM, over a log of stored blocks on NVM.
//!
//! Reads run on the caller's thread. One background thread writes to NVM, and no read waits for it.
//!
//! Lock order: a DRAM shard, or a segment's seal; then the policy, an index shard, the
//! write queue and the budget. Only a seal's lock is ever held across I/O.

mod access;
mod admission;
mod batch;
mod builder;
mod codec;
mod dram;
mod futures;
mod key;
mod latency;
mod lru;
mod nvm;
mod placement;
mod prometheus;
mod promise;
mod simulator;
mod stats;
#[cfg(test)]
mod tests;
mod tiers;

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

pub use self::access::{Access, AccessKind};
pub use self::admission::{Admission, Candidate, Filter};
pub use self::builder::CacheBuilder;
use self::codec::Payload;
pub use self::codec::{Codec, Loaded};
use self::dram::{Lead, Lookup};
use self::key::HashedKey;
pub use self::key::Key;
pub use self::latency::Latency;
pub use self::nvm::Eviction;
use self::nvm::{Claim, Nvm};
pub(crate) use self::nvm::{ENTRY_HEADER, read_ledger};
pub use self::placement::Placement;
pub use self::simulator::{Overheads, Simulator};
pub(crate) use self::stats::Counter;
pub use self::stats::{CacheStats, NvmStats, Skipped};
use self::tiers::Tiers;
use crate::Result;

/// A block cache in DRAM with an optional second tier on NVM.
///
/// Clones are cheap and share the same cache, across threads too. Dropping the last one writes out
/// what is buffered and releases the device, and waits at most five seconds for that.
///
/// ```
/// use nvtier::{Cache, Key, Loaded};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = Cache::builder().dram(16 << 20).nvm(&path, 64 << 20).open()?;
///
/// let key = Key::immutable(7);
/// let block = cache.get_or_load(key, || std::fs::read("Cargo.toml").map(Loaded::new))?;
/// assert_eq!(cache.get(key), Some(block));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Cache {
    tiers: Arc<Tiers>,
    codec: Option<Arc<dyn Codec>>,
}

/// What the two tiers have to say about a key.
enum Found<'a> {
    Block(Bytes),
    /// Neither has it. The search left DRAM at the given time.
    Nothing(Lead<'a>, Instant),
}

impl Cache {
    /// Starts from the defaults: 64 MiB of DRAM and no NVM tier.
    pub fn builder() -> CacheBuilder {
        CacheBuilder::default()
    }

    /// A handle on the same cache that encodes and decodes with `codec`.
    ///
    /// Read a key through a codec that understands the one that wrote it.
    #[must_use]
    pub fn with_codec(&self, codec: Arc<dyn Codec>) -> Self {
        Self { tiers: Arc::clone(&self.tiers), codec: Some(codec) }
    }

    /// Returns the block if either tier has it. A fault of the NVM device is a miss.
    #[inline]
    pub fn get(&self, key: Key) -> Option<Bytes> {
        match self.find(&self.hashed(key)) {
            Found::Block(block) => Some(block),
            Found::Nothing(..) => {
                self.tiers.counters.misses.add(1);
                None
            }
        }
    }

    /// Returns the block, from `load` if neither tier has it.
    ///
    /// Threads that miss the same key share one call to a loader; if it fails, the next one tries
    /// its own. A loader may use the cache, but not for the key that it is loading.
    #[inline]
    pub fn get_or_load<E>(
        &self,
        key: Key,
        load: impl FnOnce() -> Result<Loaded, E>,
    ) -> Result<Bytes, E> {
        let key = self.hashed(key);
        match self.find(&key) {
            Found::Block(block) => Ok(block),
            Found::Nothing(lead, start) => {
                self.tiers.counters.flash_reads.add(1);
                let block = self.tiers.finish_from_flash(lead, &key, load()?, self.codec.as_ref());
                self.tiers.counters.flash_latency.record(start.elapsed());
                Ok(block)
            }
        }
    }

    /// Caches `block`, and offers it to the NVM tier.
    ///
    /// # Errors
    ///
    /// Only for a [mutable](Key::mutable) key, if the device fails to record that the earlier value
    /// is dead. That value is gone for this process, but could return after a restart.
    pub fn insert(&self, key: Key, block: impl Into<Bytes>) -> Result<()> {
        let key = self.hashed(key);
        let block = block.into();
        self.tiers.observe(AccessKind::Insert, key.key, block.len(), block.len());
        let retired = self.tiers.dram.remove(&key, |blocks| {
            let changed = self.tiers.nvm.as_ref().filter(|_| key.key.is_mutable());
            let retired = changed.map(|nvm| nvm.retire(&key));
            self.tiers.place(blocks, &key, Loaded::new(block), self.codec.as_ref(), Claim::Written);
            retired
        });
        retired.map_or(Ok(()), |retired| retired.make_durable())
    }

    /// Removes the block from both tiers.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`].
    pub fn remove(&self, key: Key) -> Result<()> {
        let key = self.hashed(key);
        let nvm = self.tiers.nvm.as_ref();
        self.tiers.observe(AccessKind::Remove, key.key, 0, 0);
        let retired = self.tiers.dram.remove(&key, |_| nvm.map(|nvm| nvm.retire(&key)));
        retired.map_or(Ok(()), |retired| retired.make_durable())
    }

    /// Writes the buffered blocks to NVM, and makes all of that tier survive a crash, as far as the
    /// write budget allows. Correctness never needs this.
    pub fn flush(&self) -> Result<()> {
        self.tiers.nvm.as_ref().map_or(Ok(()), Nvm::flush)
    }

    /// Hits, latencies, memory, writes and fallbacks so far.
    pub fn stats(&self) -> CacheStats {
        self.tiers.stats()
    }

    /// Whether either tier seems to have the block. It does no I/O and does not count as a use, so
    /// a read may still miss: the NVM index knows a key only by a short signature.
    pub fn may_contain(&self, key: Key) -> bool {
        let key = self.hashed(key);
        self.tiers.dram.contains(&key)
            || self.tiers.nvm.as_ref().is_some_and(|nvm| nvm.contains(&key))
    }

    /// Whether a store should [`inherit`](Self::inherit) every block that it writes.
    pub(crate) fn admits_on_write(&self) -> bool {
        self.tiers.nvm.as_ref().is_some_and(Nvm::admits_on_write)
    }

    /// Gives NVM an immutable block that takes the place of hot ones, whatever admission would say.
    /// It waits while a working device catches up, so it is not for readers to call.
    pub(crate) fn inherit(&self, key: Key, encoding: u8, stored: Bytes) {
        self.tiers.observe(AccessKind::Inherit, key, 0, stored.len());
        if let Some(nvm) = &self.tiers.nvm {
            nvm.inherit(&self.hashed(key), Payload { encoding, bytes: stored, encoder: None });
        }
    }

    /// Reports `bytes` as [`CacheStats::pinned_bytes`] for as long as the guard lives.
    pub(crate) fn pin(&self, bytes: usize) -> Pinned {
        self.tiers.counters.pinned_bytes.add(bytes as u64);
        Pinned { tiers: Arc::clone(&self.tiers), bytes: bytes as u64 }
    }

    /// Adds a line to [`CacheStats::fallbacks`], unless it is there.
    pub(crate) fn note_fallback(&self, fallback: String) {
        self.tiers.fallbacks.lock().insert(fallback);
    }

    #[inline]
    fn hashed(&self, key: Key) -> HashedKey {
        key.hashed(self.tiers.seed)
    }

    #[inline]
    fn find(&self, key: &HashedKey) -> Found<'_> {
        let start = time_this_lookup().then(Instant::now);
        match self.lookup_dram(key) {
            Lookup::Hit(block, _) => {
                if let Some(start) = start {
                    self.tiers.counters.dram_latency.record(start.elapsed());
                }
                Found::Block(block)
            }
            miss => self.find_below_dram(key, miss),
        }
    }

    #[inline]
    fn lookup_dram(&self, key: &HashedKey) -> Lookup<'_> {
        let lookup = self.tiers.dram.lookup(key);
        if let Lookup::Hit(block, stored_bytes) = &lookup {
            self.tiers.observe(AccessKind::Read, key.key, block.len(), *stored_bytes);
            self.tiers.nvm.iter().for_each(|nvm| nvm.note_dram_hit(key));
        }
        lookup
    }

    #[inline(never)]
    fn find_below_dram<'a>(&'a self, key: &HashedKey, mut lookup: Lookup<'a>) -> Found<'a> {
        let counters = &self.tiers.counters;
        let lead = loop {
            match lookup {
                Lookup::Hit(block, _) => return Found::Block(block),
                Lookup::Lead(lead) => break lead,
                Lookup::Follow(outcome) => match outcome.wait() {
                    Some(loaded) => return Found::Block(self.tiers.share_load(key.key, loaded)),
                    None => lookup = self.lookup_dram(key),
                },
            }
        };
        let start = Instant::now();
        let nvm = self.tiers.nvm.as_ref();
        match nvm.and_then(|nvm| nvm.read(key, self.codec.as_deref(), start)) {
            Some(hit) => {
                let block = self.tiers.finish_from_nvm(lead, key, hit, self.codec.as_ref());
                counters.nvm_hits.add(1);
                counters.nvm_latency.record(start.elapsed());
                Found::Block(block)
            }
            None => Found::Nothing(lead, start),
        }
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("stats", &self.stats()).finish_non_exhaustive()
    }
}

/// True on one call in 256.
#[inline]
fn time_this_lookup() -> bool {
    thread_local!(static LOOKUPS: Cell<u8> = const { Cell::new(0) });
    LOOKUPS.with(|count| count.replace(count.get().wrapping_add(1)) == 0)
}

/// The guard from [`Cache::pin`].
pub(crate) struct Pinned {
    tiers: Arc<Tiers>,
    bytes: u64,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.tiers.counters.pinned_bytes.subtract(self.bytes);
    }
}
