//! What is predicted for one configuration. These are the keys of `--json`.

use anyhow::Result;
use serde::Serialize;

use super::budgets::Point;
use super::counts::Counts;
use super::hardware::{Hardware, Outlay};
use super::replay::{Job, Replayer};
use super::sweep::{self, Config};
use crate::number::DAY_SECS;

/// What DRAM without NVM takes to meet a target.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct DramAlone {
    pub(super) dram_bytes: u64,
    #[serde(flatten)]
    pub(super) outlay: Outlay,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Row {
    pub(super) dram_bytes: u64,
    pub(super) nvm_bytes: u64,
    pub(super) admission: &'static str,
    pub(super) placement: &'static str,
    pub(super) requests: u64,
    #[serde(flatten)]
    pub(super) counts: Counts,
    /// Belady's, for the two tiers as one.
    pub(super) optimal_flash_reads: u64,
    pub(super) hit_rate: f64,
    pub(super) mean_latency_us: f64,
    /// `None` without an NVM tier, or without a time.
    pub(super) dwpd: Option<f64>,
    pub(super) over_rating: bool,
    #[serde(flatten)]
    pub(super) outlay: Outlay,
    /// One block in this many was replayed.
    pub(super) sample: u32,
    pub(super) recommended: bool,
    /// Only on the recommended row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) dram_alone: Option<DramAlone>,
    /// Only on one row, and only if it was asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) budget_curve: Vec<Point>,
}

pub(super) fn predict(
    configs: &[Config],
    replayer: &Replayer,
    hardware: &Hardware,
) -> Result<Vec<Row>> {
    let jobs_of = |config: Config| {
        let plain =
            if config.nvm_bytes == 0 { Config::dram_alone(config.dram_bytes) } else { config };
        [Job::Cache(plain), Job::Optimum(config.total_bytes())]
    };
    let jobs = sweep::distinct(configs.iter().copied().flat_map(jobs_of));
    let results = replayer.run(&jobs)?;
    let result =
        |job| jobs.iter().position(|it| *it == job).map(|n| results[n]).unwrap_or_default();

    let row = |&config: &Config| {
        let [counts, optimum] = jobs_of(config).map(result);
        let to_dwpd = |bytes_per_sec: f64| bytes_per_sec * DAY_SECS / config.nvm_bytes as f64;
        let seconds = replayer.seconds().filter(|_| config.nvm_bytes > 0);
        let dwpd = seconds.map(|seconds| to_dwpd(counts.nvm_bytes_written as f64 / seconds));
        // A short trace can pass its budget by the burst, which a long life cannot.
        let budget = replayer.policy.budget.write_budget.map(|rate| to_dwpd(rate as f64));
        let held = budget
            .or(replayer.policy.budget.write_budget_dwpd)
            .is_some_and(|it| it <= hardware.rated_dwpd);
        Row {
            dram_bytes: config.dram_bytes,
            nvm_bytes: config.nvm_bytes,
            admission: config.admission.name(),
            placement: config.placement.name(),
            requests: counts.requests(),
            counts,
            optimal_flash_reads: optimum.flash_reads,
            hit_rate: counts.hit_rate(),
            mean_latency_us: hardware.mean_latency_us(counts),
            dwpd,
            over_rating: !held && dwpd.is_some_and(|dwpd| dwpd > hardware.rated_dwpd),
            outlay: hardware.outlay(config),
            sample: replayer.sample_for(Job::Cache(config)).0,
            recommended: false,
            dram_alone: None,
            budget_curve: Vec::new(),
        }
    };
    Ok(configs.iter().map(row).collect())
}
