//! One shard of the index, and the slots in it that bear one signature.
//!
//! ```text
//! slot, from the top bit down: | signature | offset / 64 | page count (5) | hits (3) |
//! ```
//!
//! The offset takes the bits that the device needs and the signature takes the rest: 32 bits on a
//! device of 1 GiB, 20 on one of 4 TB. A bucket is a sorted vector that grows a few slots at a time.
//! Signatures are uniform, so a search starts within a cache line or two of its goal.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashTable;
use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::queued::Queued;
use crate::cache::key::KeyHash;
use crate::cache::nvm::format::{ENTRY_ALIGNMENT, Location, PageCount};
use crate::cache::policy::MAX_HITS;
use crate::cache::striped::{Counter, Striped};

pub(super) const GROWTH_SLOTS: usize = 8;
/// The most keys that a shard notes as changed during recovery.
const MAX_CHANGED_KEYS: usize = 1 << 14;

const HIT_BITS: u32 = 3;
pub(super) const OFFSET_SHIFT: u32 = HIT_BITS + PageCount::BITS;
/// The hits of a slot that is no longer served. It stays until the device cannot bring the entry
/// back, so that every change of its key sees what is still to be recorded.
pub(super) const DEAD: u64 = (1 << HIT_BITS) - 1;
const _: () = assert!((MAX_HITS as u64) < DEAD);

/// The high bits of a slot that are its signature.
#[derive(Clone, Copy)]
pub(super) struct SignatureBits(pub(super) u32);

impl SignatureBits {
    #[inline]
    fn mask(self) -> u64 {
        !(u64::MAX >> self.0)
    }

    /// The upper half of the hash chose the bucket, so this comes from the lower.
    #[inline]
    pub(super) fn of(self, hash: KeyHash) -> u64 {
        hash.0 << (64 - self.0)
    }

    #[inline]
    pub(super) fn slot(self, hash: KeyHash, at: Location, hits: u8) -> u64 {
        self.of(hash)
            | (at.offset / ENTRY_ALIGNMENT as u64) << OFFSET_SHIFT
            | at.pages.bits() << HIT_BITS
            | u64::from(hits)
    }

    #[inline]
    pub(super) fn location(self, slot: u64) -> Location {
        Location {
            offset: ((slot & !self.mask()) >> OFFSET_SHIFT) * ENTRY_ALIGNMENT as u64,
            pages: PageCount::from_bits(slot >> HIT_BITS),
        }
    }
}

#[inline]
pub(super) fn is_live(slot: u64) -> bool {
    slot & DEAD != DEAD
}

/// `None` for a dead slot.
#[inline]
fn hits(slot: u64) -> Option<u8> {
    is_live(slot).then_some((slot & DEAD) as u8)
}

/// What the index holds, in all.
#[derive(Default)]
pub(super) struct Totals {
    pub(super) live: Counter,
    pub(super) heap_bytes: Counter,
}

#[derive(Default)]
pub(super) struct Shard {
    /// Empty until the first slot comes, so that an unused device costs little.
    pub(super) buckets: Box<[Vec<u64>]>,
    /// A bit for each bucket that recovery has added to. It is sorted when it is next searched.
    pub(super) unsorted: u64,
    /// Blocks that wait to be written are here too, so that under one lock a block is found in
    /// exactly one of the two places.
    pub(super) waiting: HashTable<Arc<Queued>>,
    pub(super) changed: Option<Box<ChangedKeys>>,
}

/// The keys whose old entries recovery must leave out.
#[derive(Default)]
pub(super) struct ChangedKeys {
    /// For each, the first sequence in which it may have a current entry.
    sequences: HashMap<KeyHash, u64, ahash::RandomState>,
    /// There were too many, so every mutable key counts as changed.
    has_overflowed: bool,
}

impl ChangedKeys {
    pub(super) fn kills(&self, hash: KeyHash, sequence: u64) -> bool {
        hash.is_mutable()
            && (self.has_overflowed || self.sequences.get(&hash).is_some_and(|&it| sequence < it))
    }
}

