//! The two tiers, and how a block enters them and moves between them. The cache and the simulator
//! both go through here.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::access::{Access, AccessKind};
use super::codec::{Codec, Loaded};
use super::contents::{Contents, Hints};
use super::dram::{Caller, Dram, Lead, Lookup, Lru, Resident};
use super::key::{HashedKey, Key};
use super::latency::Histogram;
use super::nvm::{Changes, Hit, Nvm};
use super::policy::{Claim, Routing};
use super::stats::CacheStats;
use super::striped::{Counter, Striped};
use crate::Result;

/// A block in DRAM is brought to NVM's notice at this hit, and at each doubling of it.
const FIRST_NOTICED_HIT: u8 = 4;
/// What closing spends on the blocks that only DRAM has.
const HANDOVER_TIME: Duration = Duration::from_secs(1);

pub(super) type Observer = Arc<dyn Fn(&Access) + Send + Sync>;
type CodecRef<'a> = Option<&'a Arc<dyn Codec>>;

pub(super) struct Tiers {
    pub(super) seed: u64,
    pub(super) dram: Dram,
    /// What a block in DRAM is charged beside its own bytes.
    dram_overhead: usize,
    pub(super) nvm: Option<Nvm>,
    routing: Routing,
    observer: Option<Observer>,
    counters: Striped<Counters>,
    pub(super) fallbacks: Mutex<BTreeSet<String>>,
}

#[derive(Default)]
pub(super) struct Counters {
    pub(super) dram_hits: Counter,
    pub(super) nvm_hits: Counter,
    pub(super) flash_reads: Counter,
    pub(super) misses: Counter,
    pub(super) expired: Counter,
    pub(super) undecodable: Counter,
    dram_evictions: Counter,
    pub(super) pinned_bytes: Counter,
    pub(super) dram_latency: Histogram,
    pub(super) nvm_latency: Histogram,
    pub(super) flash_latency: Histogram,
}

impl Tiers {
    /// `seed` hashes the keys if there is no NVM tier.
    pub(super) fn new(
        (dram, dram_overhead): (Dram, usize),
        nvm: Option<Nvm>,
        routing: Routing,
        observer: Option<Observer>,
        seed: u64,
    ) -> Self {
        Self {
            seed: nvm.as_ref().map_or(seed, Nvm::seed),
            dram,
            dram_overhead,
            nvm,
            routing,
            observer,
            counters: Striped::default(),
            fallbacks: Mutex::default(),
        }
    }

