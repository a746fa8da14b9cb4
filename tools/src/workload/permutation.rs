//! LinkBench's way of scattering hot ranks over the ids, in constant memory.

use fastrand::Rng;

const CLASSES: u64 = 1024;

/// A shuffle of `0..items` that keeps each number's remainder by 1,024, and rotates the numbers
/// that share a remainder by a random amount.
pub(crate) struct Permutation {
    items: u64,
    rotations: Vec<u64>,
}

impl Permutation {
    pub(crate) fn new(items: u64, mut rng: Rng) -> Self {
        let rotations = (0..CLASSES.min(items)).map(|class| rng.u64(..members(items, class)));
        Self { items, rotations: rotations.collect() }
    }

    /// Where `rank` is sent.
    pub(crate) fn apply(&self, rank: u64) -> u64 {
        self.rotate(rank, |rotation, _| rotation)
    }

    /// The rank that is sent to `item`.
    pub(crate) fn invert(&self, item: u64) -> u64 {
        self.rotate(item, |rotation, members| members - rotation)
    }

    fn rotate(&self, number: u64, steps: impl Fn(u64, u64) -> u64) -> u64 {
        let class = number % CLASSES;
        let members = members(self.items, class);
        let steps = steps(self.rotations[class as usize], members);
        (number / CLASSES + steps) % members * CLASSES + class
    }
}

fn members(items: u64, class: u64) -> u64 {
    (items - class).div_ceil(CLASSES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rank_has_an_item_of_its_own() {
        for items in [1, 7, 1024, 1025, 50_001] {
            let permutation = Permutation::new(items, Rng::with_seed(items));
            for rank in 0..items {
                let item = permutation.apply(rank);
                assert!(item < items);
                assert_eq!(permutation.invert(item), rank);
            }
        }
    }

    #[test]
    fn hot_ranks_spread_over_the_whole_range() {
        let permutation = Permutation::new(1_000_000, Rng::with_seed(1));
        let mut tenths = [0; 10];
        (0..1000).for_each(|rank| tenths[permutation.apply(rank) as usize / 100_000] += 1);
        assert!(tenths.iter().all(|hot| (65..135).contains(hot)), "{tenths:?}");
    }
}
