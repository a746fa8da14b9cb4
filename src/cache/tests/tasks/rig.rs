//! Executors and media to run the tests of tasks on, and a way to drop a future half-way.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::Poll;
use std::time::Duration;
use std::{panic, thread};

use futures_lite::future::block_on;
use tempfile::TempDir;

use crate::cache::tests::{MIB, PATH, disk_dir, wait_for_recovery};
use crate::device::faulty::FaultyVolume;
use crate::{Admission, Cache, IoMode};

pub(super) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Executor {
    /// On one thread.
    Tokio,
    /// smol's, whose tasks move between three threads.
    Smol,
}

impl Executor {
    pub(super) const ALL: [Self; 2] = [Self::Tokio, Self::Smol];

    /// Runs the tasks to their ends, and fails if one panics or hangs.
    pub(super) fn run(self, tasks: Vec<Task>) {
        let (running, end) = mpsc::channel::<()>();
        let runner = thread::spawn(move || {
            let _running = running;
            match self {
                Self::Tokio => on_tokio(tasks),
                Self::Smol => on_smol(tasks),
            }
        });
        let end = end.recv_timeout(Duration::from_secs(300));
        assert_eq!(end, Err(RecvTimeoutError::Disconnected), "a task hangs on {self:?}");
        runner.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
    }

    pub(super) fn run_one(self, task: impl Future<Output = ()> + Send + 'static) {
        self.run(vec![Box::pin(task)]);
    }
}

fn on_tokio(tasks: Vec<Task>) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async { tokio::task::JoinSet::from_iter(tasks).join_all().await });
}

fn on_smol(tasks: Vec<Task>) {
    let executor = async_executor::Executor::new();
    let tasks: Vec<_> = tasks.into_iter().map(|task| executor.spawn(task)).collect();
    thread::scope(|scope| {
        let _running = [(); 2].map(|()| {
            let (running, end) = futures_channel::oneshot::channel::<()>();
            scope.spawn(|| block_on(executor.run(end)));
            running
        });
        tasks.into_iter().for_each(|task| block_on(executor.run(task)));
    });
}

pub(super) enum Medium {
    Faulty(FaultyVolume),
    File(TempDir, IoMode),
}

impl Medium {
    /// The faulty twin, a file that the ring reads, and one that the pool reads.
    pub(super) fn all(seed: u64) -> [Self; 3] {
        let file = |mode| Self::File(disk_dir(), mode);
        [Self::Faulty(FaultyVolume::new(seed)), file(IoMode::Uring), file(IoMode::Sync)]
    }

    /// A cache in which a value of over 512 KiB is large.
    pub(super) fn open(&self, dram_bytes: u64) -> Cache {
        let builder = Cache::builder().dram(dram_bytes).write_buffer(MIB).admission(Admission::All);
        let cache = match self {
            Self::Faulty(volume) => builder.nvm(PATH, 16 * MIB).open_on(volume),
            Self::File(dir, mode) => builder.nvm(dir.path().join(PATH), 16 * MIB).io(*mode).open(),
        };
        cache.inspect(wait_for_recovery).unwrap()
    }

    /// For a cache whose tasks have read its device.
    pub(super) fn assert_route_is_reported(&self, cache: &Cache) {
        let stats = cache.stats();
        let has_ring = matches!(self, Self::File(..)) && stats.nvm.unwrap().io == IoMode::Uring;
        let names_pool = stats.fallbacks.iter().any(|line| line.contains("threads read for them"));
        assert_eq!(names_pool, !has_ring, "{:?}", stats.fallbacks);
    }
}

/// Drops the future at its `step`th chance, unless it has ended. It has two at each await point: as it
/// begins to wait, and once it has been woken. It is polled once at least.
pub(super) async fn cut_at<F: Future>(step: usize, future: F) -> Option<F::Output> {
    let (mut future, mut polls) = (pin!(future), 0);
    poll_fn(|context| {
        if 2 * polls > step {
            return Poll::Ready(None);
        }
        polls += 1;
        match future.as_mut().poll(context) {
            Poll::Pending if 2 * polls - 2 == step => Poll::Ready(None),
            poll => poll.map(Some),
        }
    })
    .await
}
