//! Seeded generators of data and of accesses. They do no I/O, and one seed always gives one result.

pub(crate) mod linkbench;
pub(crate) mod mixgraph;
mod permutation;
pub(crate) mod stamped;
pub(crate) mod ycsb;
mod zipf;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use permutation::Permutation;
pub(crate) use zipf::Zipf;

/// A generator of its own for each `path`, so that any one row can be made without the others.
pub(crate) fn stream(seed: u64, path: &[u64]) -> Rng {
    let mix = |seed, part: &u64| xxh3_64_with_seed(&part.to_le_bytes(), seed);
    Rng::with_seed(path.iter().fold(seed, mix))
}
