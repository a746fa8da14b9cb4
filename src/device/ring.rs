//! Batches of reads on an io_uring. Each thread has its own, so there is nothing to lock.
//!
//! The kernel writes into the caller's buffers after submission has returned. So nothing here
//! returns, whatever fails, until every read that the kernel took has completed.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{io, thread};

use io_uring::{IoUring, opcode, types};
use nix::errno::Errno;

use super::QUEUE_DEPTH;

/// How often to look for completions once the ring cannot be entered to wait for them.
const POLL_INTERVAL: Duration = Duration::from_micros(100);

thread_local! {
    /// Between batches its queues are empty. A ring that fails is dropped, with what it had queued.
    static RING: Cell<Option<IoUring>> = const { Cell::new(None) };
}

/// Reads into each `(buffer, offset)`, and returns the count or error of each. Reads may be short.
/// An outer error means that the ring itself does not work.
pub(super) fn read(
    file: &File,
    reads: &mut [(&mut [u8], u64)],
) -> io::Result<Vec<nix::Result<usize>>> {
    let mut ring = match RING.try_with(Cell::take) {
        Ok(Some(ring)) => ring,
        _ => IoUring::builder().dontfork().build(QUEUE_DEPTH as u32)?,
    };
    let mut outcomes = vec![Err(Errno::ECANCELED); reads.len()];
    for (reads, outcomes) in reads.chunks_mut(QUEUE_DEPTH).zip(outcomes.chunks_mut(QUEUE_DEPTH)) {
        ring = run(ring, file, reads, outcomes, IoUring::submit_and_wait)?;
    }
    let _ = RING.try_with(|slot| slot.set(Some(ring)));
    Ok(outcomes)
}

/// Runs one queue's worth of reads, and gives the ring back if it is still sound.
fn run(
    mut ring: IoUring,
    file: &File,
    reads: &mut [(&mut [u8], u64)],
    outcomes: &mut [nix::Result<usize>],
    mut submit_and_wait: impl FnMut(&IoUring, usize) -> io::Result<usize>,
) -> io::Result<IoUring> {
    let mut pending = 0;
    let mut queue = ring.submission();
    for (position, (buffer, offset)) in reads.iter_mut().enumerate() {
        let len = u32::try_from(buffer.len()).unwrap_or(u32::MAX);
        // To the ring, an offset of all ones means the file's own position.
        let offset = (*offset).min(i64::MAX as u64);
        let entry =
            opcode::Read::new(types::Fd(file.as_raw_fd()), buffer.as_mut_ptr(), len).offset(offset);
        // SAFETY: the buffer and the file stay borrowed until this function returns. By then the
        // read has completed, or else the kernel never took it and the ring is gone.
        if unsafe { queue.push(&entry.build().user_data(position as u64)) }.is_ok() {
            pending += 1;
        }
    }
    drop(queue);

    while pending > 0 {
        match submit_and_wait(&ring, pending) {
            Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                let mut in_flight = pending - ring.submission().len();
                while in_flight > 0 {
                    thread::sleep(POLL_INTERVAL);
                    in_flight -= reap(&mut ring, outcomes);
                }
                return Err(cause);
            }
            _ => pending -= reap(&mut ring, outcomes),
        }
    }
    Ok(ring)
}

/// Records the reads that have completed, and returns how many they are.
fn reap(ring: &mut IoUring, outcomes: &mut [nix::Result<usize>]) -> usize {
    let mut count = 0;
    for completion in ring.completion() {
        let result = completion.result();
        outcomes[completion.user_data() as usize] =
            usize::try_from(result).map_err(|_| Errno::from_raw(-result));
        count += 1;
    }
    count
}
