//! One thread and one io_uring for the reads of all tasks in the process.
//!
//! Tasks queue their reads. The thread submits all that have gathered in one system call, which also
//! waits for completions, and it wakes each task as its read ends. An eventfd in the ring wakes the
//! thread for new reads.
//!
//! A task that reads one block after another would pay for waking this thread twice for each, which
//! can take longer than the read. While waits are that short, the thread polls through them instead.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, mem, process, thread};

use io_uring::{IoUring, opcode, types};
use nix::libc::POLLIN;
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;
use slab::Slab;

use crate::device::TaskRoute;
use crate::device::job::ReadJob;

/// The most reads in the kernel at once. More wait their turn.
const DEPTH: usize = 255;
const DOORBELL: u64 = u64::MAX;
/// The pause after the kernel has refused to take reads, as it does when it is short of memory.
const RETRY_TIME: Duration = Duration::from_millis(1);
/// The longest wait that the thread polls through.
const POLL_TIME: Duration = Duration::from_micros(150);

static INBOX: Mutex<Option<Inbox>> = Mutex::new(None);

struct Inbox {
    /// The child of a fork has neither the thread nor the ring.
    process: u32,
    jobs: VecDeque<ReadJob>,
    /// The thread may be waiting in the kernel, and has not been rung.
    is_asleep: bool,
    doorbell: Arc<EventFd>,
}

/// Queues a read of a device whose route is [`TaskRoute::Ring`]. Any that the ring does not do in
/// full goes to `retry`. If there is no ring the job comes back, and the next one tries again.
pub(crate) fn submit(job: ReadJob, retry: fn(ReadJob)) -> Result<(), (ReadJob, io::Error)> {
    let (mut guard, process) = (INBOX.lock(), current_process());
    let inbox = match &mut *guard {
        Some(inbox) if inbox.process == process => inbox,
        stale => match start(process, retry) {
            Ok(inbox) => stale.insert(inbox),
            Err(cause) => return Err((job, cause)),
        },
    };
    inbox.jobs.push_back(job);
    if let Some(doorbell) = mem::take(&mut inbox.is_asleep).then(|| Arc::clone(&inbox.doorbell)) {
        drop(guard);
        // It fails only if its count is about to overflow, and has then rung already.
        doorbell.write(1).ok();
    }
    Ok(())
}

/// Asks to be rung for the next read, unless one is queued already.
fn fall_asleep() -> bool {
    INBOX.lock().as_mut().is_none_or(|inbox| {
        inbox.is_asleep = inbox.jobs.is_empty();
        inbox.is_asleep
    })
}

/// The id of this process, without a system call for each read.
fn current_process() -> u32 {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    static ID: AtomicU32 = AtomicU32::new(0);
    extern "C" fn note_fork() {
        ID.store(process::id(), Relaxed);
    }
    if ID.load(Relaxed) == 0 {
        note_fork();
        // SAFETY: the handler only calls `getpid` and stores to an atomic, as a fork's child may.
        unsafe { nix::libc::pthread_atfork(None, None, Some(note_fork)) };
    }
    ID.load(Relaxed)
}

fn start(process: u32, retry: fn(ReadJob)) -> io::Result<Inbox> {
    let doorbell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
    let (started, has_started) = mpsc::channel();
    let own_doorbell = Arc::clone(&doorbell);
    thread::Builder::new().name("nvtier-reads".into()).spawn(move || match build_ring() {
        Ok(ring) => {
            drop(started.send(Ok(())));
            let (in_flight, is_listening) = (Slab::with_capacity(DEPTH), false);
            Reactor { ring, doorbell: own_doorbell, in_flight, is_listening, retry }.run();
        }
        Err(cause) => drop(started.send(Err(cause))),
    })?;
    has_started.recv().map_err(io::Error::other)??;
    Ok(Inbox { process, jobs: VecDeque::new(), is_asleep: false, doorbell })
}

/// Since Linux 6.1, a ring that one thread uses can leave completions until that thread asks.
fn build_ring() -> io::Result<IoUring> {
    let entries = DEPTH as u32 + 1;
    let mut deferred = IoUring::builder();
    deferred.dontfork().setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag();
    deferred.build(entries).or_else(|_| IoUring::builder().dontfork().build(entries))
}

