//! The two tiers, and how a block enters them and moves between them.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::codec::{Codec, Loaded};
use super::dram::{BLOCK_OVERHEAD, Dram, Lead, Resident};
use super::key::HashedKey;
use super::latency::Histogram;
use super::lru::Lru;
use super::nvm::{Claim, Hit, Nvm};
use super::placement::Routing;
use super::stats::Counter;
use super::{Access, AccessKind, CacheStats, Key};

pub(super) type Observer = Arc<dyn Fn(&Access) + Send + Sync>;

pub(super) struct Tiers {
    pub(super) seed: u64,
    pub(super) dram: Dram,
    pub(super) nvm: Option<Nvm>,
    routing: Routing,
    observer: Option<Observer>,
    pub(super) counters: CachePadded<Counters>,
    pub(super) fallbacks: Mutex<BTreeSet<String>>,
}

#[derive(Default)]
pub(super) struct Counters {
    pub(super) shared_loads: Counter,
    pub(super) nvm_hits: Counter,
    pub(super) flash_reads: Counter,
    pub(super) misses: Counter,
    pub(super) pinned_bytes: Counter,
    pub(super) dram_latency: Histogram,
    pub(super) nvm_latency: Histogram,
    pub(super) flash_latency: Histogram,
}

impl Tiers {
    pub(super) fn new(
        dram_bytes: u64,
        nvm: Option<Nvm>,
        routing: Routing,
        observer: Option<Observer>,
    ) -> Self {
        Self {
            seed: nvm.as_ref().map_or_else(|| fastrand::u64(..), Nvm::seed),
            dram: Dram::new(dram_bytes),
            nvm,
            routing,
            observer,
            counters: CachePadded::default(),
            fallbacks: Mutex::default(),
        }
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

    /// Counts a read that someone else's load has served.
    pub(super) fn share_load(&self, key: Key, (block, stored_bytes): (Bytes, usize)) -> Bytes {
        self.observe(AccessKind::Read, key, block.len(), stored_bytes);
        self.counters.shared_loads.add(1);
        block
    }

    /// Ends a load with a block from NVM.
    #[inline]
    pub(super) fn finish_from_nvm(
        &self,
        lead: Lead<'_>,
        key: &HashedKey,
        hit: Hit,
        codec: Option<&Arc<dyn Codec>>,
    ) -> Bytes {
        self.observe(AccessKind::Read, key.key, hit.block.len(), hit.stored_bytes);
        lead.finish(&hit.block, hit.stored_bytes, |blocks| {
            if self.routing.promotes(hit.hits) {
                self.keep(blocks, key, hit.block.clone(), hit.stored_bytes, codec);
            }
        });
        hit.block
    }

    /// Ends a load with a block from flash.
    pub(super) fn finish_from_flash(
        &self,
        lead: Lead<'_>,
        key: &HashedKey,
        loaded: Loaded,
        codec: Option<&Arc<dyn Codec>>,
    ) -> Bytes {
        let (block, stored_bytes) = (loaded.block.clone(), loaded.stored_bytes());
        self.observe(AccessKind::Read, key.key, block.len(), stored_bytes);
        lead.finish(&block, stored_bytes, |blocks| {
            self.place(blocks, key, loaded, codec, Claim::Read)
        });
        block
    }

    /// Brings in a new block. `blocks` is its DRAM shard, which does not have it.
    pub(super) fn place(
        &self,
        blocks: &mut Lru<Resident>,
        key: &HashedKey,
        loaded: Loaded,
        codec: Option<&Arc<dyn Codec>>,
        claim: Claim,
    ) {
        let (block, stored_bytes) = (loaded.block.clone(), loaded.stored_bytes());
        let offer = |nvm: &Nvm| nvm.offer(key, nvm.payload(loaded, codec), claim);
        if self.routing.place(|| self.nvm.as_ref().is_some_and(offer)) {
            self.keep(blocks, key, block, stored_bytes, codec);
        }
    }

    #[inline]
    fn keep(
        &self,
        blocks: &mut Lru<Resident>,
        key: &HashedKey,
        block: Bytes,
        stored_bytes: usize,
        codec: Option<&Arc<dyn Codec>>,
    ) {
        let (charge, demotes) = (block.len() + BLOCK_OVERHEAD, self.routing.demotes());
        let resident = Resident { block, stored_bytes, codec: codec.filter(|_| demotes).cloned() };
        blocks.insert(*key, resident, charge, |key, Resident { block, codec, .. }| {
            let Some(nvm) = &self.nvm else { return };
            nvm.note_dram_eviction();
            if demotes && !nvm.contains(&key) {
                nvm.offer(&key, nvm.payload(Loaded::new(block), codec.as_ref()), Claim::Read);
            }
        });
    }

    pub(super) fn stats(&self) -> CacheStats {
        let Self { dram, nvm, counters, fallbacks, .. } = self;
        let dram = dram.usage();
        let mut fallbacks = fallbacks.lock().clone();
        fallbacks.extend(nvm.iter().flat_map(Nvm::fallbacks));
        CacheStats {
            dram_hits: dram.hits + counters.shared_loads.get(),
            nvm_hits: counters.nvm_hits.get(),
            flash_reads: counters.flash_reads.get(),
            misses: counters.misses.get(),
            dram_bytes: dram.bytes,
            pinned_bytes: counters.pinned_bytes.get(),
            dram_latency: counters.dram_latency.snapshot(),
            nvm_latency: counters.nvm_latency.snapshot(),
            flash_latency: counters.flash_latency.snapshot(),
            fallbacks: fallbacks.into_iter().collect(),
            nvm: nvm.as_ref().map(Nvm::stats),
        }
    }
}
