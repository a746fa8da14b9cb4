//! `nvtier demo`: the paper's rig, at a size that runs in under a minute.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::bench::comparison::{self, ComparisonArgs};
use crate::bench::database::DatabaseArgs;
use crate::bench::rig;
use crate::bench::scratch::Scratch;
use crate::cache_args::CacheArgs;
use crate::layout_args::LayoutArgs;
use crate::size;

/// The warm-up and the run share what the load leaves of this, and are cut short on a slow disk.
const BUDGET: Duration = Duration::from_secs(40);
const SHORTEST_PHASE: Duration = Duration::from_secs(3);

/// Compare large DRAM, small DRAM, and small DRAM plus NVM, in under a minute
///
/// Loads a small social graph into a temporary store, and runs LinkBench on it through three
/// caches, checking every value. This is `bench rig` at an eighth of its size.
#[derive(clap::Args)]
#[command(
    mut_arg("dram", |arg| arg.default_value("2MiB").help("Size of the small DRAM tier")),
    mut_arg("nvm_size", |arg| arg.default_value("18MiB").help("Size of each NVM device, or repeated, of each --nvm in turn")),
    mut_arg("ops", |arg| arg.default_value("100000")),
    mut_arg("verify", |arg| arg.default_value("true").hide(true)),
    after_help = "Example: nvtier demo --html demo.html"
)]
pub(crate) struct Args {
    /// Folder for the temporary stores [default: a temporary folder on a disk]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,

    /// Nodes in the graph
    #[arg(long, value_name = "N", default_value_t = 125_000, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    records: u64,

    /// Size of the large DRAM tier
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "12MiB")]
    large_dram: u64,

    /// Size of each server's memtable
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "2MiB")]
    memtable: u64,

    #[command(flatten)]
    layout: LayoutArgs,

    #[command(flatten)]
    comparison: ComparisonArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let started = Instant::now();
    let &Args { records, memtable, layout, .. } = args;
    let servers = |dir: &Path| {
        let database = DatabaseArgs {
            dir: dir.join("load"),
            records,
            instances: 1,
            memtable,
            layout,
            prefix_filter: 0,
        };
        rig::servers(&database, args.large_dram, &args.cache)
    };
    // A server's process is told its own directory.
    if let Some(served) = args.comparison.serve(&servers(Path::new(""))?) {
        return served;
    }
    let scratch = Scratch::new(args.dir.as_deref())?;
    let servers = servers(scratch.path())?;
    comparison::load(&servers)?;
    let limit = || Some(SHORTEST_PHASE.max(BUDGET.saturating_sub(started.elapsed()) / 2));
    let figures = args.comparison.measure(&servers, &scratch, limit)?;
    args.comparison.publish(&rig::view(&servers, &figures))
}
