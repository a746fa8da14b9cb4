//! MyNVM's simulated LRU, in two bytes a key.
//!
//! Keys are spread over sets, and each set is an exact LRU of 16-bit fingerprints. The number of
//! sets is fixed; their length follows the mean size of a block, so that together they stand for the
//! simulated size in bytes, and a change of length forgets only the oldest keys.

use parking_lot::Mutex;

use super::Filter;
use crate::cache::key::KeyHash;

/// The simulated bytes behind one set: 32 blocks of a page each.
const SET_BYTES: u64 = 128 << 10;
const MAX_WAYS: usize = 512;
const SETS_PER_SHARD: u64 = 64;
const MAX_SHARDS: u64 = 64;
/// The mean size is over about this many of a shard's latest blocks.
const SIZE_WINDOW: u32 = 256;
const VACANT: u16 = 0;

pub(super) struct SimLru {
    shards: Box<[Mutex<Shard>]>,
    sets_per_shard: usize,
}

struct Shard {
    /// `sets` runs of `ways` fingerprints, the most recent first.
    cells: Vec<u16>,
    sets: usize,
    ways: usize,
    set_bytes: f32,
    mean_footprint: f32,
    sizes_seen: u32,
}

impl SimLru {
    pub(super) fn new(simulated_bytes: u64) -> Self {
        let sets = (simulated_bytes / SET_BYTES).max(1);
        let shards = (sets / SETS_PER_SHARD).clamp(1, MAX_SHARDS);
        let sets = sets / shards;
        let shard = || Shard {
            cells: Vec::new(),
            sets: sets as usize,
            ways: 0,
            set_bytes: simulated_bytes as f32 / (sets * shards) as f32,
            mean_footprint: 0.0,
            sizes_seen: 0,
        };
        let shards = (0..shards).map(|_| Mutex::new(shard())).collect();
        Self { shards, sets_per_shard: sets as usize }
    }

    fn set_of(&self, hash: KeyHash) -> (&Mutex<Shard>, usize) {
        let set = hash.pick(self.shards.len() * self.sets_per_shard);
        (&self.shards[set / self.sets_per_shard], set % self.sets_per_shard)
    }
}

impl Filter for SimLru {
    fn note_hit(&self, hash: KeyHash) {
        let (shard, set) = self.set_of(hash);
        shard.lock().touch(set, hash);
    }

    fn admits(&self, hash: KeyHash, footprint: usize) -> bool {
        let (shard, set) = self.set_of(hash);
        let mut shard = shard.lock();
        shard.note_size(footprint);
        shard.touch(set, hash)
    }

    fn memory_bytes(&self) -> usize {
        let cells = |shard: &Mutex<Shard>| shard.lock().cells.capacity() * size_of::<u16>();
        size_of_val(&*self.shards) + self.shards.iter().map(cells).sum::<usize>()
    }
}

impl Shard {
    /// Makes the key its set's most recent, and says whether it was there.
    fn touch(&mut self, set: usize, hash: KeyHash) -> bool {
        let set = &mut self.cells[set * self.ways..][..self.ways];
        let Some(oldest) = set.len().checked_sub(1) else { return false };
        let fingerprint = (hash.0 as u16).max(VACANT + 1);
        let found = set.iter().position(|&cell| cell == fingerprint);
        set.copy_within(..found.unwrap_or(oldest), 1);
        set[0] = fingerprint;
        found.is_some()
    }

    fn note_size(&mut self, footprint: usize) {
        self.sizes_seen = (self.sizes_seen + 1).min(SIZE_WINDOW);
        self.mean_footprint += (footprint as f32 - self.mean_footprint) / self.sizes_seen as f32;
        let ways = ((self.set_bytes / self.mean_footprint).round() as usize).clamp(1, MAX_WAYS);
        if ways.abs_diff(self.ways) > self.ways / 8 {
            self.set_ways(ways);
        }
    }

    fn set_ways(&mut self, ways: usize) {
        let kept = ways.min(self.ways);
        let mut cells = vec![VACANT; self.sets * ways];
        for (set, new) in cells.chunks_exact_mut(ways).enumerate() {
            new[..kept].copy_from_slice(&self.cells[set * self.ways..][..kept]);
        }
        (self.cells, self.ways) = (cells, ways);
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;

    use lru::LruCache;

    use super::*;
    use crate::Key;

    #[test]
    fn decides_as_an_exact_lru_of_the_same_bytes_does() {
        const BLOCKS: usize = 8192;
        for footprint in [1024, 4096, 16384] {
            let approximate = SimLru::new((BLOCKS * footprint) as u64);
            let mut exact = LruCache::new(NonZeroUsize::new(BLOCKS).unwrap());
            let mut rng = fastrand::Rng::with_seed(1);
            let (mut agreed, mut admitted, mut expected) = (0, 0, 0);
            for _ in 0..100_000 {
                let id = (rng.f64().powi(4) * 100_000.0) as u128;
                let ours = approximate.admits(Key::immutable(id).hashed(0).hash, footprint);
                let theirs = exact.put(id, ()).is_some();
                agreed += u32::from(ours == theirs);
                admitted += u32::from(ours);
                expected += u32::from(theirs);
            }
            assert!(agreed > 96_000, "{footprint}: agreed on {agreed}");
            assert!(admitted.abs_diff(expected) < expected / 50, "{admitted} for {expected}");
            assert!(approximate.memory_bytes() < BLOCKS * 5 / 2);
        }
    }

    #[test]
    fn hits_keep_a_key_recent() {
        let filter = SimLru::new(1 << 20);
        let hash = |id| Key::immutable(id).hashed(0).hash;
        assert!(!filter.admits(hash(0), 4096));
        assert!(!filter.admits(hash(1), 4096));
        for id in 2..2000 {
            filter.admits(hash(id), 4096);
            filter.note_hit(hash(0));
        }
        assert!(filter.admits(hash(0), 4096));
        assert!(!filter.admits(hash(1), 4096));
    }
}