    /// This thread's.
    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        self.counters.local()
    }

    #[inline]
    pub(super) fn observe(
        &self,
        kind: AccessKind,
        key: Key,
        block_bytes: usize,
        stored_bytes: usize,
    ) {
        if let Some(observer) = &self.observer {
            observer(&Access::new(kind, key, block_bytes, stored_bytes));
        }
    }

    /// Looks in DRAM. One lookup in 256 is to be a sample.
    #[inline]
    pub(super) fn lookup<T>(
        &self,
        key: &HashedKey,
        codec: CodecRef<'_>,
        (caller, is_sample): (Caller, bool),
        read: impl FnOnce(&Contents) -> T,
    ) -> Lookup<'_, T> {
        let lookup = self.dram.lookup(key, caller, read);
        if let Lookup::Hit(hit) = &lookup {
            self.counters().dram_hits.add(1);
            self.observe(
                AccessKind::Read,
                key.key,
                hit.block_bytes as usize,
                hit.stored_bytes as usize,
            );
            self.note_dram_hit(key, codec, (hit.number, is_sample));
        }
        lookup
    }

    /// Tells NVM of a block's hit with this `number`, which is `None` once they are past counting.
    #[inline]
    pub(super) fn note_dram_hit(
        &self,
        key: &HashedKey,
        codec: CodecRef<'_>,
        (number, is_sample): (Option<u8>, bool),
    ) {
        let Some(nvm) = &self.nvm else { return };
        nvm.note_dram_hit(key);
        let is_milestone = |number: u8| number >= FIRST_NOTICED_HIT && number.is_power_of_two();
        if number.map_or(is_sample, is_milestone) {
            self.keep_warm(nvm, key, codec);
        }
    }

    /// Takes back a hit on an object that has turned out to be of no use, and drops that.
    pub(super) fn reject(&self, key: &HashedKey, object: &Contents) {
        self.counters().dram_hits.subtract(1);
        self.dram.reject(key, object);
    }

    /// Counts a read that someone else's load has served.
    pub(super) fn share_load(&self, key: Key, loaded: Loaded) -> Contents {
        self.observe(AccessKind::Read, key, loaded.block_bytes, loaded.stored_bytes);
        self.counters().dram_hits.add(1);
        loaded.block
    }

    /// Ends a load with a block from NVM.
    #[inline]
    pub(super) fn finish_from_nvm(
        &self,
        lead: Lead<'_>,
        key: &HashedKey,
        hit: Hit,
        codec: CodecRef<'_>,
    ) {
        let Hit { loaded, hits } = hit;
        self.observe(AccessKind::Read, key.key, loaded.block_bytes, loaded.stored_bytes);
        self.counters().nvm_hits.add(1);
        lead.finish(loaded, |blocks, loaded| {
            self.promote(blocks, key, Hit { loaded, hits }, codec)
        });
    }

    /// Ends a load with a block from flash.
    #[inline]
    pub(super) fn finish_from_flash(
        &self,
        lead: Lead<'_>,
        key: &HashedKey,
        loaded: Loaded,
        codec: CodecRef<'_>,
    ) {
        self.observe(AccessKind::Read, key.key, loaded.block_bytes, loaded.stored_bytes);
        lead.finish(loaded, |blocks, loaded| self.place(blocks, key, loaded, codec, Claim::Read));
    }

    /// Replaces the key's block, or with `None` removes it. What is returned must be recorded.
    #[inline]
    pub(super) fn change(
        &self,
        key: &HashedKey,
        block: Option<Loaded>,
        codec: CodecRef<'_>,
    ) -> Changes {
        match &block {
            Some(it) => self.observe(AccessKind::Insert, key.key, it.block_bytes, it.stored_bytes),
            None => self.observe(AccessKind::Remove, key.key, 0, 0),
        }
        let nvm = self.nvm.as_ref().filter(|_| key.key.is_mutable() || block.is_none());
        self.dram.remove(key, |blocks| {
            let changes = nvm.map(|nvm| nvm.invalidate(key));
            if let Some(loaded) = block {
                self.place(blocks, key, loaded, codec, Claim::Written);
            }
            changes.unwrap_or_default()
        })
    }

    #[inline]
    pub(super) fn record(&self, changes: Changes) -> Result<()> {
        self.nvm.as_ref().map_or(Ok(()), |nvm| nvm.record(changes))
    }

    pub(super) fn resize_dram(&self, bytes: u64) {
        self.dram.resize(bytes, |key, resident| self.demote(&key, &resident));
    }

    /// NVM goes first, or a read could bring one of its blocks back to DRAM.
    pub(super) fn clear(&self) -> Result<()> {
        let clear_dram = || self.dram.drain().for_each(drop);
        let Some(nvm) = &self.nvm else {
            clear_dram();
            return Ok(());
        };
        nvm.clear(clear_dram)
    }

    pub(super) fn stats(&self) -> CacheStats {
        let Self { dram, nvm, counters, fallbacks, .. } = self;
        let mut fallbacks = fallbacks.lock().clone();
        fallbacks.extend(nvm.iter().flat_map(Nvm::fallbacks));
        CacheStats {
            dram_hits: counters.sum(|it| &it.dram_hits),
            nvm_hits: counters.sum(|it| &it.nvm_hits),
            flash_reads: counters.sum(|it| &it.flash_reads),
            misses: counters.sum(|it| &it.misses),
            expired: counters.sum(|it| &it.expired),
            undecodable: counters.sum(|it| &it.undecodable),
            dram_entries: dram.entries(),
            dram_bytes: dram.bytes(),
            dram_evictions: counters.sum(|it| &it.dram_evictions),
            pinned_bytes: counters.sum(|it| &it.pinned_bytes),
            dram_latency: Histogram::sum(counters.iter().map(|it| &it.dram_latency)),
            nvm_latency: Histogram::sum(counters.iter().map(|it| &it.nvm_latency)),
            flash_latency: Histogram::sum(counters.iter().map(|it| &it.flash_latency)),
            fallbacks: fallbacks.into_iter().collect(),
            nvm: nvm.as_ref().map(Nvm::stats),
        }
    }

    /// Takes a block that NVM has served into its DRAM shard, if the placement says so.
    #[inline]
    pub(super) fn promote(
        &self,
        blocks: &mut Lru<Resident>,
        key: &HashedKey,
        hit: Hit,
        codec: CodecRef<'_>,
    ) {
        if self.routing.promotes(hit.hits) {
            self.keep(blocks, key, hit.loaded, codec);
        }
    }

    /// Brings in a new block. `blocks` is its DRAM shard, which does not have it.
    #[inline]
    pub(super) fn place(
        &self,
        blocks: &mut Lru<Resident>,
        key: &HashedKey,
        loaded: Loaded,
        codec: CodecRef<'_>,
        claim: Claim,
    ) {
        let Hints { skips_dram, skips_nvm, skips_admission } = loaded.hints;
        let claim = if skips_admission { Claim::Inherited } else { claim };
        let offer = || {
            !skips_nvm && self.nvm.as_ref().is_some_and(|nvm| nvm.offer(key, &loaded, codec, claim))
        };
        // A hint would be lost if its block waited in DRAM to be offered.
        let routing =
            if skips_dram || skips_admission { self.routing.through() } else { self.routing };
        if routing.place(offer) {
            self.keep(blocks, key, loaded, codec);
        }
    }

    #[inline]
    fn keep(
        &self,
        blocks: &mut Lru<Resident>,
        key: &HashedKey,
        loaded: Loaded,
        codec: CodecRef<'_>,
    ) {
        if loaded.hints.skips_dram {
            return;
        }
        let charge = loaded.block_bytes.saturating_add(self.dram_overhead).max(1);
        if let Some(resident) =
            Resident::new(loaded, codec.filter(|_| self.routing.demotes()).cloned())
        {
            blocks.insert(*key, resident, charge, |key, resident| self.demote(&key, &resident));
        }
    }

    /// DRAM has evicted the block. Its shard is still locked.
    #[inline]
    fn demote(&self, key: &HashedKey, resident: &Resident) {
        self.counters().dram_evictions.add(1);
        let Some(nvm) = &self.nvm else { return };
        nvm.note_dram_eviction();
        if self.routing.demotes() && resident.can_be_offered && !nvm.contains(key) {
            nvm.offer(key, &resident.loaded(), resident.codec.as_ref(), Claim::Read);
        }
    }

    /// NVM never sees the reads of a block that stays in DRAM, so it would not have the hottest
    /// blocks after a restart. This passes some of them on.
    #[inline(never)]
    fn keep_warm(&self, nvm: &Nvm, key: &HashedKey, codec: CodecRef<'_>) {
        if !nvm.touch(key) {
            self.dram.with_block(key, |resident| {
                if !resident.can_be_offered {
                    return;
                }
                let is_proven = resident.hits == Resident::MAX_HITS;
                nvm.offer(
                    key,
                    &resident.loaded(),
                    codec,
                    if is_proven { Claim::Resident } else { Claim::Reread },
                );
            });
        }
    }
}

