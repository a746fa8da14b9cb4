//! What one configuration makes of a range of write budgets, and so what more wear would buy.

use anyhow::Result;
use indicatif::HumanCount;
use serde::Serialize;

use super::counts::Counts;
use super::replay::{Job, Replayer};
use super::sweep::{self, Config};
use crate::number::{self, DAY_SECS};
use crate::size;

/// The usual budgets, as multiples of what the configuration writes without one.
const MULTIPLES: [f64; 6] = [0.0, 0.125, 0.25, 0.5, 1.0, 4.0];

/// These are the keys of `--json`.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Point {
    /// `None` for no budget.
    pub(super) budget_dwpd: Option<f64>,
    /// What was written, which includes the first burst.
    pub(super) dwpd: f64,
    #[serde(flatten)]
    pub(super) counts: Counts,
}

/// A point for each of `budgets`, or of the usual ones, in rising order. The last has no budget.
pub(super) fn curve(
    config: Config,
    budgets: &[f64],
    seconds: f64,
    replayer: &Replayer,
) -> Result<Vec<Point>> {
    let one_dwpd = config.nvm_bytes as f64 / DAY_SECS;
    let points = |budgets: &[Option<f64>]| -> Result<Vec<Point>> {
        let job = |dwpd: &Option<f64>| Job::Budgeted(config, dwpd.map(|it| (it * one_dwpd) as u64));
        let results = replayer.run(&Vec::from_iter(budgets.iter().map(job)))?;
        let point = |(&budget_dwpd, counts): (_, Counts)| {
            let dwpd = counts.nvm_bytes_written as f64 / seconds / one_dwpd;
            Point { budget_dwpd, dwpd, counts }
        };
        Ok(budgets.iter().zip(results).map(point).collect())
    };
    let unlimited = points(&[None])?;
    let mut budgets = match budgets {
        [] => MULTIPLES.map(|multiple| two_digits(multiple * unlimited[0].dwpd)).into(),
        given => given.to_vec(),
    };
    budgets.sort_by(f64::total_cmp);
    Ok([points(&sweep::distinct(budgets.into_iter().map(Some)))?, unlimited].concat())
}

/// The header, and then the points. The last column compares each budget with the one before it.
pub(super) fn table(curve: &[Point]) -> Vec<Vec<String>> {
    let header = ["budget, DWPD", "written", "DWPD", "flash reads", "saved by each DWPD more"];
    let mut table = vec![header.map(String::from).into()];
    for (n, point) in curve.iter().enumerate() {
        let gain = curve[..n].last().and_then(|before| {
            let saved = before.counts.flash_reads as f64 - point.counts.flash_reads as f64;
            let saved = saved / (point.budget_dwpd? - before.budget_dwpd?);
            Some(format!("{saved:.*}", if saved.abs() < 100.0 { 2 } else { 0 }))
        });
        table.push(vec![
            point.budget_dwpd.map_or("none".into(), number::format),
            size::format(point.counts.nvm_bytes_written),
            format!("{:.1}", point.dwpd),
            HumanCount(point.counts.flash_reads).to_string(),
            gain.unwrap_or("-".into()),
        ]);
    }
    table
}

fn two_digits(value: f64) -> f64 {
    format!("{value:.1e}").parse().unwrap_or(value)
}
