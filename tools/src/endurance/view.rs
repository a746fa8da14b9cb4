//! A report for people: as text, and as a page. Sizes are decimal, as on data sheets.

use std::io::{self, Write};

use anyhow::Result;

use super::report::{Report, YEAR_SECS, decimal};
use crate::html::{Chart, Page, Plot, Series, Tone};
use crate::number::{self, count};
use crate::output::printable;

pub(super) fn write_text(report: &Report, out: &mut dyn Write) -> io::Result<()> {
    for [name, value] in rows(report) {
        writeln!(out, "{name:<17}{}", printable(&value))?;
    }
    writeln!(out, "\n{}", printable(&verdict(report)))?;
    report.writes.notes.iter().try_for_each(|note| writeln!(out, "{}", printable(note)))
}

pub(super) fn page(report: &Report) -> Result<Page> {
    let mut page = Page::new("Drive endurance");
    page.verdict(if report.over_rating { Tone::Bad } else { Tone::Good }, &verdict(report));
    page.table(&[], rows(report));
    page.chart(&outlook(report))?;
    if !report.writes.days.is_empty() {
        page.chart(&history(report))?;
    }
    page.heading("How to read this");
    report.writes.notes.iter().for_each(|note| page.paragraph(note));
    Ok(page)
}

fn verdict(report: &Report) -> String {
    let (dwpd, rated) = (number::format(report.dwpd), number::format(report.rated_dwpd));
    if let Some(sign) = &report.writes.worn_out {
        format!("Over the rating: the drive is worn out, as {sign}.")
    } else if report.used() >= 1.0 {
        format!("Over the rating: all of the rated {} is written.", decimal(report.rated_bytes))
    } else if report.over_rating {
        format!("Over the rating: {dwpd} DWPD, where {rated} is rated.")
    } else {
        format!("Within the rating: {dwpd} DWPD, where {rated} is rated.")
    }
}

fn rows(report: &Report) -> impl Iterator<Item = [String; 2]> {
    let Report { writes, budget_bytes_per_sec: budget, .. } = report;
    let written = decimal(writes.bytes_written as f64);
    let rating = format!(
        "{} DWPD, or {} in {}",
        number::format(report.rated_dwpd),
        decimal(report.rated_bytes),
        count(report.warranty_years, "year")
    );
    let years_left = match report.years_left {
        _ if writes.worn_out.is_some() => "none, by the drive's own account".into(),
        Some(years) if years > 100.0 => "more than 100 at this rate".into(),
        Some(years) => format!("{} at this rate", number::format(years)),
        None => "no end at this rate".into(),
    };
    [
        ("source", Some(writes.source.clone())),
        ("drive", writes.model.clone()),
        ("capacity", Some(decimal(report.capacity_bytes as f64))),
        (
            "written",
            (writes.bytes_written > 0)
                .then(|| format!("{written}, {:.1}% of the rating", 100.0 * report.used())),
        ),
        ("counter", writes.counters.first().map(|counter| counter.name.clone())),
        ("drive's estimate", writes.percent_used.map(|percent| format!("{percent}% used"))),
        ("write rate", Some(format!("{}/s {}", decimal(writes.bytes_per_sec), writes.period))),
        ("DWPD", Some(number::format(report.dwpd))),
        ("rating", Some(rating)),
        ("years left", Some(years_left)),
        (
            "budget in force",
            writes.budget_in_force_bytes_per_sec.map(|rate| format!("{}/s", decimal(rate as f64))),
        ),
        ("budget to set", Some(format!("{}/s (--write-budget {budget})", decimal(*budget as f64)))),
    ]
    .into_iter()
    .filter_map(|(name, value)| Some([name.into(), value?]))
}

/// Each line ends where it meets the rating, or else at twice the warranty.
fn outlook(report: &Report) -> Chart {
    let used = 100.0 * report.used();
    let line = |name: &str, bytes_per_sec: f64| {
        let per_year = 100.0 * bytes_per_sec * YEAR_SECS / report.rated_bytes;
        let to_rating = if used < 100.0 { (100.0 - used) / per_year } else { 1.0 };
        let years = to_rating.min(2.0 * report.warranty_years);
        let name = format!("{name}, {}/s", decimal(bytes_per_sec));
        Series::new(&name, [(0.0, used), (years, used + years * per_year)])
    };
    let series = vec![
        line("at this rate", report.writes.bytes_per_sec),
        line("at the budget to set", report.budget_bytes_per_sec as f64),
    ];
    Chart {
        title: "Share of the rated writes used, in percent".into(),
        plot: Plot::Lines { x_label: "years from now".into(), series },
        reference: Some((format!("rating, {}", decimal(report.rated_bytes)), 100.0)),
    }
}

fn history(report: &Report) -> Chart {
    let days = &report.writes.days;
    let groups = days.iter().map(|day| day.date["YYYY-".len()..].into()).collect();
    let heights = days.iter().map(|day| day.bytes_written as f64 / report.capacity_bytes as f64);
    Chart {
        title: "Drive writes on each day (UTC), up to now".into(),
        plot: Plot::Bars { groups, series: vec![Series::new("written to NVM", heights)] },
        reference: Some((
            format!("rating, {} DWPD", number::format(report.rated_dwpd)),
            report.rated_dwpd,
        )),
    }
}
