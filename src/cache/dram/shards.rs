//! The shards of the DRAM tier, each with its blocks and its loads in flight (single flight).
//!
//! A shard's lock orders everything that happens to a key. A change cancels the key's load and
//! updates NVM's index under that lock, and a load offers its block to NVM under it, so a slow load
//! cannot bring a replaced value back into either tier.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::loads::{Caller, Loads, Outcome, Role, Suspension, Ticket};
use super::lru::Lru;
use super::pulse::Pulse;
use crate::cache::codec::{Codec, Loaded};
use crate::cache::contents::Contents;
use crate::cache::key::HashedKey;

/// Charged to each block for its list node, table slot, reference count and allocator headers.
pub(crate) const BLOCK_OVERHEAD: usize = 192;

const MAX_SHARDS: u64 = 256;

pub(crate) struct Dram {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
}

struct Shard {
    /// On cache lines apart from the lock's, as a hit only reads these and each core can keep them.
    blocks: CachePadded<Lru<Resident>>,
    loads: Loads,
}

pub(crate) struct Resident {
    block: Contents,
    block_bytes: u32,
    stored_bytes: u32,
    /// Since it came, up to [`Resident::MAX_HITS`].
    pub(crate) hits: u8,
    pub(crate) can_be_offered: bool,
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
        let (block, can_be_offered) = (loaded.block.clone(), loaded.can_be_offered_later());
        Some(Self { block, block_bytes, stored_bytes, hits: 0, can_be_offered, codec })
    }

    /// Which of the block's hits this is, unless they are past counting.
    #[inline]
    pub(crate) fn count_hit(&mut self) -> Option<u8> {
        (self.hits < Self::MAX_HITS).then(|| {
            self.hits += 1;
            self.hits
        })
    }

    #[inline]
    pub(crate) fn loaded(&self) -> Loaded {
        Loaded::sized(self.block.clone(), self.block_bytes as usize, self.stored_bytes as usize)
    }
}

pub(crate) enum Lookup<'a, T = Contents> {
    Hit(Hit<T>),
    /// The caller is to fetch the block, for itself and for whoever follows.
    Lead(Lead<'a>),
    Follow(Follow<'a>),
}

impl<'a, T> Lookup<'a, Result<T, Contents>> {
    /// What was read from a hit, or else the lookup as if nothing had been.
    #[inline]
    pub(crate) fn transpose(self) -> Result<T, Lookup<'a>> {
        match self {
            Self::Hit(Hit { block, block_bytes, stored_bytes, number }) => {
                block.map_err(|block| Lookup::Hit(Hit { block, block_bytes, stored_bytes, number }))
            }
            Self::Lead(lead) => Err(Lookup::Lead(lead)),
            Self::Follow(follow) => Err(Lookup::Follow(follow)),
        }
    }
}

pub(crate) struct Hit<T> {
    pub(crate) block: T,
    pub(crate) block_bytes: u32,
    pub(crate) stored_bytes: u32,
    /// Which of the block's hits this is, unless they are past counting.
    pub(crate) number: Option<u8>,
}

impl Dram {
    pub(crate) fn new(capacity: u64, min_shard_bytes: u64) -> Self {
        let count = match capacity {
            // No block is kept, but every lookup still takes a shard's lock.
            0 => MAX_SHARDS,
            _ => (capacity / min_shard_bytes).clamp(1, MAX_SHARDS),
        };
        Self::with_shards(capacity, count)
    }

    pub(crate) fn with_shards(capacity: u64, count: u64) -> Self {
        let shard = || Shard { blocks: Lru::new(capacity / count).into(), loads: Loads::default() };
        Self { shards: (0..count).map(|_| Mutex::new(shard()).into()).collect() }
    }

    #[inline]
    fn shard(&self, key: &HashedKey) -> &Mutex<Shard> {
        &self.shards[key.hash.pick(self.shards.len())]
    }

