//! The figures of one measured side, under their JSON keys.

mod text;

use anyhow::{Result, bail};
use hdrhistogram::Histogram;
use nvtier::{CacheStats, NvmStats, StoreStats};
use serde::Serialize;

use super::measurement::{Measurement, Unit};
use super::run_args::RunArgs;

/// Counts and timings leave out the warm-up. Errors and wrong values take it in.
#[derive(Serialize)]
pub(crate) struct Report {
    /// What held the NVM tier.
    pub(crate) medium: String,
    /// What held the tables.
    pub(crate) flash_medium: String,
    pub(crate) fallbacks: Vec<String>,
    pub(crate) threads: u64,
    seed: u64,
    /// The operations per second that were asked for.
    rate: Option<u64>,
    pub(crate) warmup_ops: u64,
    pub(crate) ops: u64,
    seconds: f64,
    pub(crate) ops_per_sec: f64,
    pub(crate) latency_us: Latency,
    pub(crate) operations: Vec<Operation>,
    /// What `blocks` counts.
    unit: Unit,
    pub(crate) blocks: Blocks,
    pub(crate) flash_reads_per_op: f64,
    pub(crate) dram: Dram,
    pub(crate) nvm: Nvm,
    pub(crate) store: Option<StoreFigures>,
    /// Of the whole process so far, whatever else it ran.
    pub(crate) peak_rss_bytes: Option<u64>,
    pub(crate) verified: bool,
    pub(crate) errors: u64,
    pub(crate) wrong_values: u64,
    #[serde(skip)]
    pub(crate) first_failure: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Latency {
    pub(crate) mean: f64,
    p50: f64,
    pub(crate) p99: f64,
    p999: f64,
}

#[derive(Serialize)]
pub(crate) struct Operation {
    name: &'static str,
    pub(crate) ops: u64,
    latency_us: Latency,
}

#[derive(Serialize)]
pub(crate) struct Blocks {
    pub(crate) dram_hits: u64,
    pub(crate) nvm_hits: u64,
    pub(crate) flash_reads: u64,
}

#[derive(Serialize)]
pub(crate) struct Dram {
    pub(crate) capacity: u64,
    used_bytes: u64,
    pinned_bytes: u64,
}

/// All zeros without an NVM tier.
#[derive(Default, Serialize)]
pub(crate) struct Nvm {
    pub(crate) capacity: u64,
    entries: u64,
    /// Blocks that an earlier run left on the device.
    recovered: u64,
    bytes_read: u64,
    pub(crate) bytes_written: u64,
    pub(crate) bytes_read_per_op: f64,
    pub(crate) bytes_written_per_op: f64,
    warmup_bytes_written: u64,
    index_bytes: u64,
    admission_bytes: u64,
    recovery_progress: f64,
    retired_segments: u64,
    /// Empty for a record store.
    devices: Vec<Device>,
}

/// One device's share of [`Nvm`].
#[derive(Serialize)]
struct Device {
    path: String,
    medium: String,
    healthy: bool,
    /// What opening found and did.
    opening: String,
    capacity: u64,
    entries: u64,
    recovered: u64,
    retired_segments: u64,
    bytes_read: u64,
    bytes_written: u64,
}

/// Summed over the workload's stores.
#[derive(Serialize)]
pub(crate) struct StoreFigures {
    pub(crate) table_bytes: u64,
    pub(crate) bytes_flushed: u64,
    pub(crate) bytes_compacted: u64,
    pub(crate) stall_seconds: f64,
}

impl Report {
    pub(crate) fn new(
        measured: &Measurement,
        args: &RunArgs,
        dram: u64,
        flash_medium: &str,
    ) -> Self {
        let Measurement { warmup, run } = measured;
        let (before, after) = (&warmup.stats, &run.stats);
        let blocks = Blocks {
            dram_hits: after.dram_hits - before.dram_hits,
            nvm_hits: after.nvm_hits - before.nvm_hits,
            flash_reads: after.flash_reads - before.flash_reads,
        };
        let operations = run.latencies.0.iter().map(|(name, nanos)| Operation {
            name,
            ops: nanos.len(),
            latency_us: Latency::new(nanos),
        });
        Self {
            medium: after.nvm.as_ref().map_or("none".into(), |nvm| nvm.medium.clone()),
            flash_medium: flash_medium.into(),
            fallbacks: after.fallbacks.clone(),
            threads: args.threads,
            seed: args.seed,
            rate: args.rate,
            warmup_ops: warmup.ops,
            ops: run.ops,
            seconds: run.elapsed.as_secs_f64(),
            ops_per_sec: run.ops as f64 / run.elapsed.as_secs_f64(),
            latency_us: Latency::new(&run.latencies.overall()),
            operations: operations.collect(),
            flash_reads_per_op: blocks.flash_reads as f64 / run.ops as f64,
            unit: run.unit,
            blocks,
            dram: Dram {
                capacity: dram,
                used_bytes: after.dram_bytes,
                pinned_bytes: after.pinned_bytes,
            },
            nvm: Nvm::new(before, after, run.ops).unwrap_or_default(),
            store: StoreFigures::new(&warmup.stores, &run.stores),
            peak_rss_bytes: peak_rss(),
            verified: args.verify,
            errors: warmup.tally.errors + run.tally.errors,
            wrong_values: warmup.tally.wrong_values + run.tally.wrong_values,
            first_failure: warmup.tally.first_failure.clone().or(run.tally.first_failure.clone()),
        }
    }

