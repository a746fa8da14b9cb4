//! A small model of the cache that `auto` has to beat: one that admits every block into a FIFO log.
//!
//! It follows a hashed sample of the keys, in two bytes each, and its size has a ceiling. Keys are
//! spread over sets, and each set is a queue of fingerprints with a lock and counts of its own.

use std::num::Saturating;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::cache::key::KeyHash;

const WAYS: usize = 32;
/// The bytes of NVM for each set, so that the sample is one in eight blocks of a page each.
const SET_BYTES: u64 = 1 << 20;
const MIN_SETS: u64 = 16;
const MAX_SETS: u64 = 128;

/// This bit of a cell marks a block that was offered to NVM, and has not been looked up since.
const UNREAD: u16 = 1;
const VACANT: u16 = 0;

pub(super) struct Shadow {
    sets: Box<[Mutex<Set>]>,
    /// The share of the keys that it follows, out of `u32::MAX`.
    share: AtomicU32,
}

#[derive(Default)]
struct Set {
    /// The newest comes first.
    cells: [u16; WAYS],
    /// How many cells are in use. It is fewer than all if the tier itself is that small.
    ways: u8,
    // Its part of the tally.
    model_misses: Saturating<u16>,
    real_misses: Saturating<u16>,
    offered: Saturating<u16>,
    reread: Saturating<u16>,
}

/// What has happened to the sampled keys since the last reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    /// The blocks that the model holds when it is full.
    pub(super) capacity: u32,
    /// Lookups that missed in the model.
    pub(super) model_misses: u32,
    /// Lookups that missed in the real tier.
    pub(super) real_misses: u32,
    /// Offered blocks that the model took in.
    pub(super) offered: u32,
    /// Such blocks that were then looked up while the model still had them.
    pub(super) reread: u32,
    /// Such blocks that the model has now, and that have yet to be looked up.
    pub(super) unread: u32,
}

impl Shadow {
    pub(super) fn new(nvm_bytes: u64) -> Self {
        let sets = (nvm_bytes / SET_BYTES).clamp(MIN_SETS, MAX_SETS);
        Self { sets: (0..sets).map(|_| Mutex::default()).collect(), share: AtomicU32::new(0) }
    }

    /// Returns the tally and starts a new one, in which the model stands for a tier of `blocks`.
    pub(super) fn take_tally(&self, blocks: f32) -> Tally {
        let ways = (blocks as usize / self.sets.len()).clamp(1, WAYS);
        let mut tally = Tally { capacity: (ways * self.sets.len()) as u32, ..Tally::default() };
        for set in &self.sets {
            let mut set = set.lock();
            tally.unread += u32::from(set.cells[..ways].iter().map(|it| it & UNREAD).sum::<u16>());
            tally.model_misses += u32::from(set.model_misses.0);
            tally.real_misses += u32::from(set.real_misses.0);
            tally.offered += u32::from(set.offered.0);
            tally.reread += u32::from(set.reread.0);
            *set = Set { cells: set.cells, ways: ways as u8, ..Set::default() };
        }
        self.share.store((tally.capacity as f32 / blocks * u32::MAX as f32) as u32, Relaxed);
        tally
    }

    /// DRAM has missed the key, and the real tier has it or not.
    #[inline]
    pub(super) fn note_lookup(&self, hash: KeyHash, is_real_hit: bool) {
        let Some(mut set) = self.lock_if_sampled(hash) else { return };
        set.real_misses += u16::from(!is_real_hit);
        if let Some(cell) = set.find(hash) {
            let was_unread = std::mem::replace(cell, *cell & !UNREAD) & UNREAD;
            set.reread += was_unread;
        } else {
            set.model_misses += 1;
            // The model would now load the block, but no offer follows a real hit.
            if is_real_hit {
                set.push(hash, 0);
            }
        }
    }

    #[inline]
    pub(super) fn note_offer(&self, hash: KeyHash) {
        let Some(mut set) = self.lock_if_sampled(hash) else { return };
        if set.find(hash).is_none() {
            set.push(hash, UNREAD);
            set.offered += 1;
        }
    }

    /// The key was removed or replaced. As in a log, its old block still takes up room.
    #[inline]
    pub(super) fn note_change(&self, hash: KeyHash) {
        if let Some(cell) = self.lock_if_sampled(hash).as_mut().and_then(|set| set.find(hash)) {
            *cell = VACANT;
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.sets)
    }

    #[inline]
    fn lock_if_sampled(&self, hash: KeyHash) -> Option<MutexGuard<'_, Set>> {
        // The multiplication makes the draw independent of the set and of the fingerprint.
        let draw = (hash.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
        (draw < self.share.load(Relaxed)).then(|| self.sets[hash.pick(self.sets.len())].lock())
    }
}

impl Set {
    fn find(&mut self, hash: KeyHash) -> Option<&mut u16> {
        self.cells[..self.ways.into()].iter_mut().find(|cell| **cell & !UNREAD == fingerprint(hash))
    }

    fn push(&mut self, hash: KeyHash, mark: u16) {
        self.cells.copy_within(..WAYS - 1, 1);
        self.cells[0] = fingerprint(hash) | mark;
    }
}

fn fingerprint(hash: KeyHash) -> u16 {
    (hash.0 as u16 & !UNREAD).max(UNREAD + 1)
}

#[cfg(test)]
mod tests {
    use std::collections::{HashSet, VecDeque};

    use super::*;
    use crate::Key;

    fn hash(id: u64) -> KeyHash {
        Key::mutable(id.into()).hashed(0).hash
    }

    #[test]
    fn misses_as_often_as_a_whole_fifo_does() {
        for blocks in [200, 20_000] {
            let shadow = Shadow::new(blocks * 4096);
            shadow.take_tally(blocks as f32);
            let (mut queue, mut held, mut misses) = (VecDeque::new(), HashSet::new(), 0);
            let mut rng = fastrand::Rng::with_seed(1);
            for _ in 0..200_000 {
                let id = rng.u64(..2 * blocks);
                shadow.note_lookup(hash(id), false);
                shadow.note_offer(hash(id));
                if held.insert(id) {
                    misses += 1;
                    queue.push_back(id);
                    if queue.len() > blocks as usize {
                        held.remove(&queue.pop_front().unwrap());
                    }
                }
            }
            let tally = shadow.take_tally(blocks as f32);
            let sampled = f64::from(tally.model_misses) / f64::from(tally.real_misses);
            assert!((sampled - f64::from(misses) / 200_000.0).abs() < 0.03, "{blocks}: {tally:?}");
        }
    }

    #[test]
    fn a_block_is_reread_once_and_not_after_it_has_changed() {
        let shadow = Shadow::new(0);
        shadow.take_tally(512.0);
        (0..10).for_each(|id| shadow.note_offer(hash(id)));
        (0..4).for_each(|id| shadow.note_change(hash(id)));
        (10..13).for_each(|id| shadow.note_offer(hash(id)));
        (0..20).for_each(|step| shadow.note_lookup(hash(step % 10), false));
        let expected = Tally {
            capacity: 512,
            model_misses: 8,
            real_misses: 20,
            offered: 13,
            reread: 6,
            unread: 3,
        };
        assert_eq!(shadow.take_tally(512.0), expected);
    }
}
