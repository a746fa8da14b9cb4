//! Which blocks deserve a write to NVM.

mod sim_lru;

use self::sim_lru::SimLru;
use super::key::KeyHash;
use crate::choice::choice;

choice! {
    /// The rule that decides which blocks are written to NVM.
    #[derive(Default)]
    pub enum Admission ("admission") {
        /// Every block. It fills the tier fastest, and wears the device most.
        All = "all",
        /// MyNVM's rule: a block that an LRU cache of the tier's size would still hold, which is
        /// to say one that has been used before, and recently.
        #[default]
        SimLru = "sim-lru",
    }
}

impl Admission {
    pub(crate) fn filter(self, simulated_bytes: u64) -> Box<dyn Filter> {
        match self {
            Self::All => Box::new(All),
            Self::SimLru => Box::new(SimLru::new(simulated_bytes)),
        }
    }
}

/// An admission rule. It is called from many threads, under the lock of the block's DRAM shard.
pub(crate) trait Filter: Send + Sync {
    /// One of the tiers has served the block.
    fn note_hit(&self, _hash: KeyHash) {}

    /// Neither tier had the block, which would take `footprint` bytes of NVM.
    fn admits(&self, hash: KeyHash, footprint: usize) -> bool;

    /// The number of NVM hits that saves a block when its segment is evicted.
    fn rescue_hits(&self) -> Option<u8> {
        None
    }

    fn memory_bytes(&self) -> usize {
        0
    }
}

struct All;

impl Filter for All {
    fn admits(&self, _: KeyHash, _: usize) -> bool {
        true
    }
}
