//! The cache's handle, with the reads and changes of single blocks.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::access::AccessKind;
use super::codec::{Codec, Loaded};
use super::contents::Contents;
use super::dram::{Caller, Lead, Loading, Lookup};
use super::flight;
use super::key::{HashedKey, Key};
use super::nvm::{Hit, Nvm};
use super::stats::CacheStats;
use super::tiers::Tiers;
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
    pub(super) tiers: Arc<Tiers>,
    pub(super) codec: Option<Arc<dyn Codec>>,
}

/// What the two tiers have to say about a key.
pub(super) enum Found<'a> {
    Block(Bytes),
    /// Neither has it. The search left DRAM at the given time.
    Nothing(Lead<'a>, Instant),
}

impl Cache {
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
                self.tiers.counters().misses.add(1);
                None
            }
        }
    }

    /// Returns the block, from `load` if neither tier has it.
    ///
    /// Threads that miss the same key share one call to a loader; if it fails, the next one tries
    /// its own. A loader may use the cache. It waits for no other loader, and so may miss a block, or
    /// load one, that another thread is loading.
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
                self.tiers.counters().flash_reads.add(1);
                let loaded = Loading::run(load)?;
                let block = self.finish_from_flash(lead, &key, loaded);
                self.tiers.counters().flash_latency.record(start.elapsed());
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
        let block = Some(Loaded::new(block));
        self.tiers.record(self.tiers.change(&self.hashed(key), block, self.codec.as_ref()))
    }

    /// As [`insert`](Self::insert), for a block that is known to be wanted, such as the rewritten form
    /// of a hot one. It goes to NVM alone, without asking the admission rule. The write budget and the
    /// bypass rules still apply.
    ///
    /// It waits while the device catches up, so it is for background threads. It does not wait for
    /// recovery, nor for a device that has finished nothing in two seconds. The block may then be dropped.
    ///
    /// ```
    /// # let cache = nvtier::Cache::builder().nvm_stand_in(2 << 20, Default::default()).open()?;
    /// let key = nvtier::Key::immutable(1);
    /// cache.warm(key, "block")?;
    /// assert_eq!(cache.nvm_hits(key), Some(0));
    /// assert!(cache.get(key).is_some());
    /// assert_eq!(cache.nvm_hits(key), Some(1));
    /// # Ok::<(), nvtier::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`].
    pub fn warm(&self, key: Key, block: impl Into<Bytes>) -> Result<()> {
        let (key, mut block) = (self.hashed(key), Loaded::new(block));
        (block.hints.skips_dram, block.hints.skips_admission) = (true, true);
        self.tiers.nvm.iter().for_each(|nvm| nvm.wait_for_room_patiently(&key));
        self.tiers.record(self.tiers.change(&key, Some(block), self.codec.as_ref()))
    }

    /// Removes the block from both tiers.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`].
    pub fn remove(&self, key: Key) -> Result<()> {
        self.tiers.record(self.tiers.change(&self.hashed(key), None, None))
    }

    /// Drops every block from both tiers, in a way that survives a crash. It writes two pages to each
    /// device, whatever its size, and erases nothing: the bytes stay until they are overwritten.
    ///
    /// ```
    /// # let cache = nvtier::Cache::builder().nvm_stand_in(2 << 20, Default::default()).open()?;
    /// let key = nvtier::Key::mutable(1);
    /// cache.insert(key, "value")?;
    /// cache.clear()?;
    /// assert_eq!(cache.get(key), None);
    /// # Ok::<(), nvtier::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a device fails to record it. The blocks are gone for this process, but could return after
    /// a restart.
    pub fn clear(&self) -> Result<()> {
        self.tiers.clear()
    }

    /// Makes the next opening find no blocks, whether this process closes the cache or crashes. That
    /// includes the blocks that are cached after this call. The running cache goes on serving them all.
    ///
    /// It is for a [`clear`](Self::clear) that is planned for later, and that a restart must not
    /// forget. That `clear` ends its effect, and so does the next opening. It writes two pages to each
    /// device, and first waits for recovery to end.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("cache.nv");
    /// let (builder, key) = (nvtier::Cache::builder().nvm(&path, 8 << 20), nvtier::Key::mutable(1));
    /// let cache = builder.clone().open()?;
    /// cache.clear_at_restart()?;
    /// cache.insert(key, "value")?;
    /// assert!(cache.get(key).is_some());
    /// drop(cache);
    /// assert_eq!(builder.open()?.get(key), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a device fails to record it. The next opening may then find any of the blocks, or none.
    pub fn clear_at_restart(&self) -> Result<()> {
        self.tiers.nvm.as_ref().map_or(Ok(()), Nvm::clear_at_restart)
    }

    /// Writes the buffered blocks to NVM, and makes all of that tier survive a crash, as far as the
    /// write budget allows. Correctness never needs this.
    pub fn flush(&self) -> Result<()> {
        self.tiers.nvm.as_ref().map_or(Ok(()), Nvm::flush)
    }

    /// Gives the DRAM tier another size, and evicts what no longer fits. The number of its shards stays
    /// as it was at opening, so the largest block that it keeps shrinks or grows with it.
    pub fn resize_dram(&self, bytes: u64) {
        self.tiers.resize_dram(bytes);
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

    /// How often the block has been read from NVM since it was last written there, or `None` if NVM
    /// lacks it. The count stops at 6. It is as cheap, and as sure, as [`may_contain`](Self::may_contain).
    pub fn nvm_hits(&self, key: Key) -> Option<u8> {
        self.tiers.nvm.as_ref()?.hits(&self.hashed(key))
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
            nvm.inherit(&self.hashed(key), &Loaded::new(Bytes::new()).stored_as(encoding, stored));
        }
    }

    /// Reports `bytes` as [`CacheStats::pinned_bytes`] for as long as the guard lives.
    pub(crate) fn pin(&self, bytes: usize) -> Pinned {
        self.tiers.counters().pinned_bytes.add(bytes as u64);
        Pinned { tiers: Arc::clone(&self.tiers), bytes: bytes as u64 }
    }

    /// Adds a line to [`CacheStats::fallbacks`], unless it is there.
    pub(crate) fn note_fallback(&self, fallback: String) {
        self.tiers.fallbacks.lock().insert(fallback);
    }

    #[inline]
    pub(super) fn hashed(&self, key: Key) -> HashedKey {
        key.hashed(self.tiers.seed)
    }

    #[inline]
    pub(super) fn lookup_dram(&self, key: &HashedKey, caller: Caller) -> Lookup<'_> {
        self.read_dram(key, caller, Contents::clone)
    }

    /// `read` is given a hit's block under a lock, so it must be quick.
    #[inline]
    pub(super) fn read_dram<T>(
        &self,
        key: &HashedKey,
        caller: Caller,
        read: impl FnOnce(&Contents) -> T,
    ) -> Lookup<'_, T> {
        let start = is_sample().then(Instant::now);
        let lookup = self.tiers.lookup(key, self.codec.as_ref(), (caller, start.is_some()), read);
        if let (Some(start), Lookup::Hit(_)) = (start, &lookup) {
            self.tiers.counters().dram_latency.record(start.elapsed());
        }
        lookup
    }

    /// Ends a search that has left DRAM at `start` with what NVM has given.
    #[inline]
    pub(super) fn conclude<'a>(
        &self,
        lead: Lead<'a>,
        key: &HashedKey,
        hit: Option<Hit>,
        start: Instant,
    ) -> Found<'a> {
        let Some(hit) = hit else { return Found::Nothing(lead, start) };
        let block = self.finish_from_nvm(lead, key, hit);
        self.tiers.counters().nvm_latency.record(start.elapsed());
        Found::Block(block)
    }

    #[inline]
    pub(super) fn finish_from_nvm(&self, lead: Lead<'_>, key: &HashedKey, hit: Hit) -> Bytes {
        let block = hit.loaded.block.clone().into_bytes();
        self.tiers.finish_from_nvm(lead, key, hit, self.codec.as_ref());
        block
    }

    #[inline]
    pub(super) fn finish_from_flash(
        &self,
        lead: Lead<'_>,
        key: &HashedKey,
        loaded: Loaded,
    ) -> Bytes {
        let block = loaded.block.clone().into_bytes();
        self.tiers.finish_from_flash(lead, key, loaded, self.codec.as_ref());
        block
    }

    #[inline]
    fn find(&self, key: &HashedKey) -> Found<'_> {
        match self.lookup_dram(key, Caller::Thread) {
            Lookup::Hit(hit) => Found::Block(hit.block.into_bytes()),
            miss => self.find_below_dram(key, miss),
        }
    }

    #[inline(never)]
    fn find_below_dram<'a>(&'a self, key: &HashedKey, mut lookup: Lookup<'a>) -> Found<'a> {
        let lead = loop {
            match lookup {
                Lookup::Hit(hit) => return Found::Block(hit.block.into_bytes()),
                Lookup::Lead(lead) => break lead,
                Lookup::Follow(load) => match flight::follow_blocking(load) {
                    Some(it) => {
                        return Found::Block(self.tiers.share_load(key.key, it).into_bytes());
                    }
                    None => lookup = self.lookup_dram(key, Caller::Thread),
                },
            }
        };
        let start = Instant::now();
        let hit =
            self.tiers.nvm.as_ref().and_then(|nvm| nvm.read(key, self.codec.as_deref(), start));
        self.conclude(lead, key, hit, start)
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("stats", &self.stats()).finish_non_exhaustive()
    }
}

/// True on one call in 256.
#[inline]
fn is_sample() -> bool {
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
        self.tiers.counters().pinned_bytes.subtract(self.bytes);
    }
}
