//! The flags that every benchmark takes.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use nvtier::{Cache, CacheBuilder};

use super::measurement::Phase;
use crate::cache_args::CacheArgs;
use crate::progress;
use crate::trace::Recorder;

/// A run that reaches less than this share of `--rate` has not kept it.
const RATE_KEPT: f64 = 0.97;

/// The flags that every benchmark takes.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Run")]
pub(crate) struct RunArgs {
    /// Operations to measure, over all threads
    #[arg(long, value_name = "N", default_value_t = 200_000, value_parser = value_parser!(u64).range(1..))]
    pub(crate) ops: u64,

    /// Operations to run first, and leave out of the figures [default: as many as --ops]
    #[arg(long, value_name = "N")]
    pub(crate) warmup: Option<u64>,

    /// Threads that run operations
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u64).range(1..=1024))]
    pub(crate) threads: u64,

    /// Operations to start per second, over all threads; latency then counts from the intended start [default: as many as possible]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub(crate) rate: Option<u64>,

    /// The same seed and threads give the same operations; it also seeds a new cache's hash of keys
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) seed: u64,

    /// Check every value that is read
    #[arg(long)]
    pub(crate) verify: bool,

    /// Record the block accesses for `nvtier plan`; of several servers, those of the last
    #[arg(long, value_name = "FILE")]
    pub(crate) trace_out: Option<PathBuf>,
}

impl RunArgs {
    /// Opens the cache, and with it the trace of its accesses if one is wanted.
    pub(super) fn open(&self, cache: &CacheArgs) -> Result<(Cache, Option<Recorder>)> {
        let recorder = self.trace_out.as_deref().map(Recorder::create).transpose()?;
        let observer = recorder.iter().map(Recorder::observer);
        let cache = cache
            .open_from(observer.fold(Cache::builder().seed(self.seed), CacheBuilder::observer))?;
        wait_for_recovery(&cache);
        Ok((cache, recorder))
    }

    /// What the warm-up and the run are called, and their operations.
    pub(super) fn phases(&self) -> [(&str, u64); 2] {
        [("warming up", self.warmup.unwrap_or(self.ops)), ("measuring", self.ops)]
    }

    pub(super) fn warn_if_behind(&self, run: &Phase) {
        let reached = run.ops as f64 / run.elapsed.as_secs_f64();
        if let Some(rate) = self.rate.filter(|&rate| reached < RATE_KEPT * rate as f64) {
            tracing::warn!(
                "reached {reached:.0} of {rate} operations per second, so latencies are mostly \
                 time in the queue; lower --rate or raise --threads"
            );
        }
    }
}

/// A run beside recovery would miss blocks that are there, and share the device and processors with it.
fn wait_for_recovery(cache: &Cache) {
    let mut bar = None;
    while let Some(nvm) = cache.stats().nvm.filter(|nvm| nvm.recovery_progress < 1.0) {
        bar.get_or_insert_with(|| progress::bytes("recovering the cache", Some(nvm.capacity)))
            .set_position((nvm.recovery_progress * nvm.capacity as f64) as u64);
        thread::sleep(Duration::from_millis(50));
    }
}
