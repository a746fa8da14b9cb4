//! The flags that every command with a cache takes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nvtier::{Admission, Cache, CacheBuilder, ErrorKind, Placement};

use crate::exit::Usage;
use crate::policy_args::PolicyArgs;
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

    /// Which blocks are written to NVM: auto, sim-lru, random or all
    #[arg(long, value_name = "FILTER", default_value_t)]
    pub(crate) admission: Admission,

    /// Which tier a block enters: through, dram-first, nvm-first or bidirectional
    #[arg(long, value_name = "NAME", default_value_t)]
    pub(crate) placement: Placement,

    /// Overwrite --nvm even if it holds data that nvtier did not write
    #[arg(long)]
    pub(crate) force: bool,

    #[command(flatten)]
    pub(crate) policy: PolicyArgs,
}

impl CacheArgs {
    pub(crate) fn open(&self) -> Result<Cache> {
        self.open_from(Cache::builder())
    }

    /// Sets the flags on a builder that has other settings already.
    pub(crate) fn open_from(&self, builder: CacheBuilder) -> Result<Cache> {
        let mut builder = (self.policy.apply(builder))
            .dram(self.dram)
            .admission(self.admission)
            .placement(self.placement)
            .force(self.force);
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