impl Drop for Tiers {
    /// Gives NVM the blocks that have had hits in DRAM, and those that would have gone there later.
    fn drop(&mut self) {
        let Some(nvm) = self.nvm.as_ref().filter(|nvm| !nvm.is_simulated()) else { return };
        // More would push out the blocks that NVM has chosen, and at last one another.
        let (deadline, mut room) = (Instant::now() + HANDOVER_TIME, nvm.capacity() / 2);
        let mut shards: Vec<_> = self.dram.drain().collect();
        // The shards take turns, so that the most recently used blocks come first.
        while !shards.is_empty() && room > 0 && Instant::now() < deadline {
            shards.retain_mut(|blocks| {
                let Some((key, resident)) = blocks.pop_newest() else { return false };
                let claim = if resident.hits > 0 { Claim::Resident } else { Claim::Read };
                let is_wanted = resident.hits > 0 || self.routing.demotes();
                if is_wanted && resident.can_be_offered && !nvm.contains(&key) {
                    let loaded = resident.loaded();
                    nvm.wait_for_room(&key, Some(deadline));
                    if nvm.offer(&key, &loaded, resident.codec.as_ref(), claim) {
                        room = room.saturating_sub(loaded.block_bytes as u64);
                    }
                }
                true
            });
        }
    }
}
