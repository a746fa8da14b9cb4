//! Runs a log on a few threads of its own. Each takes an action, carries it out without the log's
//! lock, and hands in the outcome. While there is nothing to do, they all sleep.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use futures_channel::oneshot;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::clock::Clock;
use super::io::Io;
use super::perform::perform;
use super::runtime::{Driver, Runtime, STOPPED};
use crate::cache::nvm::log::{Log, Request, Ticket};
use crate::{Error, ErrorKind, Result};

/// Three writes of blocks, and a sync or a footer beside them.
const WORKERS: usize = 4;
/// The log counts as stalled when someone has waited for room this long, and no action has ended.
const STALL_TIME: Duration = Duration::from_millis(20);
/// After this long it counts as stuck, and not even a background thread waits for it.
const STUCK_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Threads;

impl Runtime for Threads {
    fn clock(&self) -> Clock {
        Clock::Real(Instant::now())
    }

    fn start(
        &self,
        log: Log,
        io: Arc<Io>,
        wall_clock: fn() -> SystemTime,
    ) -> Result<Arc<dyn Driver>> {
        let state = State {
            log,
            is_stopped: false,
            is_stalled: false,
            is_stuck: false,
            deadline: None,
            tasks: HashMap::new(),
        };
        let (changed, doorbell) = (Condvar::new(), Doorbell::default());
        let pool = Arc::new(Pool { state: Mutex::new(state), changed, doorbell, io, wall_clock });
        let (running, exits) = mpsc::channel();
        let handle = Handle { pool: Arc::clone(&pool), exits: Mutex::new(Some(exits)) };
        for _ in 0..WORKERS {
            let (worker, running) = (Worker(Arc::clone(&pool)), running.clone());
            let spawned = thread::Builder::new().name("nvtier-writer".into()).spawn(move || {
                worker.run();
                drop::<mpsc::Sender<()>>(running);
            });
            // The worker that was not started has stopped the others by being dropped.
            spawned.map_err(|cause| pool.io.error("start its threads", cause))?;
        }
        Ok(Arc::new(handle))
    }
}

/// The same threads with a clock that stands still, so that no timer fires however slow a test is.
#[cfg(test)]
pub(crate) struct Timeless;

#[cfg(test)]
impl Runtime for Timeless {
    fn clock(&self) -> Clock {
        Clock::manual()
    }

    fn start(&self, log: Log, io: Arc<Io>, wall: fn() -> SystemTime) -> Result<Arc<dyn Driver>> {
        Threads.start(log, io, wall)
    }
}

struct Handle {
    pool: Arc<Pool>,
    /// Disconnects once the workers have let go of the pool.
    exits: Mutex<Option<Receiver<()>>>,
}

struct Pool {
    state: Mutex<State>,
    /// For callers: the log has moved on.
    changed: Condvar,
    /// For workers. Readers ring it, so it does not go by the log's lock.
    doorbell: Doorbell,
    io: Arc<Io>,
    wall_clock: fn() -> SystemTime,
}

struct State {
    log: Log,
    is_stopped: bool,
    /// Someone has waited for room in vain, and no action has ended since.
    is_stalled: bool,
    /// The same, for a wait of `STUCK_TIME`.
    is_stuck: bool,
    /// The log's, as the workers know it.
    deadline: Option<Duration>,
    /// Those that wait for a reply.
    tasks: HashMap<Ticket, oneshot::Sender<Result<()>>>,
}

/// Sends the tasks their replies, without the lock, as waking one runs its executor's code.
fn answer_tasks(state: &mut MutexGuard<'_, State>) {
    let State { log, tasks, .. } = &mut **state;
    if !tasks.is_empty() && log.has_replies() {
        let replies = log.poll_replies(|ticket| tasks.contains_key(&ticket));
        let with_task = |(ticket, reply)| Some((tasks.remove(&ticket)?, reply));
        let replies: Vec<_> = replies.into_iter().filter_map(with_task).collect();
        MutexGuard::unlocked(state, || replies.into_iter().for_each(|(to, it)| drop(to.send(it))));
    }
}

#[derive(Default)]
struct Doorbell {
    rings: Mutex<u64>,
    rung: Condvar,
}

impl Doorbell {
    fn rings(&self) -> u64 {
        *self.rings.lock()
    }

    fn ring(&self) {
        *self.rings.lock() += 1;
        self.rung.notify_one();
    }

    /// Sleeps unless it has rung since it had `rings`.
    fn wait(&self, rings: u64, timeout: Option<Duration>) {
        let mut current = self.rings.lock();
        match timeout {
            _ if *current != rings => {}
            Some(timeout) => drop(self.rung.wait_for(&mut current, timeout)),
            None => self.rung.wait(&mut current),
        }
    }
}

/// However it ends, the log stops, so that nobody waits for an action that it had taken.
struct Worker(Arc<Pool>);

