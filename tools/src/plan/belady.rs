//! Belady's optimum, in one pass and without looking ahead.
//!
//! A hit is a stay in the cache from one access of a block to the next, so the optimum is the most
//! stays that fit. It is found by taking the stays as they end, and giving each the room that became
//! free last before it began. Memory follows the number of blocks, not the length of the trace.
//!
//! Where sizes differ, a block may be kept in part, for a part of a hit. That reads the fewest bytes
//! from flash, which is near to, but not always, the fewest blocks.

use foldhash::HashMap;
use nvtier::{Access, AccessKind};

/// The first vacancy, which has no room and ends every search.
const NONE: usize = 0;
const SPARE_VACANCIES: usize = 1024;

pub(super) struct Belady {
    /// Room, in the order in which it became free. Once taken, it never returns to its old place.
    vacancies: Vec<Vacancy>,
    /// The newest vacancy at each block's last access.
    last_seen: HashMap<u64, usize>,
    compact_at: usize,
    flash_reads: f64,
}

#[derive(Clone, Copy)]
struct Vacancy {
    bytes: u64,
    /// Where to look on when this one is used up.
    earlier: usize,
}

impl Belady {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            vacancies: [0, capacity].map(|bytes| Vacancy { bytes, earlier: NONE }).into(),
            last_seen: HashMap::default(),
            compact_at: SPARE_VACANCIES,
            flash_reads: 0.0,
        }
    }

    pub(super) fn flash_reads(&self) -> u64 {
        self.flash_reads.round() as u64
    }

    #[inline]
    pub(super) fn replay(&mut self, hash: u64, access: &Access) {
        if access.kind == AccessKind::Remove {
            self.last_seen.remove(&hash);
            return;
        }
        let seen = self.last_seen.entry(hash).or_insert(NONE);
        if access.kind == AccessKind::Read {
            let wanted = u64::from(access.stored_bytes.min(access.block_bytes).max(1));
            let bytes = take(&mut self.vacancies, *seen, wanted);
            self.flash_reads += (wanted - bytes) as f64 / wanted as f64;
            if bytes > 0 {
                self.vacancies.push(Vacancy { bytes, earlier: self.vacancies.len() - 1 });
            }
        }
        *seen = self.vacancies.len() - 1;
        if self.vacancies.len() >= self.compact_at {
            self.compact();
        }
    }

    /// Drops the vacancies that are used up, and the blocks that have none left before them.
    #[cold]
    fn compact(&mut self) {
        let mut kept = vec![self.vacancies[NONE]];
        let mut moved_to = Vec::with_capacity(self.vacancies.len());
        for &Vacancy { bytes, .. } in &self.vacancies {
            if bytes > 0 {
                kept.push(Vacancy { bytes, earlier: kept.len() - 1 });
            }
            moved_to.push(kept.len() - 1);
        }
        self.last_seen.retain(|_, seen| {
            *seen = moved_to[*seen];
            *seen != NONE
        });
        self.compact_at = kept.len() + self.last_seen.len() + SPARE_VACANCIES;
        self.vacancies = kept;
    }
}

/// Takes up to `wanted` bytes from the vacancy `at` and those before it, the latest first.
#[inline]
fn take(vacancies: &mut [Vacancy], mut at: usize, wanted: u64) -> u64 {
    let mut taken = 0;
    while at != NONE && taken < wanted {
        let Vacancy { bytes, earlier } = vacancies[at];
        let part = bytes.min(wanted - taken);
        vacancies[at].bytes -= part;
        taken += part;
        // Each search halves the chain of used-up vacancies that it walks.
        if taken < wanted && vacancies[earlier].bytes == 0 {
            vacancies[at].earlier = vacancies[earlier].earlier;
        }
        at = vacancies[at].earlier;
    }
    taken
}

#[cfg(test)]
mod tests {
    use nvtier::AccessKind::{Insert, Read, Remove};
    use nvtier::Key;

    use super::*;

    fn flash_reads(capacity: u64, steps: impl IntoIterator<Item = (AccessKind, u64)>) -> u64 {
        let mut belady = Belady::new(capacity);
        for (kind, id) in steps {
            belady.replay(id, &Access::new(kind, Key::mutable(id.into()), 10, 10));
        }
        belady.flash_reads()
    }

    /// Belady's own rule: the block that is needed last goes, even if it is the new one.
    fn by_looking_ahead(blocks: usize, ids: &[u64]) -> u64 {
        let (mut next_uses, mut misses) = (std::collections::BTreeSet::new(), 0);
        for (now, id) in ids.iter().enumerate() {
            misses += u64::from(!next_uses.remove(&now));
            next_uses.extend((now + 1..ids.len()).find(|&later| ids[later] == *id));
            if next_uses.len() > blocks {
                next_uses.pop_last();
            }
        }
        misses
    }

    #[test]
    fn misses_exactly_as_often_as_evicting_what_is_needed_last() {
        let mut rng = fastrand::Rng::with_seed(1);
        let ids: Vec<_> = (0..6000).map(|_| (rng.f64().powi(2) * 200.0) as u64).collect();
        for blocks in [0, 1, 7, 60, 500] {
            let reads = ids.iter().map(|&id| (Read, id));
            assert_eq!(flash_reads(blocks as u64 * 10, reads), by_looking_ahead(blocks, &ids));
        }
    }

    #[test]
    fn an_insert_is_no_read_and_a_removal_ends_a_stay() {
        assert_eq!(flash_reads(10, [(Insert, 1), (Read, 1), (Remove, 1), (Read, 1)]), 1);
    }

    #[test]
    fn memory_does_not_follow_the_length_of_the_trace() {
        let mut belady = Belady::new(50);
        for step in 0..100_000 {
            belady.replay(step % 100, &Access::new(Read, Key::mutable(0), 1, 1));
        }
        assert!(belady.vacancies.len() < 2 * SPARE_VACANCIES);
    }
}