impl Shard {
    /// Lets `change` alter a bucket, one of `count`, and keeps account of its memory.
    #[inline]
    pub(super) fn resize<T>(
        &mut self,
        (bucket, count): (usize, usize),
        totals: &Totals,
        change: impl FnOnce(&mut Vec<u64>) -> T,
    ) -> T {
        if self.buckets.is_empty() {
            self.buckets = vec![Vec::new(); count].into();
            totals.heap_bytes.add(size_of_val(&*self.buckets) as u64);
        }
        let slots = &mut self.buckets[bucket];
        let before = slots.capacity();
        let result = change(slots);
        if slots.capacity() != before {
            let growth = slots.capacity().wrapping_sub(before);
            totals.heap_bytes.add(growth.wrapping_mul(size_of::<u64>()) as u64);
        }
        result
    }

    #[inline]
    pub(super) fn sort(&mut self, bucket: usize) {
        if self.unsorted >> bucket & 1 == 1 {
            self.unsorted &= !(1 << bucket);
            self.buckets[bucket].sort_unstable();
        }
    }
}

pub(crate) enum Whereabouts {
    Waiting(Arc<Queued>),
    /// With its hits so far.
    Written(Location, u8),
}

/// The slots that bear one hash's signature, locked. They may belong to other keys of the same kind.
pub(crate) struct Slots<'a> {
    pub(super) shard: MutexGuard<'a, Shard>,
    /// Which, of how many in the shard.
    pub(super) bucket: (usize, usize),
    pub(super) hash: KeyHash,
    pub(super) bits: SignatureBits,
    pub(super) totals: &'a Striped<Totals>,
}