struct Reactor {
    ring: IoUring,
    doorbell: Arc<EventFd>,
    /// A job stays here for as long as the kernel may write to its buffer.
    in_flight: Slab<ReadJob>,
    is_listening: bool,
    retry: fn(ReadJob),
}

impl Reactor {
    /// Never returns or unwinds, so no buffer is freed under the kernel.
    fn run(mut self) -> ! {
        let (mut jobs, mut ended) = (Vec::new(), Vec::new());
        // Whether the last wait was short: with no read in flight, and with one.
        let mut was_short = [false; 2];
        loop {
            self.take(&mut jobs);
            jobs.drain(..).for_each(|job| self.push(job));
            self.listen();
            let (start, reads) = (Instant::now(), self.in_flight.len());
            if was_short.get(reads) == Some(&true) {
                self.enter(0);
                while start.elapsed() < POLL_TIME && !self.has_work() {
                    thread::yield_now();
                }
            }
            let must_wait = fall_asleep() || reads == DEPTH;
            self.enter(must_wait.into());
            // The tasks that are about to be woken need not ring for their next reads.
            INBOX.lock().iter_mut().for_each(|inbox| inbox.is_asleep = false);
            match was_short.get_mut(reads) {
                Some(was_short) => *was_short = start.elapsed() < POLL_TIME,
                // With many tasks at work, they need the cores more.
                None => was_short = [false; 2],
            }
            ended.extend(self.ring.completion().map(|it| (it.user_data(), it.result())));
            ended.drain(..).for_each(|(name, result)| self.end(name, result));
        }
    }

    /// Takes the queued reads that the ring has room for.
    fn take(&self, jobs: &mut Vec<ReadJob>) {
        if let Some(inbox) = &mut *INBOX.lock() {
            let count = inbox.jobs.len().min(DEPTH - self.in_flight.len());
            jobs.extend(inbox.jobs.drain(..count));
        }
    }

    fn has_work(&mut self) -> bool {
        self.ring.submission().taskrun()
            || !self.ring.completion().is_empty()
            || INBOX.lock().as_ref().is_some_and(|inbox| !inbox.jobs.is_empty())
    }

    /// Submits what has been pushed, and waits for that many completions.
    fn enter(&mut self, completions: usize) {
        if completions == 0 && self.ring.submission().is_empty() {
            return;
        }
        let entered = self.ring.submit_and_wait(completions);
        if entered.is_err_and(|it| it.kind() != io::ErrorKind::Interrupted) {
            thread::sleep(RETRY_TIME);
        }
    }

    fn push(&mut self, mut job: ReadJob) {
        let descriptor = match job.device.task_route() {
            TaskRoute::Ring(file) if !job.reply.is_canceled() => file.as_raw_fd(),
            _ => return (self.retry)(job),
        };
        let length = u32::try_from(job.buffer.len()).unwrap_or(u32::MAX);
        // To the ring, an offset of all ones means the file's own position.
        let read = opcode::Read::new(types::Fd(descriptor), job.buffer.as_mut_ptr(), length)
            .offset(job.offset.min(i64::MAX as u64));
        let entry = read.build().user_data(self.in_flight.vacant_key() as u64);
        // SAFETY: the job owns the buffer, which is on the heap, and keeps the file open. It stays in
        // `in_flight` until the kernel has completed this entry.
        let pushed = unsafe { self.ring.submission().push(&entry) };
        match pushed {
            Ok(()) => drop(self.in_flight.insert(job)),
            Err(_) => (self.retry)(job),
        }
    }

    fn listen(&mut self) {
        if !self.is_listening {
            let poll = opcode::PollAdd::new(types::Fd(self.doorbell.as_raw_fd()), POLLIN as u32);
            // SAFETY: the entry names no memory, and the eventfd lives as long as the ring.
            let pushed = unsafe { self.ring.submission().push(&poll.build().user_data(DOORBELL)) };
            self.is_listening = pushed.is_ok();
        }
    }

    fn end(&mut self, name: u64, result: i32) {
        let Some(job) = self.in_flight.try_remove(name as usize) else {
            self.doorbell.read().ok();
            return self.is_listening = false;
        };
        // `pread` has the last word on errors, and on where a file ends.
        match usize::try_from(result) {
            Ok(bytes) if bytes == job.buffer.len() => {
                // Waking a task runs its executor's code.
                drop(panic::catch_unwind(AssertUnwindSafe(|| job.finish(Ok(bytes)))));
            }
            _ => (self.retry)(job),
        }
    }
}