impl Worker {
    fn run(self) {
        let (pool, mut event) = (&*self.0, None);
        loop {
            let rings = pool.doorbell.rings();
            let mut state = pool.state.lock();
            if state.is_stopped {
                return;
            }
            let now = pool.io.clock.now();
            if let Some(event) = event.take() {
                state.log.handle(event, now);
                (state.is_stalled, state.is_stuck) = (false, false);
            }
            state.log.set_wall_clock((pool.wall_clock)(), now);
            state.log.advance(now);
            let (action, deadline) = (state.log.poll_action(), state.log.deadline());
            if action.is_none() {
                state.deadline = deadline;
            }
            pool.delegate(&mut state);
            answer_tasks(&mut state);
            drop(state);
            pool.changed.notify_all();
            match action {
                Some(action) => event = Some(perform(&pool.io, action)),
                None => pool.doorbell.wait(rings, deadline.map(|it| it.saturating_sub(now))),
            }
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Pool {
    /// Wakes a worker if there is work, or an earlier deadline than any knows of.
    fn delegate(&self, state: &mut State) {
        let deadline = state.log.deadline();
        let is_earlier = deadline.is_some_and(|new| state.deadline.is_none_or(|old| new < old));
        if is_earlier || state.log.has_actions() {
            state.deadline = deadline;
            self.doorbell.ring();
        }
    }

    fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopped = true;
        let _tasks = std::mem::take(&mut state.tasks);
        drop(state);
        self.changed.notify_all();
        self.doorbell.ring();
        self.doorbell.rung.notify_all();
    }

    /// `None` if the deadline passes first.
    fn wait(
        &self,
        mut state: MutexGuard<'_, State>,
        ticket: Ticket,
        deadline: Option<Instant>,
    ) -> Option<Result<()>> {
        let mut is_advance_due = true;
        loop {
            if state.is_stopped {
                return Some(Err(self.error(STOPPED)));
            }
            if std::mem::take(&mut is_advance_due) {
                state.log.advance(self.io.clock.now());
                answer_tasks(&mut state);
            }
            let reply = state.log.poll_reply(ticket);
            let is_free = reply.is_none() && deadline.is_none();
            let action = is_free.then(|| state.log.poll_journal_write()).flatten();
            self.delegate(&mut state);
            if state.log.has_replies() {
                self.changed.notify_all();
            }
            if reply.is_some() {
                return reply;
            } else if let Some(action) = action {
                let event = MutexGuard::unlocked(&mut state, || perform(&self.io, action));
                state.log.handle(event, self.io.clock.now());
                is_advance_due = true;
            } else if let Some(deadline) = deadline {
                if self.changed.wait_until(&mut state, deadline).timed_out() {
                    return None;
                }
            } else {
                self.changed.wait(&mut state);
            }
        }
    }

    fn error(&self, message: &str) -> Error {
        Error::new(ErrorKind::Io, message).in_file(self.io.device.path())
    }
}

impl Driver for Handle {
    fn wake(&self) {
        self.pool.doorbell.ring();
    }

    fn submit(&self, request: &Request) -> Ticket {
        let ticket = self.pool.state.lock().log.submit(request);
        self.wake();
        ticket
    }

    fn wait(&self, ticket: Ticket) -> Result<()> {
        self.pool.wait(self.pool.state.lock(), ticket, None).unwrap_or(Ok(()))
    }

    fn call(&self, request: &Request) -> Result<()> {
        let mut state = self.pool.state.lock();
        let ticket = state.log.submit(request);
        self.pool.wait(state, ticket, None).unwrap_or(Ok(()))
    }

    fn call_async(&self, request: &Request, reply: oneshot::Sender<Result<()>>) {
        let mut state = self.pool.state.lock();
        if !state.is_stopped {
            let ticket = state.log.submit(request);
            state.tasks.insert(ticket, reply);
            state.log.advance(self.pool.io.clock.now());
            self.pool.delegate(&mut state);
            answer_tasks(&mut state);
            drop(state);
            self.pool.changed.notify_all();
        }
    }

    fn wait_for_room(&self, deadline: Option<Instant>) {
        let Pool { state, changed, io, .. } = &*self.pool;
        let is_worth_waiting = |state: &State| match deadline {
            Some(deadline) => {
                Instant::now() < deadline && (!state.is_stalled || state.log.is_busy())
            }
            None => !state.is_stalled && io.shared.is_recovered(),
        };
        if !io.shared.has_spare_room() {
            let mut state = state.lock();
            while !io.shared.has_spare_room() && is_worth_waiting(&state) {
                state.is_stalled = changed.wait_for(&mut state, STALL_TIME).timed_out();
            }
        }
    }

    fn wait_for_room_patiently(&self) {
        let Pool { state, changed, io, .. } = &*self.pool;
        let is_behind = || !io.shared.has_spare_room() && io.shared.is_recovered();
        if is_behind() {
            let mut state = state.lock();
            while is_behind() && !state.is_stuck {
                state.is_stuck = changed.wait_for(&mut state, STUCK_TIME).timed_out();
            }
        }
    }

    fn wait_for_recovery(&self, deadline: Instant) {
        let Pool { state, changed, io, .. } = &*self.pool;
        let goes_on = |state: &mut State| !io.shared.is_recovered() && !state.is_stopped;
        changed.wait_while_until(&mut state.lock(), goes_on, deadline);
    }

    fn stop(&self, last: Option<Ticket>, deadline: Instant) -> Result<()> {
        let Some(exits) = self.exits.lock().take() else { return Ok(()) };
        let pool = &*self.pool;
        let reply =
            last.map_or(Some(Ok(())), |it| pool.wait(pool.state.lock(), it, Some(deadline)));
        pool.stop();
        let time = deadline.saturating_duration_since(Instant::now());
        match (reply, exits.recv_timeout(time)) {
            (Some(reply), Err(RecvTimeoutError::Disconnected)) => reply,
            _ => Err(pool.error("a write is stuck, and the device stays locked until it returns")),
        }
    }
}
