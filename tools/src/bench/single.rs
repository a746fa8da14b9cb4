//! Runs one workload on stores through one cache, and prints the report.

use std::time::Instant;

use anyhow::Result;
use indicatif::HumanCount;
use nvtier::Store;
use serde::Serialize;

use super::database::DatabaseArgs;
use super::flash;
use super::harness::{self, Side, Workload};
use super::report::Report;
use super::run_args::RunArgs;
use crate::cache_args::CacheArgs;
use crate::output::Format;

#[derive(Clone, clap::Args)]
pub(super) struct StoreArgs {
    #[command(flatten)]
    format: Format,

    #[command(flatten)]
    pub(super) database: DatabaseArgs,

    #[command(flatten)]
    pub(super) run: RunArgs,

    #[command(flatten)]
    pub(super) cache: CacheArgs,
}

#[derive(Serialize)]
struct StoreReport<'a> {
    workload: &'a str,
    records: u64,
    instances: u64,
    /// False if the directory was reused.
    loaded: bool,
    /// From the first write until no compaction was due.
    load_seconds: Option<f64>,
    admission: String,
    #[serde(flatten)]
    figures: Report,
}

impl StoreArgs {
    /// `data` and `fill` are as for [`DatabaseArgs::load`].
    pub(super) fn measure<W: Workload>(
        &self,
        name: &str,
        data: &str,
        fill: impl FnMut(u64, &Store) -> Result<()>,
        workload: impl FnOnce(Vec<Store>) -> Result<W>,
    ) -> Result<()> {
        let Self { database, run, .. } = self;
        // Before the load, so that a wrong cache flag costs no wait.
        let (cache, recorder) = run.open(&self.cache)?;
        let started = Instant::now();
        let load_seconds = database.load(data, fill)?.then(|| started.elapsed().as_secs_f64());
        let side = Side { workload: workload(database.open(&cache)?)?, cache, recorder };
        self.report(name, &side, load_seconds)
    }

    /// Runs the workload on data that took `load_seconds` to load, or was there already.
    pub(super) fn report<W: Workload>(
        &self,
        name: &str,
        side: &Side<W>,
        load_seconds: Option<f64>,
    ) -> Result<()> {
        let Self { database, run, .. } = self;
        let measured = harness::measure(side, run)?;
        let flash = flash::describe(&[&database.dir]);
        let mut figures = Report::new(&measured, run, self.cache.dram, &flash);
        if run.verify {
            side.workload.audit(&mut figures)?;
        }
        let report = StoreReport {
            workload: name,
            records: database.records,
            instances: database.instances,
            loaded: load_seconds.is_some(),
            load_seconds,
            admission: self.cache.admission.to_string(),
            figures,
        };
        let printed = self.format.print(&report, |out| {
            let (instances, records) = (report.instances, HumanCount(report.records));
            let origin = match load_seconds {
                Some(seconds) => {
                    let rate = HumanCount(((instances * report.records) as f64 / seconds) as u64);
                    format!("just loaded in {seconds:.1} s, at {rate} per second")
                }
                None => "as earlier runs left them".into(),
            };
            writeln!(out, "workload  {name}")?;
            writeln!(out, "records   {instances} x {records}, {origin}")?;
            report.figures.write(out)
        });
        report.figures.verdict().and(printed)
    }
}
