//! `nvtier serve`: a cache or a record store behind memcached's protocols.
//!
//! ```text
//! listener -> connection -> protocol: bytes to a command -> items: the command to an outcome
//!                  ^-------- protocol: the outcome to bytes -----'
//! ```

mod args;
mod budget;
mod command;
mod connection;
mod counters;
mod item;
mod items;
mod listener;
mod metrics;
mod process;
mod protocol;
mod report;
mod server;
mod sockets;
#[cfg(test)]
mod tests;
mod wire;

use std::net::TcpListener;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use nvtier::Records;

pub(crate) use self::args::Args;
use self::counters::Event;
use self::items::{Backend, Epoch, Items};
use self::listener::Loops;
use self::server::{Server, Settings};
use crate::cache_args::open_error;
use crate::output::{self, note, printable};

const DEFAULT_ADDRESS: &str = "127.0.0.1:11211";
const DEFAULT_THREADS: usize = 4;
/// Descriptors that clients may not take: for the files and rings of the store, and of each thread
/// and device.
const OWN_DESCRIPTORS: usize = 48;
const DESCRIPTORS_PER_PART: usize = 8;
/// At the end, clients are served until they pause for this long, or for this many times as long.
const LAST_PAUSE: Duration = Duration::from_millis(50);
const LAST_ROUNDS: usize = 20;

pub(crate) fn run(args: &Args) -> Result<()> {
    match &args.dir {
        Some(dir) if args.evacuate_nvm => Ok(args.open_records(dir)?.evacuate_nvm()?),
        Some(dir) if args.abandon_nvm => abandon_nvm(args, dir),
        _ => serve(args),
    }
}

fn serve(args: &Args) -> Result<()> {
    let max_value_bytes = args.max_value_bytes()?;
    let address = args.listen.as_deref().or(args.socket.is_none().then_some(DEFAULT_ADDRESS));
    let tcp = address.map(|address| sockets::tcp("--listen", address)).transpose()?;
    let http = args.metrics.as_ref().map(|it| sockets::tcp("--metrics", it)).transpose()?;
    let unix =
        args.socket.as_ref().map(|path| sockets::unix(path, args.socket_mode)).transpose()?;
    let (unix, _socket_file) = unix.unzip();
    let settings = settings(args, tcp.as_ref())?;
    let endings = process::block_signals()?;
    // With a single heap, the memory of the items is bounded whichever threads serve them.
    crate::heap::limit(1);

    let items = Items::open(args.open()?, max_value_bytes).map_err(|error| match &args.dir {
        Some(dir) => error.context(dir.display().to_string()),
        None => error,
    })?;
    let fallbacks = match &items.backend {
        Backend::Cache { entries, .. } => entries.cache().stats().fallbacks,
        Backend::Records(records) => records.stats().fallbacks,
    };
    fallbacks.iter().for_each(|fallback| tracing::warn!("{fallback}"));

    let server = Server::new(items, settings);
    let mut loops = Loops::start(&server)?;
    tcp.into_iter().try_for_each(|listener| loops.accept_tcp(listener))?;
    unix.into_iter().try_for_each(|listener| loops.accept_unix(listener))?;
    if let Some(listener) = http {
        note(&format!("metrics at http://{}/metrics", listener.local_addr()?));
        loops.accept_scrapes(listener)?;
    }
    let Settings { address, socket, .. } = &server.settings;
    for place in address.iter().map(ToString::to_string).chain(socket.clone()) {
        note(&format!("listening on {}", printable(&place)));
    }

    thread::scope(|scope| {
        scope.spawn(|| server.items.run_upkeep());
        let signal = endings.wait();
        close(loops, &server);
        signal
    })?;
    Ok(server.items.backend.records().map_or(Ok(()), Records::sync)?)
}

fn settings(args: &Args, tcp: Option<&TcpListener>) -> Result<Settings> {
    let address = tcp.map(TcpListener::local_addr).transpose()?;
    if let Some(address) = address.filter(|it| !it.ip().to_canonical().is_loopback()) {
        tracing::warn!(
            "the protocol has no authentication: whoever can reach {address} can read and change every item"
        );
    }
    let processors = thread::available_parallelism().map_or(1, usize::from);
    let threads = args.threads.map_or(processors.min(DEFAULT_THREADS), usize::from);
    let parts = threads + args.tiers.nvm.len();
    let own = OWN_DESCRIPTORS + listener::MAX_SCRAPES + DESCRIPTORS_PER_PART * parts;
    let reserved_descriptors = own as u64;
    let max_connections = process::room_for_connections(args.max_connections, reserved_descriptors);
    let socket = args.socket.as_ref().map(|path| path.display().to_string());
    Ok(Settings { max_connections, reserved_descriptors, threads, address, socket })
}

/// Lets the commands that have arrived finish, and then ends every connection.
fn close(loops: Loops, server: &Server) {
    loops.stop_accepting();
    let traffic =
        || [Event::BytesRead, Event::BytesWritten].map(|it| server.items.counters.get(it));
    for _ in 0..LAST_ROUNDS {
        let before = traffic();
        thread::sleep(LAST_PAUSE);
        if traffic() == before {
            break;
        }
    }
    drop(loops);
    server.items.stop_upkeep();
}

fn abandon_nvm(args: &Args, dir: &Path) -> Result<()> {
    let lost = Records::abandon_nvm(dir).map_err(open_error)?;
    let records = args.open_records(dir)?;
    let has_lost_flushes = Epoch::restore(&records)?;
    let lost = lost.saturating_sub(has_lost_flushes.into());
    let kept = records.stats().records.saturating_sub(1);
    if has_lost_flushes {
        tracing::warn!(
            "the record of flushes was on that device. A flush_all that was still to come is forgotten, \
             and items that one had flushed shortly before the server stopped may be back. If in doubt, \
             send flush_all"
        );
    }
    output::print(|out| {
        // The count is that of the last checkpoint, and the log may have had later values.
        writeln!(out, "At most {lost} items were lost with the NVM device.")?;
        writeln!(out, "{kept} items remain, each with its latest value.")
    })
}
