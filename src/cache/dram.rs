//! The DRAM tier: a sharded, byte-bounded LRU of decoded blocks, and the loads in flight.
//!
//! A shard's lock orders everything that happens to a key. A change cancels the key's load and
//! updates NVM's index under that lock, and a load offers its block to NVM under it, so a slow load
//! cannot bring a replaced value back into either tier.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::codec::Codec;
use super::key::HashedKey;
use super::lru::Lru;
use super::promise::Promise;

/// Charged to each block for its list node, table slot, reference count and allocator headers.
pub(crate) const BLOCK_OVERHEAD: usize = 192;

/// A block larger than its shard is not kept, so small tiers have few shards.
const MIN_SHARD_BYTES: u64 = 2 << 20;
const MAX_SHARDS: u64 = 256;

pub(crate) struct Dram {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
}

struct Shard {
    blocks: Lru<Resident>,
    hits: u64,
    /// As few as there are threads in this shard, so a search beats a map.
    loads: Vec<Load>,
    next_ticket: u64,
}

pub(crate) struct Resident {
    pub(crate) block: Bytes,
    pub(crate) stored_bytes: usize,
    /// Kept only if the block may have to be encoded when it is evicted.
    pub(crate) codec: Option<Arc<dyn Codec>>,
}

struct Load {
    key: HashedKey,
    ticket: u64,
    /// Made by the first follower. Most loads have none.
    outcome: Option<Outcome>,
}

/// How a shared load ended: a block and its stored size. On `None` its followers must look again.
pub(crate) type Outcome = Promise<Option<(Bytes, usize)>>;

pub(crate) enum Lookup<'a> {
    /// A block and its stored size.
    Hit(Bytes, usize),
    /// The caller is to fetch the block, for itself and for whoever follows.
    Lead(Lead<'a>),
    Follow(Outcome),
}

#[derive(Default)]
pub(crate) struct DramUsage {
    pub(crate) hits: u64,
    pub(crate) bytes: u64,
}

impl Dram {
    pub(crate) fn new(capacity: u64) -> Self {
        let count = match capacity {
            // No block is kept, but every lookup still takes a shard's lock.
            0 => MAX_SHARDS,
            _ => (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS),
        };
        let shard = || Shard {
            blocks: Lru::new(capacity / count),
            hits: 0,
            loads: Vec::new(),
            next_ticket: 0,
        };
        Self { shards: (0..count).map(|_| Mutex::new(shard()).into()).collect() }
    }

    #[inline]
    fn shard(&self, key: &HashedKey) -> &Mutex<Shard> {
        &self.shards[key.hash.pick(self.shards.len())]
    }

    #[inline]
    pub(crate) fn lookup(&self, key: &HashedKey) -> Lookup<'_> {
        let home = self.shard(key);
        let mut shard = home.lock();
        if let Some(hit) =
            shard.blocks.get(key, |it| Lookup::Hit(it.block.clone(), it.stored_bytes))
        {
            shard.hits += 1;
            return hit;
        }
        if let Some(load) = shard.loads.iter_mut().find(|load| load.key == *key) {
            return Lookup::Follow(load.outcome.get_or_insert_with(Promise::new).clone());
        }
        let ticket = shard.next_ticket;
        shard.next_ticket += 1;
        shard.loads.push(Load { key: *key, ticket, outcome: None });
        Lookup::Lead(Lead { home, ticket })
    }

    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.shard(key).lock().blocks.contains(key)
    }

    /// Removes a block, cancels its load, and runs `then` before anyone can see the change.
    pub(crate) fn remove<T>(
        &self,
        key: &HashedKey,
        then: impl FnOnce(&mut Lru<Resident>) -> T,
    ) -> T {
        let mut shard = self.shard(key).lock();
        if let Some(cancelled) = shard.take_load(|load| load.key == *key) {
            cancelled.conclude(|| None);
        }
        shard.blocks.remove(key);
        then(&mut shard.blocks)
    }

    pub(crate) fn usage(&self) -> DramUsage {
        self.shards.iter().fold(DramUsage::default(), |sum, shard| {
            let shard = shard.lock();
            DramUsage {
                hits: sum.hits + shard.hits,
                bytes: sum.bytes + shard.blocks.bytes() as u64,
            }
        })
    }
}

impl Shard {
    fn take_load(&mut self, wanted: impl Fn(&Load) -> bool) -> Option<Load> {
        let position = self.loads.iter().position(wanted)?;
        Some(self.loads.swap_remove(position))
    }
}

impl Load {
    fn conclude(self, ending: impl FnOnce() -> Option<(Bytes, usize)>) {
        if let Some(outcome) = self.outcome {
            outcome.keep(ending());
        }
    }
}

/// The duty to fetch a block. Dropping it, by error or panic, sends the followers to look again.
pub(crate) struct Lead<'a> {
    home: &'a Mutex<Shard>,
    ticket: u64,
}

impl Lead<'_> {
    /// Gives the followers the block and runs `then`, unless the key has changed since the load began.
    #[inline]
    pub(crate) fn finish(
        self,
        block: &Bytes,
        stored_bytes: usize,
        then: impl FnOnce(&mut Lru<Resident>),
    ) {
        let this = ManuallyDrop::new(self);
        let mut shard = this.home.lock();
        if let Some(load) = shard.take_load(|load| load.ticket == this.ticket) {
            // Followers are released first: `then` runs a user's filter, which may panic.
            load.conclude(|| Some((block.clone(), stored_bytes)));
            then(&mut shard.blocks);
        }
    }
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        let abandoned = self.home.lock().take_load(|load| load.ticket == self.ticket);
        if let Some(load) = abandoned {
            load.conclude(|| None);
        }
    }
}
