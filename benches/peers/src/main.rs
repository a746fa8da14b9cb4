//! Measures nvtier side by side with foyer and RocksDB, and prints the table of
//! `docs/benchmarks.md`.

#![cfg_attr(not(all(feature = "foyer", feature = "rocksdb")), allow(unused))]

mod args;
mod caches;
mod report;
mod side;
mod stores;
#[allow(dead_code, unused_imports, reason = "only LinkBench is used")]
#[path = "../../../tools/src/workload/mod.rs"]
mod workload;

use std::fs;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::args::{Args, Row};
use crate::caches::Ending;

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
            Row::NvmHitTasks => caches::nvm_hit_in_tasks(&args)?,
            Row::TypedDramHit => caches::typed_dram_hit(&args)?,
            Row::DramHit => caches::dram_hit(&args)?,
            Row::FillTmpfs => caches::fill(&args, &args.tmpfs, "tmpfs", Ending::Own)?,
            Row::FillDisk => caches::fill(&args, &args.dir, "the disk", Ending::Own)?,
            Row::FillDiskSynced => caches::fill(&args, &args.dir, "the disk", Ending::Synced)?,
            Row::FillDiskUnflushed => caches::fill(&args, &args.dir, "the disk", Ending::Written)?,
            Row::DramPerBlock => caches::dram_per_block(&args)?,
            Row::PointReads => stores::point_reads::measure(&args)?,
            Row::LinkbenchLoad => stores::linkbench::load(&args, args.loads)?,
            Row::Linkbench => stores::linkbench::run(&args)?,
        });
    }
    report::print(&lines);
    Ok(())
}