    /// `read` is given a hit's block, under the shard's lock.
    #[inline]
    pub(crate) fn lookup<T>(
        &self,
        key: &HashedKey,
        caller: Caller,
        read: impl FnOnce(&Contents) -> T,
    ) -> Lookup<'_, T> {
        let home = self.shard(key);
        let mut shard = home.lock();
        let hit = |resident: &mut Resident| {
            let number = resident.count_hit();
            let Resident { block_bytes, stored_bytes, .. } = *resident;
            Hit { block: read(&resident.block), block_bytes, stored_bytes, number }
        };
        if let Some(hit) = shard.blocks.get(key, hit) {
            return Lookup::Hit(hit);
        }
        match shard.loads.join(key, caller) {
            Role::Lead(ticket) => Lookup::Lead(Lead { home, ticket: Some(ticket) }),
            Role::Alone => Lookup::Lead(Lead { home, ticket: None }),
            Role::Follow(outcome, task) => Lookup::Follow(Follow { home, outcome, task }),
        }
    }

    /// Locks the key's shard, for a caller that never has a load in flight.
    #[inline]
    pub(crate) fn blocks_of(&self, key: &HashedKey) -> MappedMutexGuard<'_, Lru<Resident>> {
        MutexGuard::map(self.shard(key).lock(), |shard| &mut *shard.blocks)
    }

    /// Drops an object that has turned out to be of no use, unless it has been replaced.
    pub(crate) fn reject(&self, key: &HashedKey, object: &Contents) {
        let mut shard = self.shard(key).lock();
        if shard.blocks.get(key, |resident| resident.block.is_same_object(object)) == Some(true) {
            shard.blocks.remove(key);
        }
    }

    /// What no longer fits is passed to `evicted`, under its shard's lock.
    pub(crate) fn resize(&self, capacity: u64, mut evicted: impl FnMut(HashedKey, Resident)) {
        for shard in &self.shards {
            // A few at a time, so that readers get their turns.
            while !shard.lock().blocks.resize(
                capacity / self.shards.len() as u64,
                256,
                &mut evicted,
            ) {}
        }
    }

    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.shard(key).lock().blocks.contains(key)
    }

    pub(crate) fn stored_bytes(&self, key: &HashedKey) -> Option<usize> {
        self.shard(key).lock().blocks.peek(key).map(|resident| resident.stored_bytes as usize)
    }

    /// Runs `then` on the block, if it is there, before anyone can change it.
    pub(crate) fn with_block(&self, key: &HashedKey, then: impl FnOnce(&mut Resident)) {
        self.shard(key).lock().blocks.get(key, then);
    }

    /// Cancels every load, and takes the blocks out of each shard in turn.
    pub(crate) fn drain(&self) -> impl Iterator<Item = Lru<Resident>> {
        self.shards.iter().map(|shard| {
            let mut shard = shard.lock();
            let (_followers, blocks) = (shard.loads.cancel_all(), shard.blocks.take_all());
            drop(shard);
            blocks
        })
    }

    /// Removes a block, cancels its load, and runs `then` before anyone can see the change.
    pub(crate) fn remove<T>(
        &self,
        key: &HashedKey,
        then: impl FnOnce(&mut Lru<Resident>) -> T,
    ) -> T {
        let (_followers, mut shard);
        shard = self.shard(key).lock();
        _followers = shard.loads.cancel(key);
        shard.blocks.remove(key);
        then(&mut shard.blocks)
    }

    pub(crate) fn entries(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().blocks.len() as u64).sum()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().blocks.bytes() as u64).sum()
    }
}

/// A wait for someone else's load.
pub(crate) struct Follow<'a> {
    home: &'a Mutex<Shard>,
    pub(crate) outcome: Outcome,
    /// The load, if a task leads it.
    task: Option<Ticket>,
}

impl Follow<'_> {
    pub(crate) fn can_stall(&self) -> bool {
        self.task.is_some()
    }

    /// Asks the leader for a sign of life.
    pub(crate) fn probe(&self) {
        self.pulse().inspect(Pulse::probe);
    }

    /// If the leader has given none, sends all followers to look again. The first then leads.
    pub(crate) fn cancel_if_stalled(&self) {
        if self.pulse().is_some_and(|pulse| pulse.has_stalled()) {
            let _followers = self.task.and_then(|ticket| self.home.lock().loads.end(ticket));
        }
    }

    fn pulse(&self) -> Option<Pulse> {
        self.home.lock().loads.pulse(self.task?)
    }
}

/// The duty to fetch a block. Dropping it, by error or panic, sends the followers to look again.
pub(crate) struct Lead<'a> {
    home: &'a Mutex<Shard>,
    /// `None` for a load that is its caller's alone, and whose block is not kept.
    ticket: Option<Ticket>,
}

impl Lead<'_> {
    /// Whether someone else leads the key's load, for whom this caller must not wait.
    pub(crate) fn is_private(&self) -> bool {
        self.ticket.is_none()
    }

    /// A task calls this before it awaits anything.
    pub(crate) fn suspend(&self, suspension: Suspension, pulse: &Pulse) {
        let _followers =
            self.ticket.and_then(|it| self.home.lock().loads.suspend(it, suspension, pulse));
    }

    /// Runs `then` unless the key has changed since the load began, and before it can.
    pub(crate) fn unless_cancelled(&self, then: impl FnOnce()) {
        let shard = self.home.lock();
        if self.ticket.is_some_and(|ticket| shard.loads.contains(ticket)) {
            then();
        }
    }

    /// Gives the followers the block and runs `then`, unless the key has changed since the load began.
    #[inline]
    pub(crate) fn finish(mut self, loaded: Loaded, then: impl FnOnce(&mut Lru<Resident>, Loaded)) {
        let Some(ticket) = self.ticket.take() else { return };
        // They are dropped, and so told, after the lock, even if a user's filter panics in `then`.
        let (mut followers, mut shard);
        shard = self.home.lock();
        followers = shard.loads.end(ticket);
        if let Some(followers) = &mut followers {
            followers.give(&loaded);
            then(&mut shard.blocks, loaded);
        }
    }
}

impl Drop for Lead<'_> {
    #[inline]
    fn drop(&mut self) {
        let _followers = self.ticket.and_then(|ticket| self.home.lock().loads.end(ticket));
    }
}
