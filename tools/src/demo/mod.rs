//! `nvtier demo`: MyNVM's three servers side by side, at a size that runs in under a minute.

mod comparison;
mod scratch;
mod social;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use self::scratch::Scratch;
use self::social::Social;
use crate::bench::flash;
use crate::bench::harness::{self, RunArgs, Side};
use crate::bench::report::Report;
use crate::cache_args::CacheArgs;
use crate::exit::Usage;
use crate::output::Format;
use crate::size;
use crate::workload::graph::Graph;

/// On a slow disk, the warm-up and the run are each cut short after this long.
const PHASE_LIMIT: Duration = Duration::from_secs(18);

/// Compare large DRAM, small DRAM, and small DRAM plus NVM, in under a minute
///
/// Writes a small social graph to temporary tables, and runs LinkBench's reads on it through three
/// caches. The default sizes keep the proportions of the servers in the MyNVM paper.
#[derive(clap::Args)]
#[command(
    mut_arg("dram", |arg| arg.default_value("4MiB").help("Size of the small DRAM tier")),
    mut_arg("nvm_size", |arg| arg.default_value("35MiB").help("Size of the NVM tier")),
    mut_arg("ops", |arg| arg.default_value("100000")),
    mut_arg("verify", |arg| arg.default_value("true").hide(true)),
)]
pub(crate) struct Args {
    /// Folder for the temporary tables [default: a temporary folder on a disk]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,

    /// Nodes in the graph
    #[arg(long, value_name = "N", default_value_t = 250_000, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    records: u64,

    /// Size of the large DRAM tier
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "24MiB")]
    large_dram: u64,

    #[command(flatten)]
    format: Format,

    #[command(flatten)]
    run: RunArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

#[derive(Serialize)]
struct Named {
    name: &'static str,
    #[serde(flatten)]
    report: Report,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if args.cache.nvm_size == Some(0) {
        return Err(Usage("the demo needs an NVM tier; give --nvm-size above 0".into()).into());
    }
    let without_nvm = |dram| CacheArgs { dram, nvm: None, nvm_size: Some(0), ..args.cache.clone() };
    let servers = [
        ("large-dram", without_nvm(args.large_dram)),
        ("small-dram", without_nvm(args.cache.dram)),
        ("small-dram+nvm", args.cache.clone()),
    ];
    let scratch = Scratch::new(args.dir.as_deref())?;
    let caches = servers.iter().map(|(_, cache)| cache.open()).collect::<Result<Vec<_>>>()?;

    // LinkBench gives one id nearly a million links, which would be half of a graph this small.
    let graph = Graph::new(args.records, args.run.seed).with_most_links(args.records);
    let file_bytes = social::write(&graph, scratch.path())?;
    let side = |cache| {
        Ok(Side { workload: Social::open(&graph, scratch.path(), &cache, args.run.seed)?, cache })
    };
    let sides = caches.into_iter().map(side).collect::<Result<Vec<_>>>()?;
    let measured = harness::measure(&sides, &args.run, Some(PHASE_LIMIT))?;

    let flash = flash::describe(&[scratch.path()]);
    let reports: [Named; 3] = std::array::from_fn(|side| {
        let (name, cache) = &servers[side];
        Named { name, report: Report::new(&measured[side], &args.run, cache.dram, &flash) }
    });
    let figures = reports.each_ref().map(|named| &named.report);
    let printed = args.format.print(&reports, |out| comparison::write(out, file_bytes, figures));
    figures.into_iter().try_for_each(Report::verdict).and(printed)
}
