//! The flags that every command with a cache takes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use nvtier::{Admission, Cache, CacheBuilder, ErrorKind, IoMode, Placement};

use crate::exit::Usage;
use crate::policy_args::PolicyArgs;
use crate::size;

/// The read latency of the NVM in the MyNVM paper.
pub(crate) const STAND_IN_LATENCY: Duration = Duration::from_micros(10);
pub(crate) const NVM_BYTES: u64 = 140 << 20;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cache")]
pub(crate) struct CacheArgs {
    /// Size of the DRAM tier
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "16MiB")]
    pub(crate) dram: u64,

    /// File, block or DAX device, or /sys/devices/system/node/nodeN, for the NVM tier; repeat it for several [default: a stand-in in RAM, with reads held to 10 µs]
    #[arg(long, value_name = "PATH")]
    pub(crate) nvm: Vec<PathBuf>,

    /// Size of each NVM device, or repeated, of each --nvm in turn; 0 for none [default: the size that --nvm has, or else 140MiB]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) nvm_size: Vec<u64>,

    /// Which blocks are written to NVM: auto, sim-lru, random or all
    #[arg(long, value_name = "FILTER", default_value_t)]
    pub(crate) admission: Admission,

    /// Which tier a block enters: through, dram-first, nvm-first or bidirectional
    #[arg(long, value_name = "NAME", default_value_t)]
    pub(crate) placement: Placement,

    /// How NVM is read: sync, uring, hipri, poll, hybrid or mmap; `nvtier probe` compares them
    #[arg(long, value_name = "MODE", default_value_t)]
    pub(crate) io: IoMode,

    /// How long --io hybrid sleeps before it polls, such as 5us
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub(crate) hybrid_sleep: Option<Duration>,

    /// The same as a share of the mean latency, from 0 to 1 [default: the kernel's choice, or 0.5]
    #[arg(long, value_name = "SHARE", conflicts_with = "hybrid_sleep")]
    pub(crate) hybrid_share: Option<f64>,

    /// Keep blocks uncompressed on NVM: hits are faster, and fewer blocks fit
    #[arg(long)]
    pub(crate) uncompressed: bool,

    /// Tell the NVM device when a segment is evicted (TRIM); a file gives that space back
    #[arg(long)]
    pub(crate) discard: bool,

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
            .io(self.io)
            .uncompressed(self.uncompressed)
            .discard(self.discard)
            .force(self.force);
        if let Some(time) = self.hybrid_sleep {
            builder = builder.hybrid_sleep(time);
        }
        if let Some(share) = self.hybrid_share {
            builder = builder.hybrid_share(share);
        }
        let sizes = self.sizes()?;
        if self.nvm.is_empty() {
            builder = builder.nvm_stand_in(sizes[0].unwrap_or(NVM_BYTES), STAND_IN_LATENCY);
        }
        for (path, size) in self.nvm.iter().zip(sizes) {
            builder = match size {
                None if has_size(path) => builder.add_nvm_whole(path),
                size => builder.add_nvm(path, size.unwrap_or(NVM_BYTES)),
            };
        }
        builder.open().map_err(open_error)
    }

    /// Whether there is an NVM tier, on devices or on a stand-in.
    pub(crate) fn has_nvm(&self) -> bool {
        self.nvm_size.is_empty() || self.nvm_size.iter().any(|&size| size > 0)
    }

    /// The size that was given for each `--nvm`, or without any, for the stand-in.
    pub(crate) fn sizes(&self) -> Result<Vec<Option<u64>>> {
        let (devices, sizes) = (self.nvm.len(), self.nvm_size.len());
        if sizes <= 1 {
            return Ok(vec![self.nvm_size.first().copied(); devices.max(1)]);
        } else if sizes != devices {
            bail!(Usage(format!(
                "there are {sizes} of --nvm-size and {devices} of --nvm; give one size for all \
                 devices, or one for each"
            )));
        }
        Ok(self.nvm_size.iter().copied().map(Some).collect())
    }
}

/// Gives a failure to open its exit status, and the flag that it speaks of.
pub(crate) fn open_error(error: nvtier::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::InvalidInput => Usage(error.to_string()).into(),
        ErrorKind::Foreign if error.to_string().ends_with("forced") => anyhow!("{error} (--force)"),
        _ => error.into(),
    }
}

/// Whether this is a block device, or a file with something in it.
pub(crate) fn has_size(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| !found.is_file() || found.len() > 0)
}
