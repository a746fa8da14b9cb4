//! The DRAM index of the log: eight bytes a block.
//!
//! ```text
//! slot, from the top bit down: | signature | offset / 64 | span (5) | hits (3) |
//! ```
//!
//! The offset takes the bits that the device needs and the signature takes the rest: 32 bits on a
//! device of 1 GiB, 20 on one of 4 TB. The hash picks one of a fixed number of buckets, each a sorted
//! vector that grows a few slots at a time. So nothing is ever rehashed, which a signature would not
//! allow, nothing is dropped for lack of room, and memory follows the number of blocks whatever
//! their size. Signatures are uniform, so a search starts within a cache line or two of its goal.
//!
//! Blocks that wait to be written are kept here too, so that under one lock a block is found in
//! exactly one of the two places.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::geometry::{ENTRY_ALIGNMENT, Geometry, Location, Span};
use super::queue::Queued;
use crate::cache::key::{HashedKey, KeyHash, Prehashed};

/// The device bytes behind one bucket: 256 blocks of a page each.
const BUCKET_BYTES: u64 = 1 << 20;
const GROWTH_SLOTS: usize = 8;
const SHARDS: usize = 64;

const HIT_BITS: u32 = 3;
const OFFSET_SHIFT: u32 = HIT_BITS + Span::BITS;
/// The hits of a slot that is no longer served. It stays until its segment's summary cannot bring
/// the entry back, so that every change of its key sees what is still owed.
const DEAD: u64 = (1 << HIT_BITS) - 1;
pub(crate) const MAX_HITS: u8 = DEAD as u8 - 1;

pub(super) struct Index {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    buckets: usize,
    signature_shift: u32,
}

struct Shard {
    buckets: Box<[Vec<u64>]>,
    waiting: HashMap<HashedKey, Arc<Queued>, Prehashed>,
    /// The sum of the buckets' capacities.
    slots: usize,
}

pub(super) enum Whereabouts {
    Waiting(Arc<Queued>),
    /// With its hits so far.
    Written(Location, u8),
}

impl Index {
    pub(super) fn new(geometry: &Geometry) -> Self {
        let buckets = geometry.device_bytes().div_ceil(BUCKET_BYTES) as usize;
        let shard = || Shard {
            buckets: vec![Vec::new(); buckets.div_ceil(SHARDS)].into(),
            waiting: HashMap::default(),
            slots: 0,
        };
        let offset_bits = ((geometry.device_bytes() - 1) / ENTRY_ALIGNMENT as u64).ilog2() + 1;
        Self {
            shards: (0..buckets.min(SHARDS)).map(|_| Mutex::new(shard()).into()).collect(),
            buckets,
            // The upper half of the hash chose the bucket, so a signature has 32 bits at most.
            signature_shift: (OFFSET_SHIFT + offset_bits).max(32),
        }
    }

    /// Locks the part of the index that holds this hash.
    #[inline]
    pub(super) fn lock(&self, hash: KeyHash) -> Slots<'_> {
        let bucket = hash.pick(self.buckets);
        Slots {
            shard: self.shards[bucket % SHARDS].lock(),
            bucket: bucket / SHARDS,
            signature: hash.0 << self.signature_shift,
            signature_mask: u64::MAX << self.signature_shift,
        }
    }

    /// Drops every slot in a range of the device. It reads the whole index.
    pub(super) fn sweep(&self, offsets: &Range<u64>) {
        let mask = u64::MAX << self.signature_shift;
        for shard in &self.shards {
            for bucket in &mut shard.lock().buckets {
                bucket.retain(|&slot| !offsets.contains(&location(slot, mask).offset));
            }
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let heap = |shard: &CachePadded<Mutex<Shard>>| {
            let shard = shard.lock();
            size_of_val(&*shard.buckets) + shard.slots * size_of::<u64>()
        };
        size_of_val(&*self.shards) + self.shards.iter().map(heap).sum::<usize>()
    }
}

fn location(slot: u64, signature_mask: u64) -> Location {
    Location {
        offset: ((slot & !signature_mask) >> OFFSET_SHIFT) * ENTRY_ALIGNMENT as u64,
        span: Span::from_bits(slot >> HIT_BITS),
    }
}

fn is_live(slot: u64) -> bool {
    slot & DEAD != DEAD
}

/// `None` for a dead slot.
fn hits(slot: u64) -> Option<u8> {
    is_live(slot).then_some((slot & DEAD) as u8)
}

/// The slots that bear one signature, locked. They may belong to other keys of the same kind.
pub(super) struct Slots<'a> {
    shard: MutexGuard<'a, Shard>,
    bucket: usize,
    signature: u64,
    signature_mask: u64,
}

