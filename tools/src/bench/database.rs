//! The stores that a benchmark runs on: their flags, and loading them once.

use std::path::PathBuf;

use clap::value_parser;

use crate::layout_args::LayoutArgs;
use crate::size;

/// The flags that every benchmark on stores takes.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Database")]
pub(crate) struct DatabaseArgs {
    /// Directory for the data: loaded if it is new or empty, and reused by later runs
    #[arg(long, value_name = "DIR")]
    pub(crate) dir: PathBuf,

    /// Records to load into each store
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=10_000_000_000))]
    pub(crate) records: u64,

    /// Stores that share the cache and the operations
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=64))]
    pub(crate) instances: u64,

    /// Size of each store's memtable
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "8MiB")]
    pub(crate) memtable: u64,

    #[command(flatten)]
    pub(crate) layout: LayoutArgs,
}

// These follow with `Store`:
//
// args.load(data: &str /* "linkbench --seed 1" */, fill: impl FnMut(u64 /* instance */, &Store) -> Result<()>) -> Result<bool>
//     loads unless the directory holds this data already; flushes and settles after `fill`; true if it loaded
// args.open(&Cache) -> Result<Vec<Store>>
// Workload::stores(&self) -> &[Store]    (default: none) puts `store: Option<StoreFigures>` in the Report:
//     table_bytes, bytes_flushed, bytes_compacted, stall_seconds
// Report also gains peak_rss_bytes, nvm.bytes_read_per_op and nvm.bytes_written_per_op; RunArgs gains rate: Option<u64>.
