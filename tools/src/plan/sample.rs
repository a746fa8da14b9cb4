//! Hashed sampling, after SHARDS (Waldspurger et al., FAST 2015).
//!
//! A sample has every access to one block in `n`, and none to the others. A cache that is `n` times
//! smaller, with an `n`th of the write budget, then fares on it as the whole cache does on the trace.

use nvtier::Key;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Stands for a block in samples and maps. It owes nothing to the hash that the simulator places by.
#[inline]
pub(super) fn hash(key: Key, seed: u64) -> u64 {
    xxh3_64_with_seed(&key.id().to_le_bytes(), !seed) ^ u64::from(key.is_mutable())
}

/// One block in this many. A sparser sample is a part of a denser one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sample(pub(super) u32);

impl Sample {
    pub(super) const WHOLE: Self = Self(1);

    #[inline]
    pub(super) fn holds(self, hash: u64) -> bool {
        (hash >> 32) * u64::from(self.0) <= u64::from(u32::MAX)
    }

    pub(super) fn halved(self) -> Self {
        Self(self.0.saturating_mul(2))
    }

    /// This sample, or a denser one if `bytes` would shrink below `least`.
    pub(super) fn leaving(self, least: u64, bytes: u64) -> Self {
        Self((bytes / least).clamp(1, self.0.into()) as u32)
    }

    pub(super) fn shrink(self, whole: u64) -> u64 {
        whole / u64::from(self.0)
    }

    pub(super) fn enlarge(self, sampled: u64) -> u64 {
        sampled.saturating_mul(self.0.into())
    }
}
