//! Measures nvtier side by side with foyer and RocksDB, and prints the table of
//! `docs/benchmarks.md`.

#![cfg_attr(not(all(feature = "foyer", feature = "rocksdb")), allow(unused))]

mod caches;
mod report;
mod side;
mod stores;
#[allow(dead_code, unused_imports, reason = "only LinkBench is used")]
#[path = "../../../tools/src/workload/mod.rs"]
mod workload;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum, value_parser};

/// Measure nvtier side by side with foyer and RocksDB
///
/// Prints a Markdown table, and each side's own figures to standard error.
#[derive(Parser)]
#[command(after_help = "Example: nvtier-peers dram-hit point-reads --dir /mnt/flash/peers")]
struct Args {
    /// The rows to measure [default: all, but linkbench-load only if --dir has no graphs yet]
    rows: Vec<Row>,

    /// A directory on the disk. It keeps the loaded graphs for later runs
    #[arg(long, value_name = "DIR", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/data"))]
    dir: PathBuf,

    /// A directory on tmpfs, which stands in for NVM. It needs room for 5 GB
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    tmpfs: PathBuf,

    /// Turns that each side takes
    #[arg(long, value_name = "N", default_value_t = 11, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,

    /// LinkBench's operations on each side before its first turn
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    warmup: u64,

    /// Times that linkbench-load loads each graph
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    loads: u32,

    /// Ids in LinkBench's graph
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1000..=10_000_000_000))]
    ids: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Row {
    NvmHitTmpfs,
    NvmHitDisk,
    DramHit,
    FillTmpfs,
    FillDisk,
    DramPerBlock,
    PointReads,
    LinkbenchLoad,
    Linkbench,
}

fn main() -> Result<()> {
    let args = Args::parse();
    fs::create_dir_all(&args.dir)
        .with_context(|| format!("{}: cannot create it", args.dir.display()))?;
    let wanted = |&row: &Row| match args.rows[..] {
        [] => row != Row::LinkbenchLoad || !stores::linkbench::is_loaded(&args),
        _ => args.rows.contains(&row),
    };
    let mut lines = Vec::new();
    for row in Row::value_variants().iter().copied().filter(wanted) {
        lines.extend(match row {
            Row::NvmHitTmpfs => caches::nvm_hit(&args, &args.tmpfs, "tmpfs", 5000)?,
            Row::NvmHitDisk => caches::nvm_hit(&args, &args.dir, "the disk", 1500)?,
            Row::DramHit => caches::dram_hit(&args)?,
            Row::FillTmpfs => caches::fill(&args, &args.tmpfs, "tmpfs")?,
            Row::FillDisk => caches::fill(&args, &args.dir, "the disk")?,
            Row::DramPerBlock => caches::dram_per_block(&args)?,
            Row::PointReads => stores::point_reads::measure(&args)?,
            Row::LinkbenchLoad => stores::linkbench::load(&args, args.loads)?,
            Row::Linkbench => stores::linkbench::run(&args)?,
        });
    }
    report::print(&lines);
    Ok(())
}
