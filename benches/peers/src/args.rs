//! The command line.

use std::path::PathBuf;

use clap::{Parser, ValueEnum, value_parser};

/// Measure nvtier side by side with foyer and RocksDB
///
/// Prints a Markdown table, and each side's own figures to standard error.
#[derive(Parser)]
#[command(after_help = "Example: nvtier-peers dram-hit point-reads --dir /mnt/flash/peers")]
pub struct Args {
    /// The rows to measure [default: all, but linkbench-load only if --dir has no graphs yet]
    pub rows: Vec<Row>,

    /// A directory on the disk. It keeps the loaded graphs for later runs
    #[arg(long, value_name = "DIR", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/data"))]
    pub dir: PathBuf,

    /// A directory on tmpfs, which stands in for NVM. It needs room for 5 GB
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    pub tmpfs: PathBuf,

    /// Turns that each side takes
    #[arg(long, value_name = "N", default_value_t = 11, value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,

    /// LinkBench's operations on each side before its first turn
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    pub warmup: u64,

    /// Times that linkbench-load loads each graph
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub loads: u32,

    /// Ids in LinkBench's graph
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1000..=10_000_000_000))]
    pub ids: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Row {
    NvmHitTmpfs,
    NvmHitDisk,
    NvmHitTasks,
    TypedDramHit,
    DramHit,
    FillTmpfs,
    FillDisk,
    FillDiskSynced,
    FillDiskUnflushed,
    DramPerBlock,
    PointReads,
    LinkbenchLoad,
    Linkbench,
}
