//! The shards of the DRAM tier, each with its blocks and its loads in flight (single flight).
//!
//! A shard's lock orders everything that happens to a key. A change cancels the key's load and
//! updates NVM's index under that lock, and a load offers its block to NVM under it, so a slow load
//! cannot bring a replaced value back into either tier.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::lru::Lru;
use super::promise::Promise;
use crate::cache::codec::{Codec, Loaded};
use crate::cache::key::HashedKey;

/// Charged to each block for its list node, table slot, reference count and allocator headers.
pub(crate) const BLOCK_OVERHEAD: usize = 192;

/// A block larger than its shard is not kept, so small tiers have few shards.
const MIN_SHARD_BYTES: u64 = 2 << 20;
const MAX_SHARDS: u64 = 256;
/// That of a load which is its caller's alone, and whose block is not kept.
const NO_TICKET: u64 = u64::MAX;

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
    block: Bytes,
    block_bytes: u32,
    stored_bytes: u32,
    /// Since it came, up to [`Resident::MAX_HITS`].
    pub(crate) hits: u8,
    /// Kept only if the block may have to be encoded when it is evicted.
    pub(crate) codec: Option<Arc<dyn Codec>>,
}

impl Resident {
    /// Counting stops here, so that hits on the hottest blocks write nothing to them.
    pub(crate) const MAX_HITS: u8 = 64;

    /// `None` if the block is too large for any shard.
    #[inline]
    pub(crate) fn new(loaded: Loaded, codec: Option<Arc<dyn Codec>>) -> Option<Self> {
        let block_bytes = loaded.block_bytes.try_into().ok()?;
        let stored_bytes = loaded.stored_bytes.try_into().ok()?;
        // The first clone of a `Vec`'s bytes allocates, which a hit should not.
        Some(Self { block: loaded.block.clone(), block_bytes, stored_bytes, hits: 0, codec })
    }

    #[inline]
    pub(crate) fn loaded(&self) -> Loaded {
        Loaded::sized(self.block.clone(), self.block_bytes as usize, self.stored_bytes as usize)
    }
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
    Hit(Hit),
    /// The caller is to fetch the block, for itself and for whoever follows.
    Lead(Lead<'a>),
    Follow(Outcome),
}

pub(crate) struct Hit {
    pub(crate) block: Bytes,
    pub(crate) stored_bytes: usize,
    /// Which of the block's hits this is, unless they are past counting.
    pub(crate) number: Option<u8>,
}

thread_local! {
    static IS_LOADING: Cell<bool> = const { Cell::new(false) };
}

/// While one lives, this thread runs a loader. It then waits for no other load, as that one's loader
/// might be waiting for this.
pub(crate) struct Loading {
    was_loading: bool,
}

impl Loading {
    #[inline]
    pub(crate) fn run<T>(loader: impl FnOnce() -> T) -> T {
        let _guard = Self { was_loading: IS_LOADING.replace(true) };
        loader()
    }
}

impl Drop for Loading {
    #[inline]
    fn drop(&mut self) {
        IS_LOADING.set(self.was_loading);
    }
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
        Self::with_shards(capacity, count)
    }

    pub(crate) fn with_shards(capacity: u64, count: u64) -> Self {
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
        let hit = |resident: &mut Resident| {
            let number = (resident.hits < Resident::MAX_HITS).then(|| {
                resident.hits += 1;
                resident.hits
            });
            Hit {
                block: resident.block.clone(),
                stored_bytes: resident.stored_bytes as usize,
                number,
            }
        };
        if let Some(hit) = shard.blocks.get(key, hit) {
            shard.hits += 1;
            return Lookup::Hit(hit);
        }
        if let Some(load) = shard.loads.iter_mut().find(|load| load.key == *key) {
            if IS_LOADING.get() {
                return Lookup::Lead(Lead { home, ticket: NO_TICKET });
            }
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

    /// Runs `then` on the block, if it is there, before anyone can change it.
    pub(crate) fn with_block(&self, key: &HashedKey, then: impl FnOnce(&mut Resident)) {
        self.shard(key).lock().blocks.get(key, then);
    }

    /// Cancels every load, and takes the blocks out of each shard in turn.
    pub(crate) fn drain(&self) -> impl Iterator<Item = Lru<Resident>> {
        self.shards.iter().map(|shard| {
            let mut shard = shard.lock();
            shard.loads.drain(..).for_each(|load| load.conclude(|| None));
            shard.blocks.take_all()
        })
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
    /// Whether someone else leads the key's load, for whom this thread must not wait.
    pub(crate) fn is_private(&self) -> bool {
        self.ticket == NO_TICKET
    }

    /// Gives the followers the block and runs `then`, unless the key has changed since the load began.
    #[inline]
    pub(crate) fn finish(self, loaded: Loaded, then: impl FnOnce(&mut Lru<Resident>, Loaded)) {
        let this = ManuallyDrop::new(self);
        let mut shard = this.home.lock();
        if let Some(load) = shard.take_load(|load| load.ticket == this.ticket) {
            // Followers are released first: `then` runs a user's filter, which may panic.
            load.conclude(|| Some((loaded.block.clone(), loaded.stored_bytes)));
            then(&mut shard.blocks, loaded);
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
