//! The DRAM index of the log: eight bytes a block.
//!
//! A key's hash picks one of a fixed number of buckets. So nothing is ever rehashed, which a
//! signature would not allow, nothing is dropped for lack of room, and memory follows the number of
//! blocks whatever their size. A larger device has more shards and not larger ones, so no work under
//! a shard's lock grows with it.

use std::ops::Range;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::slots::{
    DEAD, GROWTH_SLOTS, OFFSET_SHIFT, Shard, SignatureBits, Slots, Totals, is_live,
};
use crate::cache::key::KeyHash;
use crate::cache::nvm::format::{ENTRY_ALIGNMENT, Geometry, Item, Location};
use crate::cache::striped::Striped;

/// The device bytes behind one bucket: 256 blocks of a page each.
const BUCKET_BYTES: u64 = 1 << 20;
/// Shards have one bucket each until there are this many, and then up to 64.
const PREFERRED_SHARDS: u64 = 256;

pub(crate) struct Index {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// A shard has 2 to the power of this many buckets.
    bucket_bits: u32,
    bits: SignatureBits,
    totals: Striped<Totals>,
}

impl Index {
    /// `extra_buckets` multiplies their number, which spends memory to make small blocks quicker.
    pub(crate) fn new(geometry: &Geometry, extra_buckets: u64) -> Self {
        let bytes = geometry.segments() as u64 * geometry.segment_bytes() as u64;
        let buckets = bytes.div_ceil(BUCKET_BYTES).max(1);
        let buckets = (buckets * extra_buckets).min(buckets.max(1 << 20));
        let bucket_bits = (buckets / PREFERRED_SHARDS).clamp(1, u64::BITS.into()).ilog2();
        let offset_bits = ((geometry.device_bytes() - 1) / ENTRY_ALIGNMENT as u64).ilog2() + 1;
        Self {
            shards: (0..buckets.div_ceil(1 << bucket_bits))
                .map(|_| CachePadded::default())
                .collect(),
            bucket_bits,
            bits: SignatureBits((64 - OFFSET_SHIFT - offset_bits).min(32)),
            totals: Striped::default(),
        }
    }

    pub(crate) fn shards(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    fn buckets_per_shard(&self) -> usize {
        1 << self.bucket_bits
    }

    /// A hash's shard, and its bucket there.
    #[inline]
    fn home(&self, hash: KeyHash) -> (usize, usize) {
        let bucket = hash.pick(self.shards.len() << self.bucket_bits);
        (bucket >> self.bucket_bits, bucket & (self.buckets_per_shard() - 1))
    }

    /// Locks the part of the index that holds this hash.
    #[inline]
    pub(crate) fn lock(&self, hash: KeyHash) -> Slots<'_> {
        let (shard, bucket) = self.home(hash);
        let mut shard = self.shards[shard].lock();
        shard.sort(bucket);
        let bucket = (bucket, self.buckets_per_shard());
        Slots { shard, bucket, hash, bits: self.bits, totals: &self.totals }
    }

