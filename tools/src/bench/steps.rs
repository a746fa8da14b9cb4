//! `nvtier bench steps`: the design steps of the MyNVM paper, each on top of the one before.

use anyhow::{Result, bail};
use nvtier::Admission;

use super::comparison::{self, ComparisonArgs, Figures, Metric, Server, View};
use super::database::DatabaseArgs;
use super::scratch::Scratch;
use crate::cache_args::CacheArgs;
use crate::exit::Usage;
use crate::layout_args::{DictionaryArg, LayoutArgs};

/// Each step's name, label and meaning.
const STEPS: [(&str, &str, &str); 7] = [
    ("16k-blocks", "16 KiB", "16 KiB blocks, whole indexes and filters, every block admitted"),
    ("4k-blocks", "4 KiB", "blocks of 4 KiB"),
    ("partitioned-index", "index", "indexes and filters split into pages, and cached like data"),
    ("6k-blocks", "6 KiB", "blocks of 6 KiB"),
    ("alignment", "align", "blocks cut to fit 4 KiB pages after compression"),
    ("dictionary", "dict", "a zstd dictionary for each table"),
    ("admission", "admit", "an admission filter in front of NVM"),
];

/// Repeat the MyNVM paper's design steps on LinkBench, from 16 KiB blocks to admission
///
/// Loads the graph in six layouts under --dir, and keeps them for later runs. Each step runs in a
/// process of its own, on a temporary copy. They take turns of about a second.
#[derive(clap::Args)]
#[command(
    mut_arg("ops", |arg| arg.default_value("500000")),
    mut_arg("nvm", |arg| arg.value_name("DIR").help("Directory on the fast device, for a cache file per step; repeat it for several [default: stand-ins in RAM, with reads held to 10 µs]")),
    mut_arg("admission", |arg| arg.help("The filter that the last step adds")),
    mut_arg("dictionary", |arg| arg.help("The kind of dictionary that its step adds")),
    mut_arg("block_size", |arg| arg.hide(true)),
    mut_arg("no_align", |arg| arg.hide(true)),
    mut_arg("no_partition", |arg| arg.hide(true)),
    after_help = "Example: nvtier bench steps --dir steps --html steps.html"
)]
pub(crate) struct Args {
    #[command(flatten)]
    comparison: ComparisonArgs,

    #[command(flatten)]
    database: DatabaseArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let servers = servers(args)?;
    if let Some(served) = args.comparison.serve(&servers) {
        return served;
    }
    comparison::load(&servers)?;
    let scratch = Scratch::new(Some(&args.database.dir))?;
    let figures = args.comparison.measure(&servers, &scratch, || None)?;
    args.comparison.publish(&view(&servers, &figures))
}

fn servers(Args { database, cache, .. }: &Args) -> Result<Vec<Server>> {
    let LayoutArgs { block_size: 6144, no_align: false, no_partition: false, dictionary } =
        database.layout
    else {
        bail!(Usage("the steps set block size, alignment and partitions; leave those out".into()));
    };
    if !cache.has_nvm() {
        bail!(Usage("the steps need an NVM tier; give --nvm-size above 0".into()));
    }
    if let Some(path) = cache.nvm.iter().find(|path| !path.is_dir()) {
        bail!(Usage(format!("{}: --nvm must be a directory, for a file per step", path.display())));
    }
    let server = |(step, (name, label, _)): (usize, _)| {
        let layout = LayoutArgs {
            block_size: [16, 4, 4, 6][step.min(3)] << 10,
            no_partition: step < 2,
            no_align: step < 4,
            dictionary: if step < 5 { DictionaryArg::None } else { dictionary },
        };
        // Admission changes no table, so it shares the load of the step before.
        let dir = database.dir.join(STEPS[step.min(5)].0);
        let cache = CacheArgs {
            admission: if step < 6 { Admission::All } else { cache.admission },
            nvm: cache.nvm.iter().map(|dir| dir.join(format!("{name}.nv"))).collect(),
            ..cache.clone()
        };
        Server { name, label, database: DatabaseArgs { dir, layout, ..database.clone() }, cache }
    };
    Ok(STEPS.into_iter().enumerate().map(server).collect())
}

fn view<'a>(servers: &'a [Server], figures: &'a [Figures]) -> View<'a> {
    let [read, written, size] = [Metric::NVM_READ, Metric::NVM_WRITTEN, Metric::SIZE]
        .map(|metric| metric.ratio(&figures[STEPS.len() - 1], &figures[0]));
    View {
        title: "MyNVM's design steps, each on top of the one before",
        findings: vec![
            format!("Against the first step, the last read {read:.2} times the bytes from NVM."),
            format!("It wrote {written:.2} times the bytes, on {size:.2} times the database size."),
        ],
        servers,
        figures,
        legend: STEPS.map(|(_, _, meaning)| meaning).into(),
        rows: &[
            Metric::DRAM,
            Metric::NVM,
            Metric::INDEXES,
            Metric::NVM_READ,
            Metric::NVM_WRITTEN,
            Metric::DRAM_HITS,
            Metric::NVM_HITS,
            Metric::FLASH_READS,
            Metric::SIZE,
            Metric::P99,
            Metric::THROUGHPUT,
        ],
        charts: &[
            Metric::NVM_READ,
            Metric::NVM_WRITTEN,
            Metric::DRAM_HITS,
            Metric::NVM_HITS,
            Metric::SIZE,
            Metric::P99,
        ],
    }
}
