//! Filters, which rule out most absent keys without a read of a data block.
//!
//! ```text
//! data | kind: u8 | 4 bytes that depend on the kind
//! ```
//!
//! All three of RocksDB's kinds are queried; FastLocalBloom is the one that is built.

mod bloom;
mod legacy;
mod ribbon;
mod trailer;
mod xxph3;

pub use bloom::BloomBuilder;
use trailer::{BLOOM, RIBBON, TRAILER};

/// A user key, hashed once for any number of filters.
#[derive(Clone, Copy, Debug)]
pub struct Probe<'a> {
    key: &'a [u8],
    hash: u64,
}

impl<'a> Probe<'a> {
    /// Hashes `user_key`.
    pub fn new(user_key: &'a [u8]) -> Self {
        Self { key: user_key, hash: xxph3::hash(user_key) }
    }

    /// False only if the key was not added to `filter`, a full filter or one partition.
    /// A filter of an unknown kind or shape rules nothing out.
    pub fn may_be_in(&self, filter: &[u8]) -> bool {
        match filter.split_last_chunk::<TRAILER>() {
            None | Some(([], _)) => false,
            Some((data, &[BLOOM, 0, probes @ 1..=30, 0, 0])) => {
                bloom::may_contain(data, probes, self.hash)
            }
            Some((data, &[RIBBON, seed, a, b, c])) => {
                ribbon::may_contain(data, seed, u32::from_le_bytes([a, b, c, 0]), self.hash)
            }
            Some((data, &[probes @ 1..=127, a, b, c, d])) => {
                legacy::may_contain(data, probes, u32::from_le_bytes([a, b, c, d]), self.key)
            }
            Some(_) => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bloom_filter_keeps_its_keys_and_passes_one_percent_of_others() {
        let mut builder = BloomBuilder::default();
        (0..10_000u32).for_each(|key| builder.add(&key.to_be_bytes()));
        let filter = builder.finish();
        let passes = |key: &u32| Probe::new(&key.to_be_bytes()).may_be_in(&filter);
        assert_eq!((0..10_000).filter(passes).count(), 10_000);
        assert!((700..1300).contains(&(10_000..110_000).filter(passes).count()));
    }

    #[test]
    fn an_empty_filter_matches_nothing_and_an_unknown_one_everything() {
        assert!(!Probe::new(b"key").may_be_in(&BloomBuilder::default().finish()));
        assert!(Probe::new(b"key").may_be_in(&[0, 0, 0, 0xfd, 0, 0, 0, 0]));
    }

    #[test]
    fn no_shape_of_filter_panics_or_hides_a_key_when_full() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let kind = [BLOOM, RIBBON, 6][random.usize(..3)];
            let mut filter = vec![0xff; random.usize(1..80) * [1, 16, 64][random.usize(..3)]];
            filter.extend([kind, random.u8(..9), random.u8(..9), 0, 0]);
            let passes = Probe::new(&random.u64(..).to_le_bytes()).may_be_in(&filter);
            assert!(passes || kind == RIBBON);
        }
    }
}
