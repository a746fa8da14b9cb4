//! What a store's threads share, and the ways in which it changes.
//!
//! Readers take no lock: they load the view. Lock order: `log`, `recorded`, `state`. The view is
//! replaced only under `state`, which is never held across I/O.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::batch::Record;
use super::config::STALL_RUNS;
use super::manifest::Logs;
use super::memtable::{Memtable, Memtables};
use super::output::TableFactory;
use super::stats::StoreStats;
use super::tree::{LiveTable, Run, Tree};
use super::view::View;
use crate::{Error, Result, wal};

pub(super) struct Engine {
    pub view: ArcSwap<View>,
    pub state: Mutex<State>,
    /// Announces each change of the state or the view.
    pub changed: Condvar,
    pub closing: AtomicBool,
    /// Tables that the manifest has dropped, and that readers may still hold.
    pub replaced: Mutex<Vec<Arc<LiveTable>>>,
    /// Orders the writes. An error if the store is read-only, or had no space to start a log.
    log: Result<Mutex<Log>>,
    /// What the manifest says of the logs. Its holder alone may change the tree.
    recorded: Mutex<Logs>,
    /// Spares each write a look at `State::failure`.
    failed: AtomicBool,
    memtables: Arc<Memtables>,
    /// Last, since it holds the directory's lock.
    pub factory: TableFactory,
}

#[derive(Default)]
pub(super) struct State {
    /// Why writes are refused.
    pub failure: Option<Error>,
    pub compacting: bool,
    pub full_compactions_requested: u64,
    pub full_compactions: u64,
    /// The figures that cannot be read off the view.
    pub totals: StoreStats,
}

/// The active memtable, and the log of its changes.
struct Log {
    number: u64,
    writer: Arc<wal::Writer>,
    memtable: Arc<Memtable>,
}

impl Engine {
    pub(super) fn new(
        factory: TableFactory,
        memtables: Arc<Memtables>,
        memtable: Arc<Memtable>,
        tree: Tree,
        logs: Logs,
        writer: Result<wal::Writer>,
    ) -> Self {
        let view = View { active: memtable.clone(), frozen: None, tree: Arc::new(tree) };
        let log =
            |writer| Mutex::new(Log { number: logs.first, writer: Arc::new(writer), memtable });
        let failure = writer.as_ref().err().map(|error| error.repeated(""));
        Self {
            view: ArcSwap::from_pointee(view),
            failed: AtomicBool::new(failure.is_some()),
            state: Mutex::new(State { failure, ..State::default() }),
            changed: Condvar::new(),
            closing: AtomicBool::new(false),
            replaced: Mutex::default(),
            log: writer.map(log),
            recorded: Mutex::new(logs),
            memtables,
            factory,
        }
    }

    /// Readers see the changes only once the log has them.
    pub(super) fn write(&self, record: Record<'_>) -> Result<()> {
        let room = Memtable::room_for(record);
        let mut log = self.lock_log()?;
        if room > log.memtable.room() {
            self.rotate(&mut log, room)?;
        }
        let position = self.fail_on_error(log.writer.append(&[record.bytes()]))?;
        log.memtable.insert(record);
        let (writer, memtable, end) =
            (log.writer.clone(), log.memtable.clone(), log.memtable.end());
        drop(log);
        self.fail_on_error(writer.commit(position, self.factory.config.sync))?;
        memtable.publish(end);
        Ok(())
    }

    pub(super) fn sync(&self) -> Result<()> {
        let writer = self.lock_log()?.writer.clone();
        self.fail_on_error(writer.sync())
    }

    pub(super) fn flush(&self) -> Result<()> {
        let flushes = self.freeze(&mut *self.lock_log()?)?;
        self.wait_until(|state| state.totals.flushes >= flushes).map(drop)
    }

    /// Puts runs, the oldest first, above all that has been written. Writers wait while `make`
    /// sees that state and returns them.
    pub(super) fn put_on_top(&self, make: impl FnOnce(&View) -> Result<[Run; 2]>) -> Result<()> {
        let mut log = self.lock_log()?;
        self.freeze(&mut log)?;
        self.wait_for_room()?;
        let memtable = self.memtables.make(0)?;
        let runs = make(&self.view.load_full())?;
        self.install(|tree| runs.into_iter().for_each(|run| tree.push(run)))?;
        // Whoever has a view without the runs must not see the writes that follow them.
        self.renew_memtable(&mut log, memtable);
        Ok(())
    }

    /// Changes the tree, first in the manifest and then for readers.
    pub(super) fn install(&self, change: impl FnOnce(&mut Tree)) -> Result<()> {
        let logs = self.recorded.lock();
        let tree = self.record(change, *logs)?;
        self.change_view(|view, _| view.tree = tree);
        Ok(())
    }

    /// Replaces the frozen memtable and its log by `run`.
    pub(super) fn install_flush(&self, run: Run) -> Result<()> {
        let (mut logs, bytes) = (self.recorded.lock(), run.bytes());
        let retired = self.factory.directory.log_path(logs.first);
        *logs = Logs { first: logs.first + 1, started: 1 };
        let tree = self.record(|tree| tree.push(run), *logs)?;
        self.factory.directory.remove(&retired);
        self.change_view(|view, state| {
            (view.tree, view.frozen) = (tree, None);
            state.totals.flushes += 1;
            state.totals.flushed_bytes += bytes;
        });
        Ok(())
    }

