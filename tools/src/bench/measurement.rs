//! What a run has counted and timed.

use std::time::Duration;

use nvtier::{CacheStats, StoreStats};
use serde::Serialize;

use super::latencies::Latencies;
use super::tally::Tally;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Unit {
    Blocks,
    Records,
}

/// What one side did in one phase.
pub(crate) struct Phase {
    pub(crate) ops: u64,
    pub(crate) elapsed: Duration,
    pub(super) latencies: Latencies,
    pub(crate) tally: Tally,
    pub(crate) unit: Unit,
    /// The cache's counters when the phase ended.
    pub(crate) stats: CacheStats,
    pub(crate) stores: Vec<StoreStats>,
}

pub(crate) struct Measurement {
    pub(crate) warmup: Phase,
    pub(crate) run: Phase,
}
