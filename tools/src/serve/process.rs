//! What the server asks of the process: descriptors, signals and a heap that gives memory back.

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

/// Once it has freed a large block, glibc takes all such blocks from the heap. Values of mixed sizes
/// then leave it full of holes. Fixed thresholds give each large value a mapping of its own.
///
/// The threads also share one heap. With one each, the room that one thread's items leave is of no use
/// to another, and every heap can grow to the size of the DRAM tier.
#[cfg_attr(all(target_os = "linux", target_env = "gnu"), expect(unsafe_code))]
pub(super) fn tune_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `mallopt` takes only numbers, and no other thread has started.
    unsafe {
        use nix::libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
        mallopt(M_ARENA_MAX, 1);
        mallopt(M_MMAP_THRESHOLD, 128 << 10);
        mallopt(M_TRIM_THRESHOLD, 2 << 20);
    }
}
