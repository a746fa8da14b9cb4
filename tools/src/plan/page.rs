//! A plan as a page: the recommendation, then the curves of misses and wear around it, then the table.

use anyhow::Result;

use super::budgets::{self, Point};
use super::row::Row;
use super::sweep;
use super::view::{self, Report};
use crate::html::{Chart, Page, Plot, Series};
use crate::{number, size};

/// With the optimum's, these are as many as there are colours.
const MAX_CURVES: usize = 5;

/// Gives the size of one tier.
type Tier = fn(&Row) -> u64;

pub(super) fn of(report: &Report) -> Result<Page> {
    let mut page = Page::new("Cache plan");
    if let Some(advice) = &report.advice {
        let (tone, verdict) = report.verdict(advice);
        page.verdict(tone, &verdict);
        page.paragraph(&report.against_dram_alone(advice));
    }
    report.introduction().iter().for_each(|line| page.paragraph(line));

    let cut = Cut::around_the_choice(report);
    page.chart(&misses(report, &cut))?;
    if cut.rows.iter().any(|row| row.nvm_bytes > 0) {
        page.chart(&wear(report, &cut))?;
    }

    if let Some((subject, curve)) = report.budget_curve() {
        page.heading("Write budgets");
        page.paragraph(&subject);
        page.chart(&reads_against_writes(curve))?;
        add_table(&mut page, &budgets::table(curve));
    }

    page.heading("Every configuration");
    add_table(&mut page, &report.table());
    report.notes().iter().for_each(|note| page.paragraph(note));

    page.heading("Assumptions");
    let hardware = report.hardware;
    let tier = |name: &str, price, watts: f64, latency| {
        [name.into(), number::format(price), watts.to_string(), format!("{latency:?}")]
    };
    let tiers = [
        tier("DRAM", hardware.dram_price, hardware.dram_watts, hardware.dram_latency),
        tier("NVM", hardware.nvm_price(), hardware.nvm_watts, hardware.nvm_latency),
        ["flash".into(), "-".into(), "-".into(), format!("{:?}", hardware.flash_latency)],
    ];
    page.table(&["tier", "price per GB", "watts per GB", "time of a read"], tiers);
    page.paragraph("These figures are simulated: the cache's own policies ran, with no device.");
    Ok(page)
}

/// The first row is the header.
fn add_table(page: &mut Page, table: &[Vec<String>]) {
    page.table(&table[0].iter().map(String::as_str).collect::<Vec<_>>(), &table[1..]);
}

/// The rows that the charts show: one tier varies, and the other has the recommended size.
struct Cut<'a> {
    rows: Vec<&'a Row>,
    varied: Tier,
    x_label: String,
}

impl<'a> Cut<'a> {
    fn around_the_choice(report: &Report<'a>) -> Self {
        let best = report
            .rows
            .iter()
            .max_by_key(|row| (row.recommended, u64::MAX - row.counts.flash_reads));
        let (dram, nvm): (Tier, Tier) = (|it| it.dram_bytes, |it| it.nvm_bytes);
        let sizes =
            |tier: Tier| sweep::distinct(report.rows.iter().map(tier).filter(|&it| it > 0)).len();
        let (varied, fixed, names) = match (sizes(dram), sizes(nvm)) {
            (_, 0) | (2.., 1) => (dram, nvm, ["DRAM", "NVM"]),
            _ => (nvm, dram, ["NVM", "DRAM"]),
        };
        let held = best.map_or(0, fixed);
        let crowded = sweep::distinct(report.rows.iter().map(view::policy)).len() > MAX_CURVES;
        let shown = |row: &&Row| {
            let same_placement = best.is_some_and(|best| best.placement == row.placement);
            varied(row) > 0 && fixed(row) == held && (same_placement || !crowded)
        };
        let mut rows: Vec<_> = report.rows.iter().filter(shown).collect();
        rows.sort_by_key(|row| varied(row));
        let x_label =
            format!("size of {}, beside {} of {}", names[0], size::format(held), names[1]);
        Self { rows, varied, x_label }
    }

    /// A curve for each policy, and one more for `bound`, which does not depend on the policy.
    fn plot(&self, height: impl Fn(&Row) -> f64, bound: Option<fn(&Row) -> f64>) -> Plot {
        let policies = sweep::distinct(self.rows.iter().map(|row| view::policy(row)));
        let under = |policy| self.rows.iter().filter(move |row| view::policy(row) == policy);
        let curve =
            |policy: &String| Series::new(policy, under(policy.clone()).map(|row| height(row)));
        let mut series: Vec<_> = policies.iter().map(curve).collect();
        if let Some((bound, any)) = bound.zip(policies.first()) {
            series.push(Series::new("Belady's optimum", under(any.clone()).map(|row| bound(row))));
        }
        let sizes = sweep::distinct(self.rows.iter().map(|row| (self.varied)(row)));
        let label = |bytes| size::format(bytes).replace(".0 ", " ");
        let stops = sizes.into_iter().map(|bytes| (bytes as f64, label(bytes))).collect();
        Plot::Curves { x_label: self.x_label.clone(), stops, series }
    }
}

fn misses(report: &Report, cut: &Cut) -> Chart {
    let optimum = |row: &Row| 100.0 * row.counts.share(row.optimal_flash_reads);
    let target = report.advice.as_ref().and_then(|advice| advice.target.hit_rate);
    Chart {
        title: "Misses: reads that go to flash, in percent".into(),
        plot: cut.plot(|row| 100.0 * (1.0 - row.hit_rate), Some(optimum)),
        reference: target.map(|hit_rate| ("target".into(), 100.0 * (1.0 - hit_rate))),
    }
}

fn reads_against_writes(curve: &[Point]) -> Chart {
    let misses = |point: &Point| 100.0 * (1.0 - point.counts.hit_rate());
    let (budgeted, unlimited): (Vec<&Point>, _) =
        curve.iter().partition(|it| it.budget_dwpd.is_some());
    let points = budgeted
        .iter()
        .map(|it| (it.counts.nvm_bytes_written as f64 / f64::from(1 << 20), misses(it)));
    Chart {
        title: "Reads that go to flash under each budget, in percent".into(),
        plot: Plot::Lines {
            x_label: "MiB written to NVM".into(),
            series: vec![Series::new("with a budget", points)],
        },
        reference: unlimited.first().map(|point| ("without one".into(), misses(point))),
    }
}

fn wear(report: &Report, cut: &Cut) -> Chart {
    if report.replayer.seconds().is_none() {
        let fills = |row: &Row| row.counts.nvm_bytes_written as f64 / row.nvm_bytes as f64;
        let title = "Wear: times that NVM is written over during the trace".into();
        return Chart { title, plot: cut.plot(fills, None), reference: None };
    }
    let rated = report.hardware.rated_dwpd;
    Chart {
        title: "Wear: drive writes per day".into(),
        plot: cut.plot(|row| row.dwpd.unwrap_or(0.0), None),
        reference: Some((format!("rating, {} DWPD", number::format(rated)), rated)),
    }
}
