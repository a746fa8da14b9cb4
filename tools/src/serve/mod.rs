//! `nvtier serve`: records behind memcached's text protocol.

mod connection;
mod epoch;
mod item;
mod items;
mod listener;
mod protocol;
mod stats;
mod sweeper;
#[cfg(test)]
mod tests;

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result};
use clap::value_parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nvtier::{IoMode, Records, RecordsBuilder};

use self::items::Items;
use self::listener::Listener;
use crate::budget_args::BudgetArgs;
use crate::cache_args::{has_size, open_error};
use crate::exit::Usage;
use crate::output::printable;
use crate::size;

const MAX_VALUE_BYTES: u64 = (4 << 20) - item::HEADER_BYTES as u64;

#[derive(clap::Args)]
#[command(
    after_help = "Example: nvtier serve --dir /flash/items --dram 1GiB --nvm /fast/items.nv --nvm-size 8GiB"
)]
pub(crate) struct Args {
    /// Directory on flash for the records and their log; created if it is missing
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,

    /// Address and port; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:11211")]
    listen: String,

    /// Most clients at once
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u64).range(1..))]
    max_connections: u64,

    /// Largest value, under 4MiB
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "1MiB")]
    max_value: u64,

    /// Most bytes of items; past it, writes are refused and nothing is evicted [default: half the disk's room]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    capacity: Option<u64>,

    /// Keep no operation log: faster, but a crash undoes recent writes
    #[arg(long)]
    no_log: bool,

    /// Reply to a write only when it would survive a power cut
    #[arg(long, conflicts_with = "no_log")]
    sync: bool,

    /// DRAM for items; the index comes on top
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "64MiB")]
    dram: u64,

    /// File or block device for the NVM tier, which holds the only copy of its items [default: none]
    #[arg(long, value_name = "PATH")]
    nvm: Option<PathBuf>,

    /// Size of the NVM tier; 0 for none [default: the size that --nvm has]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    nvm_size: Option<u64>,

    /// How NVM is read: sync, uring, hipri, poll, hybrid or mmap; `nvtier probe` compares them
    #[arg(long, value_name = "MODE", default_value_t)]
    io: IoMode,

    /// Overwrite --nvm even if it holds other data
    #[arg(long)]
    force: bool,

    /// Move the items on --nvm to flash and exit, so that the device can be replaced or left out
    #[arg(long, requires = "nvm")]
    evacuate_nvm: bool,

    #[command(flatten)]
    budget: BudgetArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if args.evacuate_nvm {
        return Ok(args.open()?.evacuate_nvm()?);
    }
    let listen = printable(&args.listen);
    let socket = TcpListener::bind(&args.listen).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::InvalidInput => {
            Usage(format!("--listen takes HOST:PORT, such as 127.0.0.1:11211, not {listen}")).into()
        }
        _ => anyhow::Error::new(cause).context(format!("cannot listen on {listen}")),
    })?;
    let address = socket.local_addr()?;
    if !address.ip().to_canonical().is_loopback() {
        tracing::warn!(
            "the protocol has no authentication: whoever can reach {address} can read and change every item"
        );
    }
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    // Before any thread starts, as threads inherit it.
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    signals.thread_block()?;

    let records = args.open()?;
    let items = &Items::open(records.clone(), args.max_value as usize)
        .with_context(|| args.dir.display().to_string())?;
    let stats = records.stats();
    stats.fallbacks.iter().for_each(|fallback| tracing::warn!("{fallback}"));
    let listener = Listener::new(socket, items, args.max_connections);
    crate::output::note(&format!("listening on {address}"));

    let (stop, stopped) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| listener.run());
        scope.spawn(move || sweeper::run(items, &stopped));
        let signal = signals.wait();
        drop(stop);
        listener.close();
        signal
    })?;
    Ok(records.sync()?)
}

impl Args {
    fn open(&self) -> Result<Records> {
        if self.max_value > MAX_VALUE_BYTES {
            return Err(Usage(format!("--max-value is {MAX_VALUE_BYTES} bytes at most")).into());
        }
        let builder = Records::builder().dram(self.dram).io(self.io).force(self.force);
        let builder = builder.log(!self.no_log).sync(self.sync);
        let builder = self.capacity.into_iter().fold(builder, RecordsBuilder::capacity);
        let builder = self.budget.apply_to_records(builder);
        let builder = match (&self.nvm, self.nvm_size) {
            (None, None) | (_, Some(0)) => builder,
            (Some(path), Some(size)) => builder.nvm(path, size),
            (Some(path), None) if has_size(path) => builder.nvm_whole(path),
            (Some(_), None) => return Err(Usage("a new --nvm file needs --nvm-size".into()).into()),
            (None, Some(_)) => return Err(Usage("--nvm-size needs --nvm".into()).into()),
        };
        builder.open(&self.dir).map_err(open_error)
    }
}
