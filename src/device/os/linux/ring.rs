//! Batches of reads on an io_uring. Each thread has its own, so there is nothing to lock.
//!
//! The kernel writes into the caller's buffers after submission has returned. So nothing here
//! returns, whatever fails, until every read that the kernel took has completed.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{hint, io, mem, process, thread};

use io_uring::{EnterFlags, IoUring, opcode, types};
use nix::errno::Errno;

use super::nap::Nap;
use crate::device::QUEUE_DEPTH;

/// How often to look for completions once the ring cannot be entered to wait for them.
const POLL_INTERVAL: Duration = Duration::from_micros(100);

/// A read that takes longer gains nothing from a spin, and may be waiting for this very core.
const MAX_SPIN: Duration = Duration::from_micros(500);

thread_local! {
    /// One of each [`Kind`]. Between batches their queues are empty. A ring that fails is dropped,
    /// with what it had queued.
    static RINGS: [Kept; 3] = const { [const { Kept(Cell::new(None)) }; 3] };
}

/// A ring between batches, with the id of the process that it is mapped in.
struct Kept(Cell<Option<(IoUring, u32)>>);

impl Kept {
    /// The child of a fork lacks the ring's memory, and must neither use nor unmap those addresses.
    fn take(&self, process: u32) -> Option<IoUring> {
        let (ring, owner) = self.0.take()?;
        if owner == process {
            return Some(ring);
        }
        mem::forget(ring);
        None
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.take(process::id());
    }
}

/// How the kernel learns that a read is done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    /// By interrupt.
    #[default]
    Plain,
    /// By polling the device, which needs poll queues.
    Polled,
    /// By sleeping and then polling the device, since Linux 6.13.
    HybridPolled,
}

/// What a thread does between submitting its reads and having them.
#[derive(Clone, Copy, Default)]
pub(super) struct Wait<'a> {
    pub(super) kind: Kind,
    pub(super) nap: Option<&'a Nap>,
    /// Whether it watches the completion queue before it waits in the kernel.
    pub(super) spins: bool,
}

fn build(kind: Kind) -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    match kind {
        Kind::Plain => &mut builder,
        Kind::Polled => builder.setup_iopoll(),
        Kind::HybridPolled => builder.setup_iopoll().setup_hybrid_iopoll(),
    }
    .dontfork()
    .build(QUEUE_DEPTH as u32)
}

/// Reads into each `(buffer, offset)`, and returns the count or error of each. Reads may be short.
/// An outer error means that the ring itself does not work.
pub(super) fn read(
    file: &File,
    reads: &mut [(&mut [u8], u64)],
    wait: Wait<'_>,
) -> io::Result<Vec<nix::Result<usize>>> {
    let process = process::id();
    let mut ring = match RINGS.try_with(|rings| rings[wait.kind as usize].take(process)) {
        Ok(Some(ring)) => ring,
        _ => build(wait.kind)?,
    };
    let mut outcomes = vec![Err(Errno::ECANCELED); reads.len()];
    for (reads, outcomes) in reads.chunks_mut(QUEUE_DEPTH).zip(outcomes.chunks_mut(QUEUE_DEPTH)) {
        ring = run(ring, file, reads, outcomes, |ring, count| wait.submit_and_wait(ring, count))?;
    }
    let _ = RINGS.try_with(|rings| rings[wait.kind as usize].0.set(Some((ring, process))));
    Ok(outcomes)
}

impl Wait<'_> {
    /// May return before `count` reads are done, and is then called again for the rest.
    fn submit_and_wait(self, ring: &mut IoUring, count: usize) -> io::Result<usize> {
        if ring.submission().is_empty() || (self.nap.is_none() && !self.spins) {
            return ring.submit_and_wait(count);
        }
        let start = Instant::now();
        let submitted = ring.submit()?;
        let is_done = |ring: &mut IoUring| ring.completion().len() >= submitted;
        if let Some(nap) = self.nap.filter(|_| !is_done(ring)) {
            nap.take();
            if self.kind == Kind::Polled {
                // With nothing to submit, this polls once.
                ring.submit()?;
            }
        }
        let overslept = is_done(ring);
        while self.spins && !is_done(ring) && start.elapsed() < MAX_SPIN {
            hint::spin_loop();
        }
        if !is_done(ring) {
            ring.submit_and_wait(count)?;
        }
        // A batch says little about the time of one read.
        match self.nap.filter(|_| count == 1) {
            Some(nap) if overslept => nap.note_overslept(),
            Some(nap) => nap.note_latency(start.elapsed()),
            None => {}
        }
        Ok(submitted)
    }
}

/// Runs one queue's worth of reads, and gives the ring back if it is still sound.
fn run(
    mut ring: IoUring,
    file: &File,
    reads: &mut [(&mut [u8], u64)],
    outcomes: &mut [nix::Result<usize>],
    mut submit_and_wait: impl FnMut(&mut IoUring, usize) -> io::Result<usize>,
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
        match submit_and_wait(&mut ring, pending) {
            Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                let mut in_flight = pending - ring.submission().len();
                while in_flight > 0 {
                    thread::sleep(POLL_INTERVAL);
                    // A polled read completes only when it is asked after.
                    let flags = EnterFlags::GETEVENTS.bits();
                    // SAFETY: this submits nothing, and passes no pointer.
                    let _ = unsafe { ring.submitter().enter::<()>(0, 0, flags, None) };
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

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::OwnedFd;

    use super::*;
    use crate::device::tests::noise;

    #[test]
    #[ignore = "needs io_uring, which containers often block"]
    fn a_batch_longer_than_the_queue_is_read_by_the_ring() {
        let contents = noise(1000);
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&contents).unwrap();
        let mut buffer = [0; 1000];
        let mut reads: Vec<_> = buffer.chunks_mut(5).zip((0..).step_by(5)).collect();
        assert_eq!(read(&file, &mut reads, Wait::default()).unwrap(), [Ok(5); 200]);
        assert_eq!(buffer[..], contents);
    }

    #[test]
    #[ignore = "needs io_uring, which containers often block"]
    fn a_batch_abandoned_half_way_returns_only_when_the_kernel_has_let_go_of_its_buffers() {
        // A read of an empty pipe stays in the kernel for as long as the test likes.
        let (reader, mut writer) = io::pipe().unwrap();
        let pipe = File::from(OwnedFd::from(reader));
        let (mut buffer, mut outcomes) = ([0; 4], [Err(Errno::ECANCELED)]);
        let late_writer = thread::spawn(move || {
            thread::sleep(Duration::from_millis(100));
            writer.write_all(b"late").unwrap();
        });
        let submit_then_fail = |ring: &mut IoUring, _| ring.submit().and(Err(Errno::ENOMEM.into()));
        assert!(
            run(
                IoUring::new(8).unwrap(),
                &pipe,
                &mut [(&mut buffer, 0)],
                &mut outcomes,
                submit_then_fail
            )
            .is_err()
        );
        assert_eq!((&buffer, outcomes), (b"late", [Ok(4)]));
        late_writer.join().unwrap();
    }
}
