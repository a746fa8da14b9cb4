//! `nvtier bench tables`: gets and short scans on SST files that already exist.

mod files;
mod sample;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use fastrand::Rng;
use indicatif::HumanCount;
use nvtier::{Cache, Table};
use serde::Serialize;

use self::sample::{Probe, SCAN_PAIRS};
use super::flash;
use super::harness::{self, RunArgs, Side, Workload};
use super::report::Report;
use super::tally::Tally;
use crate::cache_args::CacheArgs;
use crate::output::Format;
use crate::size;
use crate::workload::{self, Permutation, Zipf};

/// Read existing SST files through the cache
///
/// The files are scanned once, around the cache, to pick about one key from each block. Gets and
/// short scans then start at those keys, and the popular ones lie scattered over all the files.
/// Each table is read on its own, not merged with the others, and none is changed.
#[derive(clap::Args)]
#[command(
    after_help = "Example: nvtier bench tables /var/lib/mydb --dram 64MiB --nvm-size 1GiB --verify"
)]
pub(crate) struct Args {
    /// SST files, or folders to search for *.sst
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Percentage of operations that are scans; the rest are gets
    #[arg(long, value_name = "PERCENT", default_value_t = 5, value_parser = clap::value_parser!(u8).range(..=100))]
    scans: u8,

    /// Skew of the blocks' popularity, from 0 (uniform) to below 1
    #[arg(long, value_name = "SHAPE", default_value_t = 0.9, value_parser = parse_shape)]
    zipf: f64,

    #[command(flatten)]
    format: Format,

    #[command(flatten)]
    run: RunArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

fn parse_shape(text: &str) -> Result<f64, &'static str> {
    let shape = text.parse().ok().filter(|shape| (0.0..1.0).contains(shape));
    shape.ok_or("expected a number from 0 to below 1, such as 0.99")
}

#[derive(Serialize)]
struct TablesReport {
    tables: usize,
    file_bytes: u64,
    data_blocks: u64,
    sampled_keys: u64,
    admission: String,
    #[serde(flatten)]
    figures: Report,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let paths = files::find(&args.paths)?;
    files::allow_open(paths.len())?;
    let open =
        |cache| paths.iter().map(|path| Table::open(path, cache)).collect::<Result<Vec<_>, _>>();

    let no_cache = Cache::builder().dram(0).open()?;
    let uncached = open(&no_cache)?;
    let infos = uncached.iter().map(Table::info).collect::<Result<Vec<_>, _>>()?;
    let (cache, recorder) = args.run.open(&args.cache)?;
    let probes = sample::take(uncached, &infos, sample::BUDGET)?;
    ensure!(!probes.is_empty(), "the tables hold no live keys, so there is nothing to read");

    let sampled_keys = probes.len() as u64;
    let workload = Reads {
        paths: &paths,
        tables: open(&cache)?,
        probes,
        popularity: Zipf::new(sampled_keys, args.zipf),
        scatter: Permutation::new(sampled_keys, workload::stream(args.run.seed, &[])),
        scans: args.scans,
    };
    let measured = harness::measure(&Side { workload, cache, recorder }, &args.run)?;
    let report = TablesReport {
        tables: paths.len(),
        file_bytes: infos.iter().map(|info| info.file_bytes).sum(),
        data_blocks: infos.iter().map(|info| info.data_blocks).sum(),
        sampled_keys,
        admission: args.cache.admission.to_string(),
        figures: Report::new(&measured, &args.run, args.cache.dram, &flash::describe(&paths)),
    };
    let printed = args.format.print(&report, |out| report.write(out, args));
    report.figures.verdict().and(printed)
}

impl TablesReport {
    fn write(&self, out: &mut dyn Write, args: &Args) -> io::Result<()> {
        let (bytes, blocks) = (size::format(self.file_bytes), HumanCount(self.data_blocks));
        writeln!(out, "tables    {}, with {bytes} in {blocks} blocks", self.tables)?;
        let (scans, gets, keys) = (args.scans, 100 - args.scans, HumanCount(self.sampled_keys));
        writeln!(
            out,
            "workload  {gets}% gets, {scans}% scans of {SCAN_PAIRS} pairs, Zipf {} over {keys} keys",
            args.zipf
        )?;
        if args.cache.nvm_size != Some(0) {
            let CacheArgs { admission, placement, policy, .. } = &args.cache;
            let eviction = policy.eviction.map(|order| format!(", eviction {order}"));
            let eviction = eviction.unwrap_or_default();
            writeln!(out, "policy    admission {admission}, placement {placement}{eviction}")?;
        }
        self.figures.write(out)
    }
}

struct Reads<'a> {
    paths: &'a [PathBuf],
    tables: Vec<Table>,
    probes: Vec<Probe>,
    popularity: Zipf,
    scatter: Permutation,
    scans: u8,
}

const GET: usize = 0;
const SCAN: usize = 1;

impl Workload for Reads<'_> {
    const OPERATIONS: &'static [&'static str] = &["get", "scan"];
    type Client = Rng;

    fn client(&self, rng: Rng) -> Rng {
        rng
    }

    fn operate(&self, rng: &mut Rng, tally: &mut Tally) -> nvtier::Result<()> {
        let probe = &self.probes[self.scatter.apply(self.popularity.sample(rng)) as usize];
        let (table, key) = (&self.tables[probe.table], &*probe.key);
        let name = |what| {
            format!("{}: the {what} key 0x{}", self.paths[probe.table].display(), hex::encode(key))
        };
        if rng.u8(..100) < self.scans {
            let scan = || table.range(key..).take(SCAN_PAIRS).collect::<Result<Vec<_>, _>>();
            let pairs = tally.time(SCAN, scan)?;
            tally.check(|| probe.has_scan(&pairs), || name("scan from"));
        } else {
            let value = tally.time(GET, || table.get(key))?;
            tally.check(|| value.is_some_and(|value| probe.has_value(&value)), || name("value of"));
        }
        Ok(())
    }
}
