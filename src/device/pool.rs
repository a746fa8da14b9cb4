//! Runs calls that block on a few threads, for tasks that must not.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::thread;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use parking_lot::{Condvar, Mutex};

const IDLE_TIME: Duration = Duration::from_millis(500);

type Job = Box<dyn FnOnce() + Send>;

/// Its threads start when they are needed, and end when they have been idle for a while.
pub(crate) struct Pool {
    max_threads: usize,
    state: Mutex<State>,
    has_jobs: Condvar,
}

struct State {
    jobs: VecDeque<Job>,
    threads: usize,
}

impl Pool {
    pub(crate) const fn new(max_threads: usize) -> Self {
        Self {
            max_threads,
            state: Mutex::new(State { jobs: VecDeque::new(), threads: 0 }),
            has_jobs: Condvar::new(),
        }
    }

    /// Queues `call` at once. It is left out if the future is dropped before its turn, but it is
    /// dropped on the pool all the same. If it panics, so does the future.
    pub(crate) fn run<T, F>(&'static self, call: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        self.spawn(move || {
            if !sender.is_canceled() {
                drop(sender.send(panic::catch_unwind(AssertUnwindSafe(call))));
            }
        });
        async {
            let outcome = receiver.await.unwrap_or_else(|lost| Err(Box::new(lost)));
            outcome.unwrap_or_else(|cause| panic::resume_unwind(cause))
        }
    }

    /// A timer that needs no executor. One thread serves any number of sleeps of the same length.
    pub(crate) fn sleep(&'static self, time: Duration) -> impl Future<Output = ()> {
        let end = Instant::now() + time;
        self.run(move || thread::sleep(end.saturating_duration_since(Instant::now())))
    }

    pub(super) fn spawn(&'static self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.jobs.push_back(Box::new(job));
        if self.has_jobs.notify_one() || state.threads == self.max_threads {
            return;
        }
        state.threads += 1;
        drop(state);
        let thread = thread::Builder::new().name("nvtier-pool".into());
        if thread.spawn(|| self.work(IDLE_TIME)).is_err() {
            // To hold up the caller is better than to leave the job undone.
            self.work(Duration::ZERO);
        }
    }

    fn work(&self, idle_time: Duration) {
        loop {
            let mut state = self.state.lock();
            self.has_jobs.wait_while_for(&mut state, |state| state.jobs.is_empty(), idle_time);
            let Some(job) = state.jobs.pop_front() else { return state.threads -= 1 };
            drop(state);
            // A waker, or something that the job drops, may panic. The other jobs still need a thread.
            drop(panic::catch_unwind(AssertUnwindSafe(job)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_lite::future::{FutureExt, block_on};

    use super::*;

    #[test]
    fn it_never_has_more_threads_than_its_limit_and_outlives_a_panic() {
        static POOL: Pool = Pool::new(3);
        static RUNNING: AtomicUsize = AtomicUsize::new(0);
        let panicking = AssertUnwindSafe(POOL.run(|| panic!("a job's bug")));
        let job = |_| {
            POOL.run(|| {
                let running = RUNNING.fetch_add(1, SeqCst) + 1;
                thread::sleep(Duration::from_millis(2));
                RUNNING.fetch_sub(1, SeqCst);
                running
            })
        };
        let jobs: Vec<_> = (0..60).map(job).collect();
        assert!(block_on(panicking.catch_unwind()).is_err());
        assert!(jobs.into_iter().map(block_on).all(|running| running <= 3));
    }
}
