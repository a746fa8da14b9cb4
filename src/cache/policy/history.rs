//! The keys seen lately, each with a small count, in two bytes a key.
//!
//! Keys are spread over sets, and each set is an LRU list of fingerprints. The number of sets
//! is fixed. Their length follows the mean size of a block, so that together they stand for a given
//! number of bytes, and a change of length forgets only the oldest keys. Shards are small at any
//! size, and each takes its memory, and a new length, when it is next used.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::cache::key::KeyHash;
use crate::cache::striped::Counter;

/// The bytes that one set stands for: 32 blocks of a page each.
const SET_BYTES: u64 = 128 << 10;
const MAX_WAYS: u16 = 512;
const SETS_PER_SHARD: u64 = 64;
/// The mean size is over about this many samples. After the first, a large device takes one key
/// in this many as a sample, so that threads seldom write the mean.
const SIZE_WINDOW: u32 = 1024;
const KEYS_PER_SAMPLE: usize = 64;

const VACANT: u16 = 0;

pub(super) struct History {
    shards: Box<[Mutex<Shard>]>,
    sets_per_shard: usize,
    /// A cell has its count in these low bits, and the fingerprint in the rest.
    max_count: u16,
    set_bytes: f32,
    /// The bits of an `f32`.
    mean_footprint: AtomicU32,
    samples: AtomicU32,
    cells: Counter,
}

#[derive(Default)]
struct Shard {
    /// For each set, `ways` cells, the most recent first.
    cells: Box<[u16]>,
    ways: u16,
    age: u32,
}

/// One key's set, locked.
pub(super) struct GhostSet<'a> {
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
        let shards = (sets / SETS_PER_SHARD).max(1);
        let sets = sets / shards;
        Self {
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            sets_per_shard: sets as usize,
            max_count,
            set_bytes: bytes as f32 / (sets * shards) as f32,
            mean_footprint: AtomicU32::new(0),
            samples: AtomicU32::new(0),
            cells: Counter::default(),
        }
    }

    /// Tells the history how much NVM this key's block takes. A race loses a sample.
    #[inline]
    pub(super) fn note_size(&self, hash: KeyHash, footprint: usize) {
        let (mut mean, samples) = (self.mean_footprint(), self.samples.load(Relaxed));
        let mask = self.shards.len().next_power_of_two().min(KEYS_PER_SAMPLE) - 1;
        if samples < SIZE_WINDOW || (hash.0 >> 24) as usize & mask == 0 {
            let samples = (samples + 1).min(SIZE_WINDOW);
            mean += (footprint as f32 - mean) / samples as f32;
            self.samples.store(samples, Relaxed);
            self.mean_footprint.store(mean.to_bits(), Relaxed);
        }
    }

    /// Zero before the first sample.
    #[inline]
    pub(super) fn mean_footprint(&self) -> f32 {
        f32::from_bits(self.mean_footprint.load(Relaxed))
    }

    #[inline]
    pub(super) fn of(&self, hash: KeyHash) -> GhostSet<'_> {
        let set = hash.pick(self.shards.len() * self.sets_per_shard);
        let mut shard = self.shards[set / self.sets_per_shard].lock();
        let mean = self.mean_footprint();
        let ways = ((self.set_bytes / mean + 0.5) as u16).clamp(1, MAX_WAYS);
        if mean > 0.0 && ways.abs_diff(shard.ways) > shard.ways / 16 {
            self.cells.subtract(shard.cells.len() as u64);
            shard.set_ways(self.sets_per_shard, ways);
            self.cells.add(shard.cells.len() as u64);
        }
        GhostSet {
            shard,
            set: set % self.sets_per_shard,
            fingerprint: (hash.0 as u16 & !self.max_count).max(self.max_count + 1),
            max_count: self.max_count,
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.shards) + self.cells.get() as usize * size_of::<u16>()
    }
}

impl GhostSet<'_> {
    /// Makes the key its set's most recent, adds to its count, and returns the count that it had if it was there.
    #[inline]
    pub(super) fn add(&mut self, amount: u16) -> Option<u16> {
        let Self { fingerprint, max_count, .. } = *self;
        let set = self.cells();
        let oldest = set.len().checked_sub(1)?;
        let found = set.iter().position(|cell| cell & !max_count == fingerprint);
        let count = found.map(|position| set[position] & max_count);
        // Of the oldest quarter, a key that was seen only once is forgotten first.
        let seen_once = || (oldest - oldest / 4..=oldest).rfind(|&at| set[at] & max_count <= 1);
        let replaced = found.or_else(seen_once).unwrap_or(oldest);
        set.copy_within(..replaced, 1);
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
        let ways = usize::from(self.shard.ways);
        &mut self.shard.cells[self.set * ways..][..ways]
    }
}

impl Shard {
    fn set_ways(&mut self, sets: usize, ways: u16) {
        let (old, new) = (usize::from(self.ways), usize::from(ways));
        let mut cells = vec![VACANT; sets * new];
        for (set, run) in cells.chunks_exact_mut(new).enumerate() {
            run[..old.min(new)].copy_from_slice(&self.cells[set * old..][..old.min(new)]);
        }
        (self.cells, self.ways) = (cells.into(), ways);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    #[test]
    fn a_miss_on_4_tib_resizes_no_more_of_the_history_than_one_on_1_gib() {
        let bytes_resized = |device_bytes| {
            let (history, hash) = (History::new(device_bytes, 0), Key::immutable(1).hashed(0).hash);
            let before = history.memory_bytes();
            history.note_size(hash, 4096);
            history.of(hash).add(1);
            history.memory_bytes() - before
        };
        assert_eq!((bytes_resized(1 << 30), bytes_resized(4 << 40)), (4096, 4096));
    }
}
