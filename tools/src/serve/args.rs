//! The flags of `nvtier serve`, and opening the cache or the record store that they describe.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::value_parser;
use nvtier::{Cache, Records, RecordsBuilder};

use super::item::HEADER_BYTES;
use super::items::Backend;
use crate::cache_args::{CacheArgs, has_size, open_error};
use crate::exit::Usage;
use crate::size;

const MAX_VALUE_BYTES: u64 = (4 << 20) - HEADER_BYTES as u64;
/// More than a key, the headers and the bookkeeping add to a value in the cache.
const ITEM_OVERHEAD_BYTES: u64 = 1024;
const STORE: &str = "Record store";
/// The flags that only a cache has.
const CACHE_FLAGS: [&str; 13] = [
    "admission",
    "placement",
    "hybrid_sleep",
    "hybrid_share",
    "uncompressed",
    "discard",
    "eviction",
    "simulated_size",
    "random_share",
    "promotion_hits",
    "overhead_bypass",
    "small_bypass",
    "admit_on_write",
];

#[derive(clap::Args)]
#[command(
    after_help = "Example: nvtier serve --dram 1GiB --nvm /fast/cache.nv --nvm-size 100GiB\n\
        Example: nvtier serve --dir /flash/items --dram 1GiB --nvm /fast/items.nv --nvm-size 8GiB",
    mut_arg("dram", |it| it.default_value("64MiB").help("DRAM for items; the index comes on top")),
    mut_arg("nvm", |it| it.help(
        "File or block device for the NVM tier. A cache may have several; a record store has one, \
         which holds the only copy of its items [default: none]"
    )),
    mut_arg("nvm_size", |it| it.help(
        "Size of each NVM device, or repeated, of each --nvm in turn; 0 for none [default: the size \
         that --nvm has]"
    )),
    mut_arg("uncompressed", |it| it.hide(true)),
)]
pub(crate) struct Args {
    /// Address and port; port 0 takes a free one [default: 127.0.0.1:11211, or none with --socket]
    #[arg(long, value_name = "ADDR")]
    pub(super) listen: Option<String>,

    /// Unix socket to listen on
    #[arg(long, value_name = "PATH")]
    pub(super) socket: Option<PathBuf>,

    /// Who may use --socket, in octal as for chmod
    #[arg(long, value_name = "MODE", value_parser = parse_mode, default_value = "600", requires = "socket")]
    pub(super) socket_mode: u32,

    /// Address and port for Prometheus's /metrics over HTTP [default: none]
    #[arg(long, value_name = "ADDR")]
    pub(super) metrics: Option<String>,

    /// Most clients at once
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u64).range(1..))]
    pub(super) max_connections: u64,

    /// Largest value, under 4MiB
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "1MiB")]
    max_value: u64,

    /// Event-loop threads [default: one for each processor, 4 at most]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    pub(super) threads: Option<u16>,

    /// Keep every item, in a record store in this directory on flash; created if it is missing [default: be a cache, which evicts]
    #[arg(long, value_name = "DIR", help_heading = STORE, conflicts_with_all = CACHE_FLAGS)]
    pub(super) dir: Option<PathBuf>,

    /// Most bytes of items; past it, writes are refused and nothing is evicted [default: half the disk's room]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, help_heading = STORE, requires = "dir")]
    capacity: Option<u64>,

    /// Keep no operation log: faster, but a crash undoes the writes of about the last ten seconds
    #[arg(long, help_heading = STORE, requires = "dir")]
    no_log: bool,

    /// Reply to a write only when it would survive a power cut
    #[arg(long, help_heading = STORE, requires = "dir", conflicts_with = "no_log")]
    sync: bool,

    /// Move the items on --nvm to flash and exit, so that the device can be replaced or left out
    #[arg(long, help_heading = STORE, requires_all = ["dir", "nvm"])]
    pub(super) evacuate_nvm: bool,

    /// Give up the items on an NVM device that is lost, say how many they were at most, and exit
    #[arg(long, help_heading = STORE, requires = "dir", conflicts_with = "nvm")]
    pub(super) abandon_nvm: bool,

    #[command(flatten)]
    pub(super) tiers: CacheArgs,
}

impl Args {
    pub(super) fn max_value_bytes(&self) -> Result<usize> {
        if self.max_value > MAX_VALUE_BYTES {
            bail!(Usage(format!("--max-value is {MAX_VALUE_BYTES} bytes at most")));
        }
        Ok(self.max_value as usize)
    }

    pub(super) fn open(&self) -> Result<Backend> {
        if let Some(dir) = &self.dir {
            return self.open_records(dir).map(Backend::Records);
        }
        let nvm_size =
            if self.devices()?.is_empty() { vec![0] } else { self.tiers.nvm_size.clone() };
        let item_bytes = self.max_value + ITEM_OVERHEAD_BYTES;
        let builder = Cache::builder().min_dram_shard(item_bytes);
        let cache = CacheArgs { nvm_size, ..self.tiers.clone() }.open_from(builder)?;
        // One value may take half of the NVM tier.
        let nvm_room = cache.stats().nvm.map_or(0, |nvm| nvm.capacity / 2);
        if item_bytes > self.tiers.dram.max(nvm_room) {
            tracing::warn!(
                "the cache has no room for a value of --max-value, and drops the largest values as \
                 they are set; raise --dram to {item_bytes} bytes, or lower --max-value"
            );
        }
        Ok(Backend::of_cache(&cache, self.tiers.dram)?)
    }

    pub(super) fn open_records(&self, dir: &Path) -> Result<Records> {
        let CacheArgs { dram, io, force, ref policy, .. } = self.tiers;
        let builder = Records::builder().dram(dram).io(io).force(force);
        let builder = builder.log(!self.no_log).sync(self.sync);
        let builder = self.capacity.into_iter().fold(builder, RecordsBuilder::capacity);
        let builder = policy.budget.apply_to_records(builder);
        let builder = match self.devices()?[..] {
            [] => builder,
            [(path, Some(size))] => builder.nvm(path, size),
            [(path, None)] => builder.nvm_whole(path),
            _ => bail!(Usage("a record store takes one --nvm".into())),
        };
        builder.open(dir).map_err(|error| match error.to_string() {
            text if text.ends_with("if it is lost") => {
                Usage(format!("{text} (--abandon-nvm)")).into()
            }
            _ => open_error(error),
        })
    }

    /// A server takes no stand-in and no size by default, as other commands do.
    fn devices(&self) -> Result<Vec<(&Path, Option<u64>)>> {
        let paths = self.tiers.nvm.iter().map(PathBuf::as_path);
        let devices = Vec::from_iter(paths.zip(self.tiers.sizes()?));
        if devices.is_empty() && self.tiers.nvm_size.iter().any(|&size| size > 0) {
            bail!(Usage("--nvm-size needs --nvm".into()));
        } else if devices.iter().any(|(path, size)| size.is_none() && !has_size(path)) {
            bail!(Usage("a new --nvm file needs --nvm-size".into()));
        }
        Ok(devices)
    }
}

fn parse_mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or("expected three octal digits, such as 660")
}
