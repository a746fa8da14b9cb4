//! A plan in words and as a table, for the terminal and for the page.

use std::io::{self, Write};
use std::path::Path;

use indicatif::HumanCount;

use super::advice::Advice;
use super::budgets::{self, Point};
use super::hardware::Hardware;
use super::replay::Replayer;
use super::row::{DramAlone, Row};
use super::sample::Sample;
use crate::html::Tone;
use crate::number::{self, DAY_SECS, span};
use crate::output::printable;
use crate::size;
use crate::trace::Notes;

/// A sampled tier with fewer blocks than this gives rough figures.
const FEW_BLOCKS: u64 = 1000;

pub(super) struct Report<'a> {
    pub(super) path: &'a Path,
    /// How the trace was read.
    pub(super) reading: Notes,
    pub(super) hardware: &'a Hardware,
    pub(super) replayer: &'a Replayer<'a>,
    pub(super) rows: &'a [Row],
    pub(super) advice: Option<Advice>,
}

impl Report<'_> {
    pub(super) fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        self.introduction().iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
        writeln!(out)?;
        write_table(out, &self.table())?;
        writeln!(out)?;
        self.notes().iter().try_for_each(|note| writeln!(out, "{note}"))?;
        if let Some(advice) = &self.advice {
            writeln!(out, "\n{}\n{}", self.verdict(advice).1, self.against_dram_alone(advice))?;
        }
        if let Some((subject, curve)) = self.budget_curve() {
            writeln!(out, "\n{subject}\n")?;
            write_table(out, &budgets::table(curve))?;
        }
        Ok(())
    }

    /// A sentence that says whose curve it is, and its points.
    pub(super) fn budget_curve(&self) -> Option<(String, &[Point])> {
        let row = self.rows.iter().find(|row| !row.budget_curve.is_empty())?;
        let subject = format!(
            "What a write budget buys on {}. What is written includes the first burst.",
            describe(row)
        );
        Some((subject, &row.budget_curve))
    }

    /// What the trace holds, and how it was read.
    pub(super) fn introduction(&self) -> Vec<String> {
        let Notes { facts, unused, doubts } = &self.reading;
        [&[self.summary()], &facts[..], unused.as_slice(), doubts].concat()
    }

    fn summary(&self) -> String {
        let Replayer { survey, trace, .. } = self.replayer;
        format!(
            "{} ({}): {}{}; a footprint of {}{}, {}.",
            self.path.display(),
            trace.format(),
            number::whole(survey.requests, "read"),
            self.replayer.seconds().map_or(String::new(), |it| format!(" in {}", duration(it))),
            if survey.sample == Sample::WHOLE { "" } else { "about " },
            number::whole(survey.blocks, "block"),
            size::format(survey.block_bytes),
        )
    }

    /// The header, and then the rows.
    pub(super) fn table(&self) -> Vec<Vec<String>> {
        let cells = |row: &Row| {
            let counts = row.counts;
            let with_nvm = |text| if row.nvm_bytes == 0 { "-".into() } else { text };
            let mark = |marked, mark| if marked { mark } else { "" };
            vec![
                format!("{}{}", mark(row.recommended, "* "), size::format(row.dram_bytes)),
                with_nvm(size::format(row.nvm_bytes)),
                with_nvm(policy(row)),
                percent(counts.share(counts.dram_hits)),
                with_nvm(percent(counts.share(counts.nvm_hits))),
                HumanCount(counts.flash_reads).to_string(),
                HumanCount(row.optimal_flash_reads).to_string(),
                with_nvm(size::format(counts.nvm_bytes_written)),
                row.dwpd.map_or("-".into(), |it| format!("{}{it:.1}", mark(row.over_rating, "! "))),
                format!("{:.1}", row.mean_latency_us),
                format!("{:.3}", row.outlay.cost),
            ]
        };
        let header =
            "DRAM,NVM,policy,DRAM hits,NVM hits,flash reads,optimum,written,DWPD,mean µs,cost";
        let mut table = vec![header.split(',').map(String::from).collect()];
        // Without NVM, every policy is the same.
        let first = |row: &Row| policy(row) == policy(&self.rows[0]);
        table.extend(self.rows.iter().filter(|row| row.nvm_bytes > 0 || first(row)).map(cells));
        table
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let Replayer { survey, .. } = self.replayer;
        let mut notes = vec!["The optimum is Belady's: the flash reads of a cache as large as both tiers that knows the future.".into()];
        if self.rows.iter().any(|row| row.over_rating) {
            let rated = number::format(self.hardware.rated_dwpd);
            notes.push(format!("! marks wear over the rating of {rated} DWPD."));
        }
        let rated = Some(self.hardware.rated_dwpd);
        if self.rows.iter().any(|row| !row.over_rating && row.dwpd > rated) {
            notes
                .push("The budget holds wear to the rating; the excess is its first burst.".into());
        }
        let cold = survey.measured_steps == survey.steps;
        match self.replayer.seconds() {
            None => notes.push("The trace has no times, so wear is not held against the rating: give --rate.".into()),
            Some(seconds) if cold && seconds < DAY_SECS => notes.push(
                "The figures include the first filling of the cache, which overstates a short trace's DWPD: see --warmup.".into(),
            ),
            Some(_) => {}
        }
        if let Some(sparsest) = self.rows.iter().map(|row| row.sample).max().filter(|&n| n > 1) {
            let thin = |row: &Row| {
                let blocks = survey.blocks_in(row.dram_bytes.saturating_add(row.nvm_bytes));
                row.sample > 1 && Sample(row.sample).shrink(blocks) < FEW_BLOCKS
            };
            let rough = self.rows.iter().any(thin);
            let doubt = if rough { ", which is too few for the smallest caches" } else { "" };
            notes.push(format!(
                "These are estimates from one block in {sparsest}{doubt}: see --sample."
            ));
        }
        notes
    }

    pub(super) fn verdict(&self, advice: &Advice) -> (Tone, String) {
        let goals = [
            advice.target.hit_rate.map(|it| format!("a hit rate of {}", percent(it))),
            advice.target.latency.map(|it| format!("a mean latency of {it:?}")),
        ];
        let mut goal = goals.into_iter().flatten().collect::<Vec<_>>().join(" and ");
        if advice.assumed {
            goal += " (nine tenths of the best here)";
        }
        if let Some(row) = advice.choice.map(|choice| &self.rows[choice]) {
            let wear = row.dwpd.map_or(String::new(), |it| format!(", at {it:.1} DWPD"));
            let (hits, latency) = (percent(row.hit_rate), row.mean_latency_us);
            let result = format!("It hits {hits}, with a mean of {latency:.1} µs{wear}.");
            return (Tone::Good, format!("Cheapest here for {goal}: {}. {result}", describe(row)));
        }
        let hardware = self.hardware;
        let text = if self.rows.iter().any(|row| advice.target.is_met(row.counts, hardware)) {
            let rated = number::format(hardware.rated_dwpd);
            format!(
                "Whatever reaches {goal} is over the rating of {rated} DWPD. Try --write-budget-dwpd {rated}, or more NVM."
            )
        } else {
            let hits = self.rows.iter().map(|row| row.hit_rate).fold(0.0, f64::max);
            let latency = self.rows.iter().map(|row| row.mean_latency_us).fold(f64::MAX, f64::min);
            format!(
                "Nothing here reaches {goal}. The best are {} and {latency:.1} µs.",
                percent(hits)
            )
        };
        (Tone::Bad, text)
    }

    pub(super) fn against_dram_alone(&self, advice: &Advice) -> String {
        let Some(DramAlone { dram_bytes, outlay: alone }) = advice.dram_alone else {
            return "No amount of DRAM alone meets that target on this trace.".into();
        };
        let needs = format!(
            "DRAM alone needs {} for that target, which costs {} and draws {} W.",
            size::format(dram_bytes),
            number::format(alone.cost),
            number::format(alone.watts),
        );
        let Some(ours) = advice.choice.map(|choice| self.rows[choice].outlay) else { return needs };
        if ours.cost >= alone.cost {
            let cost = number::format(ours.cost);
            return format!("{needs} That is the better buy: this costs {cost}.");
        }
        let (cost, power) = (100.0 * ours.cost / alone.cost, 100.0 * ours.watts / alone.watts);
        format!("{needs} This has {cost:.0}% of that cost and {power:.0}% of that power.")
    }
}

fn write_table(out: &mut dyn Write, table: &[Vec<String>]) -> io::Result<()> {
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..table[0].len()).filter_map(width).collect();
    for row in table {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:>width$}")).collect();
        writeln!(out, "{}", cells.join("  "))?;
    }
    Ok(())
}

pub(super) fn policy(row: &Row) -> String {
    match row.placement {
        usual if usual == nvtier::Placement::default().name() => row.admission.into(),
        placement => format!("{}, {placement}", row.admission),
    }
}

fn describe(row: &Row) -> String {
    let dram = size::format(row.dram_bytes);
    match row.nvm_bytes {
        0 => format!("{dram} of DRAM and no NVM"),
        nvm => format!("{dram} of DRAM and {} of NVM, with {}", size::format(nvm), policy(row)),
    }
}

fn duration(seconds: f64) -> String {
    if seconds < 1.0 { format!("{} ms", number::format(seconds * 1e3)) } else { span(seconds) }
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}
