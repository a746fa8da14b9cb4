//! The flags that every command with a cache takes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nvtier::{Admission, Cache, ErrorKind, Eviction};

use crate::exit::Usage;
use crate::size;

/// The read latency of the NVM in the MyNVM paper.
const STAND_IN_LATENCY: Duration = Duration::from_micros(10);
const NVM_BYTES: u64 = 140 << 20;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cache")]
pub(crate) struct CacheArgs {
    /// Size of the DRAM tier
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "16MiB")]
    pub(crate) dram: u64,

    /// File or block device for the NVM tier [default: a stand-in in RAM, with reads held to 10 µs]
    #[arg(long, value_name = "PATH")]
    pub(crate) nvm: Option<PathBuf>,

    /// Size of the NVM tier; 0 for none [default: the size that --nvm has, or else 140MiB]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) nvm_size: Option<u64>,

    /// Which blocks are written to NVM: all, or sim-lru for those that were read before
    #[arg(long, value_name = "FILTER", default_value = "sim-lru")]
    pub(crate) admission: Admission,

    /// Size of the cache that sim-lru simulates [default: follows --nvm-size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) simulated_size: Option<u64>,

    /// Which segment of NVM is evicted: lru or fifo
    #[arg(long, value_name = "ORDER", default_value = "lru")]
    pub(crate) eviction: Eviction,

    /// Most bytes written to NVM per second, on average [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) write_budget: Option<u64>,

    /// Most allowance that the budget can save up [default: --nvm-size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires = "write_budget")]
    pub(crate) write_burst: Option<u64>,

    /// Overwrite --nvm even if it holds data that nvtier did not write
    #[arg(long)]
    pub(crate) force: bool,
}

impl CacheArgs {
    pub(crate) fn open(&self) -> Result<Cache> {
        let mut builder = Cache::builder()
            .dram(self.dram)
            .admission(self.admission)
            .eviction(self.eviction)
            .force(self.force);
        if let Some(bytes) = self.simulated_size {
            builder = builder.simulated_size(bytes);
        }
        if let Some(bytes_per_second) = self.write_budget {
            builder = builder.write_budget(bytes_per_second);
        }
        if let Some(bytes) = self.write_burst {
            builder = builder.write_burst(bytes);
        }
        builder = match (&self.nvm, self.nvm_size) {
            (_, Some(0)) => builder,
            (Some(path), None) if has_size(path) => builder.nvm_whole(path),
            (Some(path), size) => builder.nvm(path, size.unwrap_or(NVM_BYTES)),
            (None, size) => builder.nvm_stand_in(size.unwrap_or(NVM_BYTES), STAND_IN_LATENCY),
        };
        builder.open().map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Usage(error.to_string()).into(),
            ErrorKind::Foreign => anyhow!("{error} (--force)"),
            _ => error.into(),
        })
    }
}

/// Whether this is a block device, or a file with something in it.
fn has_size(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| !found.is_file() || found.len() > 0)
}
