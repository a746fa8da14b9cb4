//! What the server asks of the process: descriptors and signals.

use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};

/// Raises the limit on descriptors, and returns how many of `wanted` connections fit beside `own` others.
pub(super) fn room_for_connections(wanted: u64, own: u64) -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    let room = limit.saturating_sub(own).max(1);
    if room < wanted {
        tracing::warn!(
            "with a limit of {limit} open files there is room for {room} connections, not {wanted}; \
             see `ulimit -Hn`"
        );
    }
    room.min(wanted)
}

/// Returns the signals to wait for. Call it before any thread starts, as threads inherit it.
pub(super) fn block_signals() -> Result<SigSet> {
    let endings = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    // A hang-up stays blocked for good: a closed terminal or a log rotation must not end a server.
    (endings | Signal::SIGHUP).thread_block()?;
    Ok(endings)
}
