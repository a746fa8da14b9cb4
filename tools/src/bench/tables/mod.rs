//! `nvtier bench tables`: gets and short scans on SST files that already exist.

mod files;
mod left_out;
mod sample;
mod snapshot;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::OnceLock;

use anyhow::Result;
use fastrand::Rng;
use indicatif::HumanCount;
use nvtier::Table;
use serde::Serialize;

use self::left_out::{LeftOut, Reason};
use self::sample::{SCAN_PAIRS, SampledKey};
use self::snapshot::OpenTable;
use super::flash;
use super::harness::{self, Side, Workload};
use super::report::Report;
use super::run_args::RunArgs;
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
///
/// The database may be in use. Files that are unfinished, removed or in an unsupported format are
/// left out, and the report names them. Merge operands and blob references are read as stored.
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
    left_out: Vec<LeftOut>,
    read_as_stored: Vec<String>,
    admission: String,
    #[serde(flatten)]
    figures: Report,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (found, mut left_out) = snapshot::take(&args.paths)?;
    let (cache, recorder) = args.run.open(&args.cache)?;
    let samples = sample::take(&found, sample::BUDGET);

    let (mut tables, mut keys, mut raw) = (Vec::new(), Vec::new(), Vec::new());
    let (mut file_bytes, mut data_blocks) = (0, 0);
    for (OpenTable { path, table, info }, sample) in found.into_iter().zip(samples) {
        match sample.and_then(|sample| Ok((sample, table.reopen_raw(&cache)?))) {
            Ok((sample, table)) => {
                let number = tables.len();
                keys.extend(sample.keys.into_iter().map(|key| key.in_table(number)));
                raw.extend(sample.is_raw.then(|| path.display().to_string()));
                file_bytes += info.file_bytes;
                data_blocks += info.data_blocks;
                tables.push(Target { path, table, cut: OnceLock::new() });
            }
            Err(error) => left_out.push(LeftOut::excuse(&path, info.file_bytes, error)?),
        }
    }
    if keys.is_empty() {
        let blamed = if tables.is_empty() { &left_out[..] } else { &[] };
        return Err(snapshot::nothing_to_read(blamed, "the tables hold no live keys"));
    }

    let sampled_keys = keys.len() as u64;
    let workload = Reads {
        tables: &tables,
        keys,
        popularity: Zipf::new(sampled_keys, args.zipf),
        scatter: Permutation::new(sampled_keys, workload::stream(args.run.seed, &[])),
        scans: args.scans,
    };
    let flash = flash::describe(&Vec::from_iter(tables.iter().map(|it| &it.path)));
    let measured = harness::measure(&Side { workload, cache, recorder }, &args.run)?;
    let count = tables.len();
    left_out.extend(tables.into_iter().filter_map(|it| it.cut.into_inner()));
    let report = TablesReport {
        tables: count,
        file_bytes,
        data_blocks,
        sampled_keys,
        left_out,
        read_as_stored: raw,
        admission: args.cache.admission.to_string(),
        figures: Report::new(&measured, &args.run, args.cache.dram, &flash),
    };
    let printed = args.format.print(&report, |out| report.write(out, args));
    report.figures.verdict().and(printed)
}

impl TablesReport {
    fn write(&self, out: &mut dyn Write, args: &Args) -> io::Result<()> {
        let (bytes, blocks) = (size::format(self.file_bytes), HumanCount(self.data_blocks));
        writeln!(out, "tables    {}, with {bytes} in {blocks} blocks", self.tables)?;
        left_out::write(out, &self.left_out, &self.read_as_stored)?;
        let (scans, gets, keys) = (args.scans, 100 - args.scans, HumanCount(self.sampled_keys));
        writeln!(
            out,
            "workload  {gets}% gets, {scans}% scans of {SCAN_PAIRS} pairs, Zipf {} over {keys} keys",
            args.zipf
        )?;
        if args.cache.has_nvm() {
            let CacheArgs { admission, placement, policy, .. } = &args.cache;
            let eviction = policy.eviction.map(|order| format!(", eviction {order}"));
            let eviction = eviction.unwrap_or_default();
            writeln!(out, "policy    admission {admission}, placement {placement}{eviction}")?;
        }
        self.figures.write(out)
    }
}

struct Target {
    path: PathBuf,
    table: Table,
    /// Set if the database cuts the file short during the run.
    cut: OnceLock<LeftOut>,
}

struct Reads<'a> {
    tables: &'a [Target],
    keys: Vec<SampledKey>,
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
        let sampled = &self.keys[self.scatter.apply(self.popularity.sample(rng)) as usize];
        let target = &self.tables[sampled.table];
        match target.read(sampled, rng.u8(..100) < self.scans, tally) {
            Err(error) if left_out::was_cut_on_removal(&target.path, &error) => {
                target.cut.get_or_init(|| LeftOut::new(&target.path, Reason::Removed, &error));
                Ok(())
            }
            outcome => outcome,
        }
    }
}

impl Target {
    fn read(&self, sampled: &SampledKey, is_scan: bool, tally: &mut Tally) -> nvtier::Result<()> {
        let (table, key) = (&self.table, &*sampled.key);
        let name = |what| format!("{}: the {what} key 0x{}", self.path.display(), hex::encode(key));
        if is_scan {
            let scan = || table.range(key..).take(SCAN_PAIRS).collect::<Result<Vec<_>, _>>();
            let pairs = tally.time(SCAN, scan)?;
            tally.check(|| sampled.has_scan(&pairs), || name("scan from"));
        } else {
            let value = tally.time(GET, || table.get(key))?;
            tally.check(
                || value.is_some_and(|value| sampled.has_value(&value)),
                || name("value of"),
            );
        }
        Ok(())
    }
}
