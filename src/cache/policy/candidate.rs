//! What an admission rule is told.

use std::time::Duration;

use crate::cache::key::{Key, KeyHash};

/// A block that is offered to NVM.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// The block's key.
    pub key: Key,
    /// Its size on NVM, or before [`Codec::encode`](crate::Codec::encode) if that is still to come.
    pub stored_bytes: usize,
    /// How long the cache has been open, or the time in a simulated trace.
    pub time: Duration,
    /// The share of the write burst that is saved up, from 0 to 1, if there is a budget.
    pub allowance: Option<f32>,
    pub(crate) hash: KeyHash,
    /// What the block would take of NVM, padding included.
    pub(crate) footprint: usize,
}

/// How hard it is to find room on NVM. Time is counted in *turns*: as many lookups as the tier holds blocks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pressure {
    pub(crate) turns: u32,
    /// Hits per block and turn in the segment that is next to go, or `None` while some are unused.
    pub(crate) victim_hit_rate: Option<f32>,
}
