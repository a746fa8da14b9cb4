//! The keys seen lately, each with a small count, in two bytes a key.
//!
//! Keys are spread over sets, and each set is an exact LRU list of fingerprints. The number of sets
//! is fixed. Their length follows the mean size of a block, so that together they stand for a given
//! number of bytes, and a change of length forgets only the oldest keys.

use parking_lot::{Mutex, MutexGuard};

use crate::cache::key::KeyHash;

/// The bytes that one set stands for: 32 blocks of a page each.
const SET_BYTES: u64 = 128 << 10;
const MAX_WAYS: usize = 512;
const SETS_PER_SHARD: u64 = 64;
const MAX_SHARDS: u64 = 64;
/// The mean size is over about this many of a shard's latest blocks.
const SIZE_WINDOW: u32 = 1024;

const VACANT: u16 = 0;

pub(super) struct History {
    shards: Box<[Mutex<Shard>]>,
    sets_per_shard: usize,
    /// A cell has its count in these low bits, and the fingerprint in the rest.
    max_count: u16,
}

struct Shard {
    /// `sets` runs of `ways` cells, the most recent first.
    cells: Vec<u16>,
    sets: usize,
    ways: usize,
    set_bytes: f32,
    mean_footprint: f32,
    sizes_seen: u32,
    age: u32,
}

/// One key's set, locked.
pub(super) struct Recollection<'a> {
    shard: MutexGuard<'a, Shard>,
    set: usize,
    fingerprint: u16,
    max_count: u16,
}

impl History {
    /// Remembers as many keys as there are blocks in `bytes`. `max_count` is one less than a power
    /// of two; each bit of it doubles the keys that are mistaken for others.
    pub(super) fn new(bytes: u64, max_count: u16) -> Self {
        let sets = (bytes / SET_BYTES).max(1);
        let shards = (sets / SETS_PER_SHARD).clamp(1, MAX_SHARDS);
        let sets = sets / shards;
        let shard = || Shard {
            cells: Vec::new(),
            sets: sets as usize,
            ways: 0,
            set_bytes: bytes as f32 / (sets * shards) as f32,
            mean_footprint: 0.0,
            sizes_seen: 0,
            age: 0,
        };
        let shards = (0..shards).map(|_| Mutex::new(shard())).collect();
        Self { shards, sets_per_shard: sets as usize, max_count }
    }

    #[inline]
    pub(super) fn of(&self, hash: KeyHash) -> Recollection<'_> {
        let set = hash.pick(self.shards.len() * self.sets_per_shard);
        Recollection {
            shard: self.shards[set / self.sets_per_shard].lock(),
            set: set % self.sets_per_shard,
            fingerprint: (hash.0 as u16 & !self.max_count).max(self.max_count + 1),
            max_count: self.max_count,
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let cells = |shard: &Mutex<Shard>| shard.lock().cells.capacity() * size_of::<u16>();
        size_of_val(&*self.shards) + self.shards.iter().map(cells).sum::<usize>()
    }
}

impl Recollection<'_> {
    /// Makes the key its set's most recent, adds to its count, and returns the count that it had if it was there.
    #[inline]
    pub(super) fn add(&mut self, amount: u16) -> Option<u16> {
        let Self { fingerprint, max_count, .. } = *self;
        let set = self.cells();
        let oldest = set.len().checked_sub(1)?;
        let found = set.iter().position(|cell| cell & !max_count == fingerprint);
        let count = found.map(|position| set[position] & max_count);
        set.copy_within(..found.unwrap_or(oldest), 1);
        set[0] = fingerprint | (count.unwrap_or(0) + amount).min(max_count);
        count
    }

    /// Forgets the key that was just added.
    pub(super) fn forget(&mut self) {
        if let [newest, ..] = self.cells() {
            *newest = VACANT;
            self.cells().rotate_left(1);
        }
    }

    /// Tells the history how much NVM this key's block takes, and returns the mean of that.
    #[inline]
    pub(super) fn note_size(&mut self, footprint: usize) -> f32 {
        let shard = &mut *self.shard;
        shard.sizes_seen = (shard.sizes_seen + 1).min(SIZE_WINDOW);
        shard.mean_footprint += (footprint as f32 - shard.mean_footprint) / shard.sizes_seen as f32;
        let ways = ((shard.set_bytes / shard.mean_footprint).round() as usize).clamp(1, MAX_WAYS);
        if ways.abs_diff(shard.ways) > shard.ways / 16 {
            shard.set_ways(ways);
        }
        shard.mean_footprint
    }

    /// Halves the counts around this key if `age` has moved on since they were last halved.
    #[inline]
    pub(super) fn halve_counts_at(&mut self, age: u32) {
        if age > self.shard.age {
            self.shard.age = age;
            let max_count = self.max_count;
            let halve = |cell: &mut u16| *cell = *cell & !max_count | (*cell & max_count) >> 1;
            self.shard.cells.iter_mut().for_each(halve);
        }
    }

    #[inline]
    fn cells(&mut self) -> &mut [u16] {
        let ways = self.shard.ways;
        &mut self.shard.cells[self.set * ways..][..ways]
    }
}

impl Shard {
    fn set_ways(&mut self, ways: usize) {
        let kept = ways.min(self.ways);
        let mut cells = vec![VACANT; self.sets * ways];
        for (set, new) in cells.chunks_exact_mut(ways).enumerate() {
            new[..kept].copy_from_slice(&self.cells[set * self.ways..][..kept]);
        }
        (self.cells, self.ways) = (cells, ways);
    }
}
