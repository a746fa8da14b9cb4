//! `nvtier bench rig`: the three servers of the MyNVM paper, at 1/1024 scale.

use anyhow::{Result, bail};

use super::comparison::{self, ComparisonArgs, Figures, Metric, Server, View};
use super::database::DatabaseArgs;
use super::scratch::Scratch;
use crate::cache_args::CacheArgs;
use crate::exit::Usage;
use crate::size;

/// Compare large DRAM, small DRAM, and small DRAM plus NVM on LinkBench, as the MyNVM paper does
///
/// Loads --dir as `bench linkbench` does, and leaves it as loaded: each server runs in a process
/// of its own, on a temporary copy inside --dir. They take turns of about a second.
#[derive(clap::Args)]
#[command(
    mut_arg("dram", |arg| arg.help("Size of the small DRAM tier")),
    mut_arg("ops", |arg| arg.default_value("1000000")),
    after_help = "Example: nvtier bench rig --dir graph --html rig.html"
)]
pub(crate) struct Args {
    /// Size of the large DRAM tier
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "96MiB")]
    large_dram: u64,

    #[command(flatten)]
    comparison: ComparisonArgs,

    #[command(flatten)]
    database: DatabaseArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let servers = servers(&args.database, args.large_dram, &args.cache)?;
    if let Some(served) = args.comparison.serve(&servers) {
        return served;
    }
    comparison::load(&servers)?;
    let scratch = Scratch::new(Some(&args.database.dir))?;
    let figures = args.comparison.measure(&servers, &scratch, || None)?;
    args.comparison.publish(&view(&servers, &figures))
}

/// `cache` is that of the server with NVM.
pub(crate) fn servers(
    database: &DatabaseArgs,
    large_dram: u64,
    cache: &CacheArgs,
) -> Result<[Server; 3]> {
    if !cache.has_nvm() {
        bail!(Usage("the third server needs an NVM tier; give --nvm-size above 0".into()));
    }
    let without_nvm =
        |dram| CacheArgs { dram, nvm: Vec::new(), nvm_size: vec![0], ..cache.clone() };
    let servers = [
        ("large-dram", "large DRAM", without_nvm(large_dram)),
        ("small-dram", "small DRAM", without_nvm(cache.dram)),
        ("small-dram+nvm", "small DRAM + NVM", cache.clone()),
    ];
    Ok(servers.map(|(name, label, cache)| Server {
        name,
        label,
        database: database.clone(),
        cache,
    }))
}

pub(crate) fn view<'a>(servers: &'a [Server; 3], figures: &'a [Figures]) -> View<'a> {
    let against = |other: usize| {
        let [speed, mean, p99] = [Metric::THROUGHPUT, Metric::MEAN, Metric::P99]
            .map(|metric| metric.ratio(&figures[2], &figures[other]));
        format!(
            "Against {}, NVM gave {speed:.2} times the throughput, {mean:.2} times the mean \
             latency and {p99:.2} times the p99.",
            servers[other].label
        )
    };
    View {
        title: "One social graph on three servers",
        findings: vec![against(0), against(1)],
        servers,
        figures,
        legend: Vec::new(),
        rows: &[
            Metric::DRAM,
            Metric::NVM,
            Metric::SIZE,
            Metric::THROUGHPUT,
            Metric::SETTLED_THROUGHPUT,
            Metric::MEAN,
            Metric::P99,
            Metric::FLASH_READS,
            Metric::DRAM_HITS,
            Metric::NVM_HITS,
            Metric::NVM_WRITTEN,
            Metric::RSS,
        ],
        charts: &[Metric::THROUGHPUT, Metric::P99, Metric::FLASH_READS, Metric::RSS],
    }
}
