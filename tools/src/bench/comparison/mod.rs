//! Runs LinkBench on several servers side by side.
//!
//! Each server is a process, so that its memory can be measured, and has its own copy of the data.
//! A disk's speed can swing twofold within minutes, so the servers take turns at the same
//! operations. A turn lasts until the server's flushes, compactions and NVM writes are done.

mod figures;
mod process;
mod server;
mod view;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use nvtier::{Cache, Store};

pub(crate) use self::figures::{Figures, Metric};
use self::process::Process;
pub(crate) use self::server::Server;
pub(crate) use self::view::View;
use super::database::DatabaseArgs;
use super::harness::{self};
use super::linkbench;
use super::run_args::RunArgs;
use super::scratch::{self, Scratch};
use crate::output::Format;

/// The flags that every comparison takes.
#[derive(clap::Args)]
pub(crate) struct ComparisonArgs {
    /// Also write the report, with charts, as one HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    #[command(flatten)]
    format: Format,

    #[command(flatten)]
    run: RunArgs,
}

impl ComparisonArgs {
    /// A server's process runs the same command line again, and so comes to the same `servers`.
    /// In such a process this plays the one that it was started as; elsewhere it is `None`.
    pub(crate) fn serve(&self, servers: &[Server]) -> Option<Result<()>> {
        let (server, dir) = process::role()?;
        let trace_out = self.run.trace_out.clone().filter(|_| server + 1 == servers.len());
        Some(process::serve(servers.get(server)?, dir, &RunArgs { trace_out, ..self.run.clone() }))
    }

    /// Copies each server's loaded data into `scratch`, and measures. `limit` is asked, after the
    /// copying, how long the warm-up and the run may each take.
    pub(crate) fn measure(
        &self,
        servers: &[Server],
        scratch: &Scratch,
        limit: impl FnOnce() -> Option<Duration>,
    ) -> Result<Vec<Figures>> {
        let mut processes = Vec::new();
        for (position, server) in servers.iter().enumerate() {
            let dir = scratch.path().join(server.name);
            copy_stores(&linkbench::prepare(&server.database).1, &dir)?;
            processes.push(Process::start(position, server.name, &dir)?);
        }
        let limit = limit();
        for (what, ops) in self.run.phases() {
            harness::in_slices(what, ops, limit, |ops| {
                let mut turns = processes.iter_mut().map(|process| process.run(ops));
                turns.try_fold(Duration::ZERO, |slowest, turn| Ok(slowest.max(turn?)))
            })?;
            processes.iter_mut().try_for_each(Process::end_phase)?;
        }
        processes.iter_mut().try_for_each(Process::ask_for_report)?;
        processes.iter_mut().map(Process::report).collect()
    }

    /// Prints the result, writes its page, and fails if any operation did.
    pub(crate) fn publish(&self, view: &View) -> Result<()> {
        let reports: Vec<_> = view.figures.iter().map(|figures| &figures.whole).collect();
        let saved = self.html.iter().try_for_each(|path| view.page()?.save(path));
        let printed = self.format.print(&reports, |out| view.write(out));
        view.figures.iter().try_for_each(Figures::verdict).and(saved).and(printed)
    }
}

/// Loads the data that `servers` need, unless it is there.
pub(crate) fn load(servers: &[Server]) -> Result<()> {
    // A mistake in the cache flags should not cost the wait for a load.
    servers.iter().try_for_each(|server| server.cache.open().map(drop))?;
    for server in servers {
        let (graph, database) = linkbench::prepare(&server.database);
        database.load(linkbench::NAME, |_, store| linkbench::fill(store, &graph))?;
    }
    Ok(())
}

/// The stores are held open and idle meanwhile, so that nothing can change their files.
fn copy_stores(database: &DatabaseArgs, to: &Path) -> Result<()> {
    let stores = database.open(&Cache::builder().dram(0).open()?)?;
    stores.iter().try_for_each(Store::settle)?;
    copy(&database.dir, to).with_context(|| format!("{}: cannot copy", database.dir.display()))
}

/// Syncs each file, so that the kernel is not still writing it during somebody's turn.
fn copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (name, from) = (entry.file_name(), entry.path());
        if from.is_file() {
            fs::copy(&from, to.join(&name))?;
            File::open(to.join(&name))?.sync_all()?;
        } else if !scratch::is_scratch(&name) && name != "lost+found" {
            copy(&from, &to.join(name))?;
        }
    }
    Ok(())
}