impl Slots<'_> {
    /// Finds the block for a read, and counts the hit.
    #[inline]
    pub(crate) fn hit(&mut self) -> Option<Whereabouts> {
        let (bits, range) = (self.bits, self.range());
        if let Some(slot) = self.slots_mut()[range].iter_mut().find(|slot| is_live(**slot)) {
            if *slot & DEAD < MAX_HITS.into() {
                *slot += 1;
            }
            return Some(Whereabouts::Written(bits.location(*slot), (*slot & DEAD) as u8));
        }
        self.waiting().inspect(|block| block.note_hit()).cloned().map(Whereabouts::Waiting)
    }

    #[inline]
    pub(crate) fn contains(&self) -> bool {
        self.slots()[self.range()].iter().copied().any(is_live) || self.waiting().is_some()
    }

    /// What a read of the block would take, if it is there.
    #[inline]
    pub(crate) fn size_hint(&self) -> Option<usize> {
        let slot = self.slots()[self.range()].iter().copied().find(|&slot| is_live(slot));
        let written = slot.map(|slot| self.bits.location(slot));
        let written = written.map(|location| (location.end() - location.offset) as usize);
        written.or_else(|| self.waiting().map(|block| block.payload.length))
    }

    /// The block's hits so far, if it is there.
    pub(crate) fn hits(&self) -> Option<u8> {
        let written = self.slots()[self.range()].iter().copied().find_map(hits);
        written.or_else(|| self.waiting().map(|block| block.hits()))
    }

    /// The hits of the live slot at this location, if there is one.
    #[inline]
    pub(crate) fn hits_at(&self, at: Location) -> Option<u8> {
        hits(self.slots()[self.position_of(at)?])
    }

    #[inline]
    pub(crate) fn insert(&mut self, at: Location, hits: u8) {
        let (position, slot) = (self.range().start, self.bits.slot(self.hash, at, hits));
        let totals = self.totals.local();
        totals.live.add(1);
        self.shard.resize(self.bucket, totals, |slots| {
            if slots.len() == slots.capacity() {
                slots.reserve_exact(GROWTH_SLOTS);
            }
            slots.insert(position, slot);
        });
    }

    /// Drops the slot at this location, and returns its hits if it was live.
    #[inline]
    pub(crate) fn remove(&mut self, at: Location) -> Option<u8> {
        let position = self.position_of(at)?;
        let totals = self.totals.local();
        let removed = self.shard.resize(self.bucket, totals, |slots| {
            if slots.capacity() - slots.len() >= 2 * GROWTH_SLOTS {
                slots.shrink_to(slots.len() + GROWTH_SLOTS / 2);
            }
            hits(slots.remove(position))
        });
        removed.inspect(|_| totals.live.subtract(1))
    }

    /// Drops the slot at this location if it is dead.
    pub(crate) fn remove_dead(&mut self, at: Location) {
        if self.hits_at(at).is_none() {
            self.remove(at);
        }
    }

    /// Stops serving the slot at this location, and says whether there was a live one.
    pub(crate) fn invalidate(&mut self, at: Location) -> bool {
        let Some(position) = self.position_of(at) else { return false };
        let slot = &mut self.slots_mut()[position];
        let was_live = is_live(std::mem::replace(slot, *slot | DEAD));
        self.totals.local().live.subtract(was_live.into());
        was_live
    }

    /// The locations of all the slots, dead ones too.
    #[inline]
    pub(crate) fn locations(&self) -> SmallVec<[Location; 1]> {
        self.slots()[self.range()].iter().map(|&slot| self.bits.location(slot)).collect()
    }

    /// Keeps recovery from restoring the key's entries in segments before `sequence`.
    pub(crate) fn note_changed(&mut self, sequence: u64) {
        let changed = self.shard.changed.get_or_insert_default();
        if changed.sequences.len() >= MAX_CHANGED_KEYS {
            **changed = ChangedKeys { has_overflowed: true, ..ChangedKeys::default() };
        } else if !changed.has_overflowed {
            let known = changed.sequences.entry(self.hash).or_default();
            *known = sequence.max(*known);
        }
    }

    /// No block with this hash may be waiting.
    #[inline]
    pub(crate) fn add_waiting(&mut self, block: Arc<Queued>) {
        let hash_of = |block: &Arc<Queued>| block.key.hash.for_table();
        self.shard.waiting.insert_unique(self.hash.for_table(), block, hash_of);
    }

    /// Whether this very block, and not a later value of its key, is still wanted.
    #[inline]
    pub(crate) fn is_waiting(&self, block: &Arc<Queued>) -> bool {
        self.waiting().is_some_and(|current| Arc::ptr_eq(current, block))
    }

    /// Removes this very block, and says whether it was still wanted.
    #[inline]
    pub(crate) fn take_waiting(&mut self, block: &Arc<Queued>) -> bool {
        let found =
            self.shard.waiting.find_entry(self.hash.for_table(), |it| Arc::ptr_eq(it, block));
        found.map(|entry| entry.remove()).is_ok()
    }

    pub(crate) fn cancel_waiting(&mut self) {
        if let Some(block) = self.waiting().cloned() {
            self.take_waiting(&block);
        }
    }

    #[inline]
    fn waiting(&self) -> Option<&Arc<Queued>> {
        self.shard.waiting.find(self.hash.for_table(), |block| block.key.hash == self.hash)
    }

    #[inline]
    fn slots(&self) -> &[u64] {
        self.shard.buckets.get(self.bucket.0).map_or(&[], Vec::as_slice)
    }

    #[inline]
    fn slots_mut(&mut self) -> &mut [u64] {
        self.shard.buckets.get_mut(self.bucket.0).map_or(&mut [], Vec::as_mut_slice)
    }

    #[inline]
    fn range(&self) -> Range<usize> {
        let (slots, signature) = (self.slots(), self.bits.of(self.hash));
        let mut start = (((signature >> 32) * slots.len() as u64) >> 32) as usize;
        while start > 0 && slots[start - 1] >= signature {
            start -= 1;
        }
        start += slots[start..].iter().take_while(|&&slot| slot < signature).count();
        let ours = |&&slot: &&u64| slot & self.bits.mask() == signature;
        start..start + slots[start..].iter().take_while(ours).count()
    }

    #[inline]
    fn position_of(&self, at: Location) -> Option<usize> {
        self.range().find(|&position| self.bits.location(self.slots()[position]) == at)
    }
}
