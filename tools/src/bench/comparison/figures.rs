//! The figures that a comparison shows of each server.

use anyhow::{Result, bail};
use serde::Deserialize;
use serde_json::Value;

const MIB: f64 = (1 << 20) as f64;

/// A server's report, as it came from the server's process.
#[derive(Deserialize)]
pub(crate) struct Figures {
    /// Every key of the report, for `--json`.
    #[serde(skip)]
    pub(super) whole: Value,
    name: String,
    pub(super) medium: String,
    pub(super) flash_medium: String,
    pub(super) fallbacks: Vec<String>,
    pub(super) threads: u64,
    pub(super) warmup_ops: u64,
    pub(super) ops: u64,
    seconds: f64,
    settle_seconds: f64,
    latency_us: Latency,
    blocks: Blocks,
    dram: Dram,
    nvm: Nvm,
    store: Store,
    peak_rss_bytes: f64,
    pub(super) verified: bool,
    pub(super) errors: u64,
    pub(super) wrong_values: u64,
    first_failure: Option<String>,
}

#[derive(Deserialize)]
struct Latency {
    mean: f64,
    p99: f64,
}

#[derive(Deserialize)]
struct Blocks {
    dram_hits: f64,
    nvm_hits: f64,
    flash_reads: f64,
}

#[derive(Deserialize)]
struct Dram {
    capacity: f64,
    pinned_bytes: f64,
}

#[derive(Deserialize)]
struct Nvm {
    capacity: f64,
    bytes_read: f64,
    bytes_written: f64,
    index_bytes: f64,
    admission_bytes: f64,
}

#[derive(Deserialize)]
struct Store {
    table_bytes: f64,
}

impl Figures {
    pub(super) fn new(whole: Value) -> Result<Self> {
        let figures = Self::deserialize(&whole)?;
        Ok(Self { whole, ..figures })
    }

    /// Fails if any operation did.
    pub(super) fn verdict(&self) -> Result<()> {
        let Self { name, errors, wrong_values, .. } = self;
        let Some(first) = &self.first_failure else { return Ok(()) };
        bail!("{name}: {errors} errors and {wrong_values} wrong values; the first: {first}")
    }

    fn per_op(&self, total: f64) -> f64 {
        total / self.ops as f64
    }
}

/// A row of a table, or a chart.
#[derive(Clone, Copy)]
pub(crate) struct Metric {
    pub(super) label: &'static str,
    pub(super) decimals: usize,
    pub(crate) of: fn(&Figures) -> f64,
}

impl Metric {
    pub(crate) const DRAM: Self = Self::new("DRAM cache, MiB", 1, |it| it.dram.capacity / MIB);
    pub(crate) const NVM: Self = Self::new("NVM cache, MiB", 1, |it| it.nvm.capacity / MIB);
    pub(crate) const INDEXES: Self = Self::new("Indexes outside the cache, MiB", 1, |it| {
        (it.dram.pinned_bytes + it.nvm.index_bytes + it.nvm.admission_bytes) / MIB
    });
    pub(crate) const RSS: Self = Self::new("Peak RSS, MiB", 1, |it| it.peak_rss_bytes / MIB);
    pub(crate) const SIZE: Self = Self::new("Database, MiB", 1, |it| it.store.table_bytes / MIB);

    pub(crate) const THROUGHPUT: Self =
        Self::new("Operations per second", 0, |it| it.ops as f64 / it.seconds);
    pub(crate) const SETTLED_THROUGHPUT: Self = Self::new("With waits for compaction", 0, |it| {
        it.ops as f64 / (it.seconds + it.settle_seconds)
    });
    pub(crate) const MEAN: Self = Self::new("Mean latency, µs", 0, |it| it.latency_us.mean);
    pub(crate) const P99: Self = Self::new("p99 latency, µs", 0, |it| it.latency_us.p99);

    pub(crate) const DRAM_HITS: Self =
        Self::new("DRAM hit rate, %", 1, |Figures { blocks, .. }| {
            hit_rate(blocks.dram_hits, blocks.nvm_hits + blocks.flash_reads)
        });
    pub(crate) const NVM_HITS: Self =
        Self::new("NVM hit rate, %", 1, |Figures { blocks, .. }| {
            hit_rate(blocks.nvm_hits, blocks.flash_reads)
        });
    pub(crate) const FLASH_READS: Self =
        Self::new("Flash reads per operation", 3, |it| it.per_op(it.blocks.flash_reads));
    pub(crate) const NVM_READ: Self =
        Self::new("NVM bytes read per operation", 0, |it| it.per_op(it.nvm.bytes_read));
    pub(crate) const NVM_WRITTEN: Self =
        Self::new("NVM bytes written per operation", 0, |it| it.per_op(it.nvm.bytes_written));

    const fn new(label: &'static str, decimals: usize, of: fn(&Figures) -> f64) -> Self {
        Self { label, decimals, of }
    }

    /// How many times as much `server` has as `other`.
    pub(crate) fn ratio(self, server: &Figures, other: &Figures) -> f64 {
        (self.of)(server) / (self.of)(other)
    }
}

fn hit_rate(hits: f64, misses: f64) -> f64 {
    100.0 * hits / (hits + misses).max(1.0)
}
