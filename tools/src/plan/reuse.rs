//! The hits of a DRAM tier of every size at once, after Mattson et al.
//!
//! A read hits in an LRU cache that has room for the block, and for the others used since its last use.
//! So one pass that tallies those distances gives the whole curve.

use std::collections::BTreeMap;

use foldhash::HashMap;
use nvtier::{Access, AccessKind};

use super::counts::Counts;

/// Distances are rounded up to this many bits, which is less than 1%.
const SIGNIFICANT_BITS: u32 = 8;
const SPARE_PLACES: usize = 1024;

#[derive(Default)]
pub(super) struct Reuse {
    /// What DRAM charges a block beside its bytes.
    overhead: u64,
    /// Each block's place in the order of use, from 1, and its charge.
    blocks: HashMap<u64, (usize, u64)>,
    /// A Fenwick tree of the charge at each place.
    charges: Vec<u64>,
    newest: usize,
    total: u64,
    reads: u64,
    reads_by_distance: HashMap<u64, u64>,
}

impl Reuse {
    pub(super) fn new(overhead: u64) -> Self {
        Self { overhead, ..Self::default() }
    }

    #[inline]
    pub(super) fn replay(&mut self, hash: u64, access: &Access, measured: bool) {
        if self.newest + 1 >= self.charges.len() {
            self.renumber();
        }
        let charge = u64::from(access.block_bytes) + self.overhead;
        let last = match access.kind {
            AccessKind::Read | AccessKind::Insert => {
                self.push(charge);
                self.blocks.insert(hash, (self.newest, charge))
            }
            AccessKind::Remove => self.blocks.remove(&hash),
            _ => return,
        };
        let counted = measured && access.kind == AccessKind::Read;
        self.reads += u64::from(counted);
        let Some((place, old_charge)) = last else { return };
        if counted {
            let distance = self.total - self.charges_up_to(place);
            let unit = 1 << (u64::BITS - distance.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
            *self.reads_by_distance.entry(distance.next_multiple_of(unit)).or_default() += 1;
        }
        self.add(place, old_charge.wrapping_neg());
    }

    /// Each size at which hits rise, from zero, with what it counts.
    pub(super) fn curve(self) -> impl Iterator<Item = (u64, Counts)> {
        let mut rising = BTreeMap::from_iter(self.reads_by_distance);
        rising.entry(0).or_default();
        let mut dram_hits = 0;
        rising.into_iter().map(move |(bytes, reads)| {
            dram_hits += reads;
            (bytes, Counts { dram_hits, flash_reads: self.reads - dram_hits, ..Counts::default() })
        })
    }

    fn push(&mut self, charge: u64) {
        self.newest += 1;
        self.add(self.newest, charge);
    }

    fn add(&mut self, mut place: usize, change: u64) {
        self.total = self.total.wrapping_add(change);
        while let Some(sum) = self.charges.get_mut(place) {
            *sum = sum.wrapping_add(change);
            place += 1 << place.trailing_zeros();
        }
    }

    fn charges_up_to(&self, mut place: usize) -> u64 {
        let mut sum = 0;
        while place > 0 {
            sum += self.charges[place];
            place &= place - 1;
        }
        sum
    }

    /// Closes the gaps that blocks left when they moved, so that memory follows the blocks.
    #[cold]
    fn renumber(&mut self) {
        let mut blocks = std::mem::take(&mut self.blocks);
        let mut in_order: Vec<_> = blocks.values_mut().collect();
        in_order.sort_unstable_by_key(|block| block.0);
        (self.charges, self.newest, self.total) =
            (vec![0; 3 * in_order.len() + SPARE_PLACES], 0, 0);
        for (place, charge) in in_order {
            self.push(*charge);
            *place = self.newest;
        }
        self.blocks = blocks;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use nvtier::{Cache, Key, Overheads};

    use super::*;

    #[test]
    fn the_curve_is_what_the_simulator_finds_at_each_size() {
        let mut rng = fastrand::Rng::with_seed(1);
        let ids: Vec<_> = (0..20_000).map(|_| (rng.f64().powi(3) * 2000.0) as usize).collect();
        let read =
            |id| Access::new(AccessKind::Read, Key::immutable(id as u128), 100 + id % 900, 0);
        let mut reuse = Reuse::new(0);
        ids.iter().for_each(|&id| reuse.replay(id as u64, &read(id), true));
        for (bytes, counts) in reuse.curve().filter(|it| it.0 > 50_000).step_by(100) {
            let mut cache = Cache::builder().dram(bytes).simulate(Overheads::Ignored).unwrap();
            ids.iter().for_each(|&id| cache.replay(&read(id), Duration::ZERO));
            let hits = cache.stats().dram_hits;
            assert!(hits.abs_diff(counts.dram_hits) < hits / 50, "{bytes}: {counts:?} for {hits}");
        }
    }
}