    /// Back-pressure: waits until there is no frozen memtable, and level 0 can take another run.
    pub(super) fn wait_for_room(&self) -> Result<()> {
        let has_room = || {
            let view = self.view.load();
            view.frozen.is_none() && view.tree.level0.len() < STALL_RUNS
        };
        if !has_room() {
            let start = Instant::now();
            self.wait_until(|_| has_room())?.totals.stalled += start.elapsed();
        }
        Ok(())
    }

    /// Fails as soon as the store does.
    pub(super) fn wait_until(
        &self,
        done: impl Fn(&State) -> bool,
    ) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        loop {
            if let Some(failure) = &state.failure {
                return Err(failure.repeated("; the store takes no writes until it is reopened"));
            }
            if done(&state) {
                return Ok(state);
            }
            self.changed.wait(&mut state);
        }
    }

    /// Passes on the result of a step after whose failure the files are in doubt, and then refuses all
    /// further writes.
    pub(super) fn fail_on_error<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            // Both change under the lock, so whoever has heard of the failure is refused from then on.
            let mut state = self.state.lock();
            state.failure.get_or_insert_with(|| {
                tracing::error!(%error, "the store takes no more writes");
                error.repeated("")
            });
            self.failed.store(true, Relaxed);
            self.changed.notify_all();
        })
    }

    /// Has the background threads return, once a frozen memtable is flushed.
    pub(super) fn stop(&self) {
        let _state = self.state.lock();
        self.closing.store(true, Relaxed);
        self.changed.notify_all();
    }

    pub(super) fn close_log(&self) -> Result<()> {
        if self.log.is_err() {
            return Ok(());
        }
        let log = self.lock_log()?;
        if log.memtable.is_empty() { Ok(()) } else { log.writer.close() }
    }

    pub(super) fn stats(&self) -> StoreStats {
        let state = self.state.lock();
        let view = self.view.load();
        let level0 = view.tree.level0.iter().map(|run| run.len()).sum();
        StoreStats {
            table_bytes: view.tree.runs().map(|run| run.bytes()).sum(),
            tables: [level0]
                .into_iter()
                .chain(view.tree.levels.iter().map(|run| run.len()))
                .collect(),
            runs: view.tree.runs().count(),
            memtable_bytes: view.frozen.iter().chain([&view.active]).map(|it| it.bytes()).sum(),
            read_only: state.failure.is_some(),
            ..state.totals.clone()
        }
    }

    fn lock_log(&self) -> Result<MutexGuard<'_, Log>> {
        let log = self.log.as_ref().map(Mutex::lock);
        self.check_unfailed()?;
        log.map_err(|error| error.repeated(""))
    }

    pub(super) fn check_unfailed(&self) -> Result<()> {
        if self.failed.load(Relaxed) { self.wait_until(|_| true).map(drop) } else { Ok(()) }
    }

    /// Sends the active memtable to be flushed, and returns the count of flushes that includes it.
    fn freeze(&self, log: &mut Log) -> Result<u64> {
        if !log.memtable.is_empty() {
            self.rotate(log, 0)?;
        }
        let state = self.state.lock();
        Ok(state.totals.flushes + u64::from(self.view.load().frozen.is_some()))
    }

    /// Starts a memtable that has `room`, with a log of its own.
    fn rotate(&self, log: &mut Log, room: usize) -> Result<()> {
        if log.memtable.is_empty() {
            self.renew_memtable(log, self.memtables.make(room)?);
            return Ok(());
        }
        // Only the newest log may have a torn tail, or a power cut could leave a hole in history.
        self.fail_on_error(log.writer.sync())?;
        log.memtable.publish(log.memtable.end());
        self.wait_for_room()?;

        let (memtable, number) = (self.memtables.make(room)?, log.number + 1);
        let directory = &self.factory.directory;
        let writer = self
            .fail_on_error(wal::Writer::create(&*directory.volume, &directory.log_path(number)))?;
        let mut logs = self.recorded.lock();
        logs.started = 2;
        self.record(|_| (), *logs)?;
        let full = std::mem::replace(log, Log { number, writer: Arc::new(writer), memtable });
        self.change_view(|view, _| {
            (view.active, view.frozen) = (log.memtable.clone(), Some(full.memtable))
        });
        Ok(())
    }

    /// Replaces the active memtable, which is empty.
    fn renew_memtable(&self, log: &mut Log, memtable: Arc<Memtable>) {
        log.memtable = memtable;
        self.change_view(|view, _| view.active = log.memtable.clone());
    }

    fn record(&self, change: impl FnOnce(&mut Tree), logs: Logs) -> Result<Arc<Tree>> {
        // After a failure the view may lag behind the manifest, and must not overwrite it.
        self.check_unfailed()?;
        let mut tree = Tree::clone(&self.view.load().tree);
        change(&mut tree);
        self.fail_on_error(self.factory.directory.record(&tree, logs))?;
        Ok(Arc::new(tree))
    }

    fn change_view(&self, change: impl FnOnce(&mut View, &mut State)) {
        let mut state = self.state.lock();
        let mut view = View::clone(&self.view.load());
        change(&mut view, &mut state);
        self.view.store(Arc::new(view));
        self.changed.notify_all();
    }
}
