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

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::OwnedFd;

    use nix::libc;

    use super::*;
    use crate::device::tests::{assert_reads_as, noise, scratch};
    use crate::device::{Access, Disk, Volume};

    /// Makes one system call fail with `EPERM` on this thread, as a container's profile does.
    fn forbid(system_call: libc::c_long) {
        let step =
            |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, system_call as u32, 1),
            step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
            step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        // SAFETY: `program` and its steps outlive the calls, which only read them.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64), 0);
            assert_eq!(
                libc::prctl(
                    libc::PR_SET_SECCOMP,
                    u64::from(libc::SECCOMP_MODE_FILTER),
                    &raw const program
                ),
                0
            );
        }
    }

    /// Reads a file in batches on a thread that may not make `system_call`, and gives the fallbacks.
    fn fallbacks_without(system_call: libc::c_long) -> Vec<String> {
        let (dir, contents) = (scratch(), noise(1 << 20));
        let path = dir.path().join("file");
        std::fs::write(&path, &contents).unwrap();
        let device = Disk.open(&path, Access::Read).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                forbid(system_call);
                assert_reads_as(&*device, &contents);
            });
        });
        device.fallbacks()
    }

    #[test]
    fn io_uring_blocked_at_setup_or_failing_at_first_use_falls_back_to_pread_and_says_so() {
        for system_call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
            let fallbacks = fallbacks_without(system_call);
            assert!(fallbacks.iter().any(|line| line.starts_with("no io_uring")), "{fallbacks:?}");
        }
    }

    #[test]
    #[ignore = "needs io_uring, which containers often block"]
    fn a_batch_longer_than_the_queue_is_read_by_the_ring() {
        let contents = noise(1000);
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&contents).unwrap();
        let mut buffer = [0; 1000];
        let mut reads: Vec<_> = buffer.chunks_mut(5).zip((0..).step_by(5)).collect();
        assert_eq!(read(&file, &mut reads).unwrap(), [Ok(5); 200]);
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
        let submit_then_fail = |ring: &IoUring, _| ring.submit().and(Err(Errno::ENOMEM.into()));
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
