//! The cheapest configuration that meets a target, and what DRAM alone would take to meet it.

use std::time::Duration;

use anyhow::Result;

use super::counts::Counts;
use super::hardware::{self, Hardware};
use super::replay::Replayer;
use super::row::{DramAlone, Row};
use super::sweep::Config;

/// With no target given, this share of the best hit rate is aimed at.
const SHARE_OF_BEST: f64 = 0.9;

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Target")]
pub(super) struct Target {
    /// Least share of reads that the two tiers serve: 0.95 or 95% [default: nine tenths of the best]
    #[arg(long = "target-hit-rate", value_name = "SHARE", value_parser = parse_share)]
    pub(super) hit_rate: Option<f64>,

    /// Most time that reading a block takes, on average: 20us
    #[arg(long = "target-latency", value_name = "TIME", value_parser = hardware::parse_latency)]
    pub(super) latency: Option<Duration>,
}

pub(super) struct Advice {
    pub(super) target: Target,
    /// Whether the target is the default one.
    pub(super) assumed: bool,
    /// Which row is the cheapest to meet the target within the rating.
    pub(super) choice: Option<usize>,
    /// `None` if no amount meets the target.
    pub(super) dram_alone: Option<DramAlone>,
}

impl Target {
    pub(super) fn is_given(self) -> bool {
        self.hit_rate.is_some() || self.latency.is_some()
    }

    pub(super) fn is_met(self, counts: Counts, hardware: &Hardware) -> bool {
        let quick_enough = |most| hardware.mean_latency_us(counts) <= hardware::micros(most);
        self.hit_rate.is_none_or(|least| counts.hit_rate() >= least)
            && self.latency.is_none_or(quick_enough)
    }
}

impl Advice {
    pub(super) fn new(
        rows: &[Row],
        mut target: Target,
        hardware: &Hardware,
        replayer: &Replayer,
    ) -> Result<Self> {
        let assumed = !target.is_given();
        if assumed {
            let best = rows.iter().map(|row| row.hit_rate).fold(0.0, f64::max);
            target.hit_rate = Some((best * SHARE_OF_BEST * 1000.0).floor() / 1000.0);
        }
        let rank = |row: &Row| (row.outlay.cost, row.counts.nvm_bytes_written, row.mean_latency_us);
        let choice = (0..rows.len())
            .filter(|&n| !rows[n].over_rating && target.is_met(rows[n].counts, hardware))
            .reduce(|best, n| if rank(&rows[n]) < rank(&rows[best]) { n } else { best });
        let least = replayer.dram_curve()?.find(|&(_, counts)| target.is_met(counts, hardware));
        let dram_alone = least.map(|(dram_bytes, _)| DramAlone {
            dram_bytes,
            outlay: hardware.outlay(Config::dram_alone(dram_bytes)),
        });
        Ok(Self { target, assumed, choice, dram_alone })
    }
}

fn parse_share(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |digits| (digits, 100.0));
    let share = digits.trim().parse().ok().map(|number: f64| number / whole);
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "expected a share such as 0.95 or 95%".into())
}
