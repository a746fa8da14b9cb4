//! MyNVM's rule: a key-only LRU cache sees every access, and a block that it holds is admitted.

use super::candidate::Candidate;
use super::history::History;
use crate::cache::key::KeyHash;

pub(crate) struct SimLru(History);

impl SimLru {
    pub(super) fn new(simulated_bytes: u64) -> Self {
        Self(History::new(simulated_bytes, 0))
    }

    pub(super) fn note_hit(&self, hash: KeyHash) {
        self.0.of(hash).add(0);
    }

    pub(super) fn admits(&self, candidate: &Candidate) -> bool {
        self.0.note_size(candidate.hash, candidate.footprint);
        self.0.of(candidate.hash).add(0).is_some()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;

    use lru::LruCache;

    use super::*;
    use crate::Key;

    fn candidate(id: u128, footprint: usize) -> Candidate {
        let (key, time) = (Key::immutable(id), std::time::Duration::ZERO);
        let hash = key.hashed(0).hash;
        Candidate { key, stored_bytes: footprint, time, allowance: None, hash, footprint }
    }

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
                let ours = approximate.admits(&candidate(id, footprint));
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
        assert!(!filter.admits(&candidate(0, 4096)));
        assert!(!filter.admits(&candidate(1, 4096)));
        for id in 2..2000 {
            filter.admits(&candidate(id, 4096));
            filter.note_hit(candidate(0, 4096).hash);
        }
        assert!(filter.admits(&candidate(0, 4096)));
        assert!(!filter.admits(&candidate(1, 4096)));
    }
}