impl Slots<'_> {
    /// Finds the key for a read, and counts the hit.
    #[inline]
    pub(super) fn hit(&mut self, key: &HashedKey) -> Option<Whereabouts> {
        let mask = self.signature_mask;
        match self.matches().iter_mut().find(|slot| is_live(**slot)) {
            Some(slot) => {
                *slot += u64::from(*slot & DEAD < MAX_HITS.into());
                Some(Whereabouts::Written(location(*slot, mask), (*slot & DEAD) as u8))
            }
            None => self.shard.waiting.get(key).cloned().map(Whereabouts::Waiting),
        }
    }

    pub(super) fn contains(&mut self, key: &HashedKey) -> bool {
        self.matches().iter().copied().any(is_live) || self.shard.waiting.contains_key(key)
    }

    /// The hits of the live slot at this location, if there is one.
    pub(super) fn hits_at(&mut self, at: Location) -> Option<u8> {
        let position = self.position_of(at)?;
        hits(self.slots()[position])
    }

    pub(super) fn insert(&mut self, at: Location, hits: u8) {
        let position = self.range().start;
        let slot = self.signature
            | (at.offset / ENTRY_ALIGNMENT as u64) << OFFSET_SHIFT
            | at.span.bits() << HIT_BITS
            | u64::from(hits);
        self.resizing(|slots| {
            if slots.len() == slots.capacity() {
                slots.reserve_exact(GROWTH_SLOTS);
            }
            slots.insert(position, slot);
        });
    }

    /// Drops the slot at this location, and returns its hits if it was live.
    pub(super) fn remove(&mut self, at: Location) -> Option<u8> {
        let position = self.position_of(at)?;
        self.resizing(|slots| {
            if slots.capacity() - slots.len() >= 2 * GROWTH_SLOTS {
                slots.shrink_to(slots.len() + GROWTH_SLOTS / 2);
            }
            hits(slots.remove(position))
        })
    }

    /// Drops the slot at this location if it is dead.
    pub(super) fn bury(&mut self, at: Location) {
        if self.hits_at(at).is_none() {
            self.remove(at);
        }
    }

    /// Stops serving the slot at this location, and says whether there was a live one.
    pub(super) fn kill(&mut self, at: Location) -> bool {
        let Some(position) = self.position_of(at) else { return false };
        let slot = &mut self.slots()[position];
        is_live(std::mem::replace(slot, *slot | DEAD))
    }

    /// The locations of all the slots, dead ones too.
    pub(super) fn locations(&mut self) -> Vec<Location> {
        let mask = self.signature_mask;
        self.matches().iter().map(|&slot| location(slot, mask)).collect()
    }

    pub(super) fn add_waiting(&mut self, block: Arc<Queued>) {
        self.shard.waiting.insert(block.key, block);
    }

    /// Whether this very block, and not a later value of its key, is still wanted.
    pub(super) fn is_waiting(&self, block: &Arc<Queued>) -> bool {
        self.shard.waiting.get(&block.key).is_some_and(|current| Arc::ptr_eq(current, block))
    }

    /// Removes this very block, and says whether it was still wanted.
    pub(super) fn take_waiting(&mut self, block: &Arc<Queued>) -> bool {
        let wanted = self.is_waiting(block);
        if wanted {
            self.cancel_waiting(&block.key);
        }
        wanted
    }

    pub(super) fn cancel_waiting(&mut self, key: &HashedKey) {
        self.shard.waiting.remove(key);
    }

    #[inline]
    fn slots(&mut self) -> &mut Vec<u64> {
        &mut self.shard.buckets[self.bucket]
    }

    fn resizing<T>(&mut self, change: impl FnOnce(&mut Vec<u64>) -> T) -> T {
        self.shard.slots -= self.slots().capacity();
        let result = change(self.slots());
        self.shard.slots += self.slots().capacity();
        result
    }

    #[inline]
    fn range(&self) -> Range<usize> {
        let slots = &self.shard.buckets[self.bucket];
        let mut start = (((self.signature >> 32) * slots.len() as u64) >> 32) as usize;
        while start > 0 && slots[start - 1] >= self.signature {
            start -= 1;
        }
        start += slots[start..].iter().take_while(|&&slot| slot < self.signature).count();
        let ours = |&&slot: &&u64| slot & self.signature_mask == self.signature;
        start..start + slots[start..].iter().take_while(ours).count()
    }

    #[inline]
    fn matches(&mut self) -> &mut [u64] {
        let range = self.range();
        &mut self.slots()[range]
    }

    fn position_of(&self, at: Location) -> Option<usize> {
        let slots = &self.shard.buckets[self.bucket];
        self.range().find(|&position| location(slots[position], self.signature_mask) == at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    #[test]
    fn finds_every_block_in_under_nine_bytes_each() {
        const BLOCKS: u64 = 100_000;
        let geometry = Geometry::new(BLOCKS * 4096, 4096);
        let index = Index::new(&geometry);
        let key = |id: u64| Key::immutable(id.into()).hashed(7);
        let at = |id: u64| Location { offset: id * 4096, span: Span::from_bits(id) };
        (0..BLOCKS).for_each(|id| index.lock(key(id).hash).insert(at(id), 0));
        assert!(index.memory_bytes() < 9 * BLOCKS as usize);

        index.sweep(&(0..4096 * 1000));
        for id in 0..2 * BLOCKS {
            let expected = (1000..BLOCKS).contains(&id).then(|| at(id));
            assert_eq!(index.lock(key(id).hash).locations(), Vec::from_iter(expected));
        }
    }

    #[test]
    fn a_killed_slot_is_kept_but_not_served() {
        let index = Index::new(&Geometry::new(16 << 40, 4096));
        let key = Key::mutable(1).hashed(0);
        let at = Location { offset: (16 << 40) - 64, span: Span::from_bits(31) };
        let mut slots = index.lock(key.hash);
        slots.insert(at, 0);
        (0..20).for_each(|_| assert!(slots.hit(&key).is_some()));
        assert_eq!(slots.hits_at(at), Some(6));

        assert!(slots.kill(at) && !slots.kill(at));
        assert!(slots.hit(&key).is_none());
        assert_eq!(slots.locations(), [at]);
        slots.bury(at);
        assert_eq!(slots.locations(), []);
    }
}