    /// Fails if any operation did.
    pub(crate) fn verdict(&self) -> Result<()> {
        let Some(first) = &self.first_failure else { return Ok(()) };
        bail!("{} errors and {} wrong values; the first: {first}", self.errors, self.wrong_values)
    }
}

impl Latency {
    fn new(nanos: &Histogram<u64>) -> Self {
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|q| nanos.value_at_quantile(q) as f64 / 1e3);
        Self { mean: nanos.mean().round() / 1e3, p50, p99, p999 }
    }
}

impl Blocks {
    /// `count` as a percentage of all the blocks that were read.
    pub(crate) fn percent(&self, count: u64) -> f64 {
        percent(count, self.dram_hits + self.nvm_hits + self.flash_reads)
    }
}

impl Nvm {
    fn new(before: &CacheStats, after: &CacheStats, ops: u64) -> Option<Self> {
        let (before, after) = before.nvm.as_ref().zip(after.nvm.as_ref())?;
        let bytes_read = after.bytes_read - before.bytes_read;
        let bytes_written = after.bytes_written - before.bytes_written;
        Some(Self {
            capacity: after.capacity,
            entries: after.entries,
            recovered: after.recovered,
            bytes_read,
            bytes_written,
            bytes_read_per_op: bytes_read as f64 / ops as f64,
            bytes_written_per_op: bytes_written as f64 / ops as f64,
            warmup_bytes_written: before.bytes_written,
            index_bytes: after.index_bytes,
            admission_bytes: after.admission_bytes,
            recovery_progress: after.recovery_progress,
            retired_segments: after.retired_segments,
            devices: before.devices.iter().zip(&after.devices).map(Device::new).collect(),
        })
    }
}

impl Device {
    fn new((before, after): (&NvmStats, &NvmStats)) -> Self {
        Self {
            path: after.path.clone(),
            medium: after.medium.clone(),
            healthy: after.healthy,
            opening: after.opening.clone(),
            capacity: after.capacity,
            entries: after.entries,
            recovered: after.recovered,
            retired_segments: after.retired_segments,
            bytes_read: after.bytes_read - before.bytes_read,
            bytes_written: after.bytes_written - before.bytes_written,
        }
    }
}

impl StoreFigures {
    fn new(before: &[StoreStats], after: &[StoreStats]) -> Option<Self> {
        let grown = |count: fn(&StoreStats) -> u64| {
            before.iter().zip(after).map(|(before, after)| count(after) - count(before)).sum()
        };
        (!after.is_empty()).then(|| Self {
            table_bytes: after.iter().map(|store| store.table_bytes).sum(),
            bytes_flushed: grown(|store| store.flushed_bytes),
            bytes_compacted: grown(|store| store.compacted_bytes),
            stall_seconds: grown(|store| store.stalled.as_micros() as u64) as f64 / 1e6,
        })
    }
}

/// Not from `getrusage`, whose peak takes in that of the process that started this one.
fn peak_rss() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}