    /// Adds the live `items` of many segments, a shard at a time, which waits for memory far less
    /// than adding them one by one. An item whose key has [changed](Slots::note_changed) since the
    /// `sequence` of its segment gets a dead slot, and goes to `refused`. About `expected` slots will
    /// come in all.
    pub(crate) fn restore<'a>(
        &self,
        items: impl Iterator<Item = &'a Item> + Clone,
        expected: u64,
        sequence: impl Fn(Location) -> u64,
        mut refused: impl FnMut(Location),
    ) {
        let items = items.filter(|item| !item.dead);
        // A counting sort. Each shard's cursor ends up at the start of the next one's share.
        let mut cursors = vec![0u32; self.shards.len() + 1];
        items.clone().for_each(|item| cursors[self.home(item.hash).0 + 1] += 1);
        (1..cursors.len()).for_each(|shard| cursors[shard] += cursors[shard - 1]);
        let mut sorted = vec![(KeyHash(0), 0); cursors[self.shards.len()] as usize];
        for item in items {
            let cursor = &mut cursors[self.home(item.hash).0];
            sorted[*cursor as usize] = (item.hash, self.bits.slot(item.hash, item.location, 0));
            *cursor += 1;
        }

        let (totals, count) = (self.totals.local(), self.buckets_per_shard());
        let usual_length = expected as usize / (self.shards.len() * count);
        let mut start = 0;
        for (shard, &end) in self.shards.iter().zip(&cursors).take(self.shards.len()) {
            let share = &sorted[std::mem::replace(&mut start, end as usize)..end as usize];
            // The chunks keep each hold of the lock short on a device with few shards.
            for share in share.chunks(4096) {
                let (mut shard, mut added) = (shard.lock(), 0);
                for &(hash, mut slot) in share {
                    let at = self.bits.location(slot);
                    if shard.changed.as_ref().is_some_and(|it| it.kills(hash, sequence(at))) {
                        refused(at);
                        slot |= DEAD;
                    }
                    let bucket = self.home(hash).1;
                    shard.resize((bucket, count), totals, |slots| {
                        if slots.len() == slots.capacity() {
                            let step = GROWTH_SLOTS.max(slots.len() / 32);
                            slots.reserve_exact(usual_length.saturating_sub(slots.len()).max(step));
                        }
                        slots.push(slot);
                    });
                    shard.unsorted |= 1 << bucket;
                    added += u64::from(is_live(slot));
                }
                totals.live.add(added);
            }
        }
    }

    /// Ends recovery in these shards: sorts their buckets, and gives back what they do not need.
    pub(crate) fn finish_restoring(&self, shards: Range<usize>) {
        self.for_each_bucket(shards, |shard, bucket, totals| {
            shard.sort(bucket.0);
            shard.resize(bucket, totals, |slots| slots.shrink_to(slots.len() + GROWTH_SLOTS / 2));
        });
    }

    /// Drops every slot whose offset is `doomed`, and returns how many were live. It reads the whole
    /// index, a bucket at a time.
    pub(crate) fn sweep(&self, doomed: impl Fn(u64) -> bool) -> u64 {
        let mut dropped = 0;
        self.for_each_bucket(0..self.shards.len(), |shard, (bucket, _), totals| {
            let goes = |slot: &mut u64| doomed(self.bits.location(*slot).offset);
            let live = shard.buckets[bucket].extract_if(.., goes).filter(|&it| is_live(it)).count();
            totals.live.subtract(live as u64);
            dropped += live as u64;
        });
        dropped
    }

    /// Nothing may be restored while this runs.
    fn for_each_bucket(
        &self,
        shards: Range<usize>,
        mut visit: impl FnMut(&mut Shard, (usize, usize), &Totals),
    ) {
        for shard in &self.shards[shards] {
            let (_changed, count) = {
                let mut shard = shard.lock();
                (shard.changed.take(), shard.buckets.len())
            };
            for bucket in 0..count {
                let mut shard = shard.lock();
                if !shard.buckets.is_empty() {
                    visit(&mut shard, (bucket, count), self.totals.local());
                }
            }
        }
    }

    /// Drops every slot and every waiting block.
    pub(crate) fn clear(&self) {
        let totals = self.totals.local();
        for shard in &self.shards {
            let Shard { buckets, .. } = std::mem::take(&mut *shard.lock());
            let slots: usize = buckets.iter().map(Vec::capacity).sum();
            totals.heap_bytes.subtract((size_of_val(&*buckets) + slots * size_of::<u64>()) as u64);
            totals
                .live
                .subtract(buckets.iter().flatten().filter(|&&it| is_live(it)).count() as u64);
        }
    }

    pub(crate) fn live_entries(&self) -> u64 {
        self.totals.sum(|it| &it.live)
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        size_of_val(&*self.shards) as u64 + self.totals.sum(|it| &it.heap_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    const BLOCKS: u64 = 100_000;

    fn item(id: u64) -> Item {
        let location = Location::new(id * 4096, id as usize % 60_000 + 1);
        Item { hash: Key::mutable(id.into()).hashed(7).hash, location, dead: false }
    }

    fn assert_holds(index: &Index, ids: Range<u64>) {
        for id in 0..2 * BLOCKS {
            let expected = ids.contains(&id).then(|| item(id).location);
            assert_eq!(index.lock(item(id).hash).locations().to_vec(), Vec::from_iter(expected));
        }
        assert_eq!(index.live_entries(), ids.end - ids.start);
    }

    #[test]
    fn finds_every_block_in_under_nine_bytes_each() {
        let index = Index::new(&Geometry::new(BLOCKS * 4096, 4096), 1);
        let empty = index.memory_bytes();
        (0..BLOCKS).map(item).for_each(|item| index.lock(item.hash).insert(item.location, 0));
        assert!((8 * BLOCKS..9 * BLOCKS).contains(&index.memory_bytes()));
        assert_eq!(index.sweep(|offset| offset < 4096 * 1000), 1000);
        assert_holds(&index, 1000..BLOCKS);
        index.clear();
        assert_holds(&index, 0..0);
        assert_eq!(index.memory_bytes(), empty);
    }

    #[test]
    fn restored_blocks_are_found_at_once_unless_their_key_has_changed() {
        let index = Index::new(&Geometry::new(BLOCKS * 4096, 4096), 1);
        index.lock(item(0).hash).note_changed(6);
        index.lock(item(1).hash).note_changed(5);
        let items = Vec::from_iter((0..BLOCKS).map(item));
        let mut refused = Vec::new();
        for (part, end) in items.chunks(50_000).zip([50_000, BLOCKS]) {
            index.restore(part.iter(), 2 * BLOCKS, |_| 5, |at| refused.push(at));
            index.lock(item(0).hash).remove_dead(item(0).location);
            assert_holds(&index, 1..end);
        }
        assert_eq!(refused, [item(0).location]);
        index.finish_restoring(0..index.shards());
        assert!(index.memory_bytes() < 9 * BLOCKS);
    }

    #[test]
    fn an_invalidated_slot_is_kept_but_not_served() {
        let index = Index::new(&Geometry::new(16 << 40, 4096), 1);
        let at = Location::new((16 << 40) - 64, 4 << 20);
        let mut slots = index.lock(Key::mutable(1).hashed(0).hash);
        slots.insert(at, 0);
        (0..20).for_each(|_| assert!(slots.hit().is_some()));
        assert_eq!(slots.hits_at(at), Some(6));

        assert!(slots.invalidate(at) && !slots.invalidate(at));
        assert!(slots.hit().is_none());
        assert_eq!(slots.locations()[..], [at]);
        slots.remove_dead(at);
        assert!(slots.locations().is_empty());
    }
}
