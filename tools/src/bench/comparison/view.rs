//! A comparison's result, as text and as a page.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::iter;

use anyhow::Result;
use indicatif::HumanCount;

use super::{Figures, Metric, Server};
use crate::html::{Chart, Page, Plot, Series};
use crate::output::printable;

pub(crate) struct View<'a> {
    pub(crate) title: &'a str,
    /// What the figures come to, a sentence at a time.
    pub(crate) findings: Vec<String>,
    pub(crate) servers: &'a [Server],
    pub(crate) figures: &'a [Figures],
    /// What each server's label stands for, where it is not plain.
    pub(crate) legend: Vec<&'a str>,
    pub(crate) rows: &'a [Metric],
    pub(crate) charts: &'a [Metric],
}

impl View<'_> {
    pub(super) fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.title)?;
        let rows: Vec<_> =
            iter::once(self.header().map(String::from).collect()).chain(self.cells()).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
        for row in &rows {
            for (column, cell) in row.iter().enumerate() {
                let width = width(column).unwrap_or(0);
                match column {
                    0 => write!(out, "{cell:<width$}")?,
                    _ => write!(out, "   {cell:>width$}")?,
                }
            }
            writeln!(out)?;
        }
        writeln!(out, "\n{}", self.findings.join("\n"))?;
        for pairs in [self.legend(), self.setting()].iter().filter(|pairs| !pairs.is_empty()) {
            writeln!(out)?;
            for [name, text] in pairs {
                writeln!(out, "{name:<9} {}", printable(text))?;
            }
        }
        Ok(())
    }

    pub(super) fn page(&self) -> Result<Page> {
        let mut page = Page::new(self.title);
        page.paragraph(&self.findings.join(" "));
        if !self.legend.is_empty() {
            page.table(&[], self.legend());
        }
        page.table(&Vec::from_iter(self.header()), self.cells());
        page.heading("How it was measured");
        page.table(&[], self.setting());
        for metric in self.charts {
            let groups = self.servers.iter().map(|server| server.label.into()).collect();
            let series = vec![Series::new("", self.figures.iter().map(metric.of))];
            let plot = Plot::Bars { groups, series };
            page.chart(&Chart { title: metric.label.into(), plot, reference: None })?;
        }
        Ok(page)
    }

    fn header(&self) -> impl Iterator<Item = &str> {
        iter::once("").chain(self.servers.iter().map(|server| server.label))
    }

    fn cells(&self) -> impl Iterator<Item = Vec<String>> {
        self.rows.iter().map(|metric| {
            let cells = self.figures.iter().map(metric.of).map(|value| match metric.decimals {
                0 => HumanCount(value.round() as u64).to_string(),
                decimals => format!("{value:.decimals$}"),
            });
            iter::once(metric.label.into()).chain(cells).collect()
        })
    }

    fn legend(&self) -> Vec<[String; 2]> {
        let pairs = iter::zip(self.servers, &self.legend);
        pairs.map(|(server, &text)| [server.label, text].map(String::from)).collect()
    }

    fn setting(&self) -> Vec<[String; 2]> {
        let (Some(server), Some(last)) = (self.servers.last(), self.figures.last()) else {
            return Vec::new();
        };
        let [ids, ops, warmup] =
            [server.database.records, last.ops, last.warmup_ops].map(HumanCount);
        let stand_in = match server.cache.nvm.is_empty() {
            true => "; its memory plays a device, and is not in RSS",
            false => "",
        };
        let total = |of: fn(&Figures) -> u64| self.figures.iter().map(of).sum::<u64>();
        let wrong = match last.verified {
            true => format!("{} wrong values, rows and counts", total(|it| it.wrong_values)),
            false => "values not checked (see --verify)".into(),
        };
        let mut pairs = vec![
            ("data", format!("LinkBench, {ids} ids; stores: {}", server.database.instances)),
            ("run", format!("{ops} operations each, in turns, after {warmup} to warm up")),
            ("threads", format!("{} in each server's process", last.threads)),
            ("NVM", format!("{}{stand_in}", last.medium)),
            ("flash", last.flash_medium.clone()),
        ];
        let fallbacks = BTreeSet::from_iter(self.figures.iter().flat_map(|it| &it.fallbacks));
        pairs.extend(fallbacks.into_iter().map(|fallback| ("fallback", fallback.clone())));
        pairs.push(("checks", format!("{} errors, {wrong}", total(|it| it.errors))));
        pairs.into_iter().map(|(name, text)| [name.into(), text]).collect()
    }
}
