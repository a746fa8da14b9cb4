//! Runs one workload on stores through one cache, and prints the report.

use anyhow::Result;
use indicatif::HumanCount;
use nvtier::Store;
use serde::Serialize;

use super::database::DatabaseArgs;
use super::flash;
use super::harness::{self, RunArgs, Side, Workload};
use super::report::Report;
use crate::cache_args::CacheArgs;
use crate::output::Format;

#[derive(clap::Args)]
pub(super) struct StoreArgs {
    #[command(flatten)]
    format: Format,

    #[command(flatten)]
    pub(super) database: DatabaseArgs,

    #[command(flatten)]
    pub(super) run: RunArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

#[derive(Serialize)]
struct StoreReport<'a> {
    workload: &'a str,
    records: u64,
    instances: u64,
    /// False if the directory was reused.
    loaded: bool,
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
        workload: impl FnOnce(Vec<Store>) -> W,
    ) -> Result<()> {
        let Self { database, run, .. } = self;
        // Before the load, so that a wrong cache flag costs no wait.
        let cache = self.cache.open()?;
        let loaded = database.load(data, fill)?;
        let side = Side { workload: workload(database.open(&cache)?), cache };
        let measured = harness::measure(&[side], run, None)?;
        let report = StoreReport {
            workload: name,
            records: database.records,
            instances: database.instances,
            loaded,
            admission: self.cache.admission.to_string(),
            figures: Report::new(
                &measured[0],
                run,
                self.cache.dram,
                &flash::describe(&[&database.dir]),
            ),
        };
        let printed = self.format.print(&report, |out| {
            let (instances, records) = (report.instances, HumanCount(report.records));
            let origin = if loaded { "just loaded" } else { "as earlier runs left them" };
            writeln!(out, "workload  {name}")?;
            writeln!(out, "records   {instances} x {records}, {origin}")?;
            report.figures.write(out)
        });
        report.figures.verdict().and(printed)
    }
}
