//! Runs logs on real devices without threads or a clock. A seed decides which action happens next,
//! and when its outcome reaches the log, so that every run can be repeated.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use parking_lot::Mutex;

use super::clock::Clock;
use super::io::Io;
use super::perform::perform;
use super::runtime::{Driver, Runtime};
use crate::Result;
use crate::cache::nvm::log::{Action, Event, Log, Request, Ticket};

/// The runtime for one opening of a cache.
pub(crate) struct Stepped {
    clock: Clock,
    rng: Mutex<Rng>,
    steppers: Mutex<Vec<Weak<Stepper>>>,
}

struct Stepper {
    io: Arc<Io>,
    state: Mutex<State>,
}

struct State {
    log: Log,
    rng: Rng,
    actions: Vec<Action>,
    events: Vec<Event>,
}

impl Stepped {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            clock: Clock::manual(),
            rng: Rng::with_seed(seed).into(),
            steppers: Mutex::default(),
        }
    }

    /// Lets each log take this many steps, or as many as it has.
    pub(crate) fn step(&self, count: usize) {
        for stepper in self.steppers.lock().iter().filter_map(Weak::upgrade) {
            let mut state = stepper.state.lock();
            (0..count).take_while(|_| stepper.step(&mut state)).for_each(drop);
        }
    }

    /// Runs the logs until they wait for the clock or for a caller.
    pub(crate) fn settle(&self) {
        self.step(usize::MAX);
    }

    pub(crate) fn pass(&self, time: Duration) {
        self.clock.set(self.clock.now() + time);
    }
}

impl Runtime for Stepped {
    fn clock(&self) -> Clock {
        self.clock.clone()
    }

    fn start(&self, log: Log, io: Arc<Io>, _: fn() -> SystemTime) -> Result<Arc<dyn Driver>> {
        let state =
            State { log, rng: self.rng.lock().fork(), actions: Vec::new(), events: Vec::new() };
        let stepper = Arc::new(Stepper { io, state: Mutex::new(state) });
        self.steppers.lock().push(Arc::downgrade(&stepper));
        Ok(stepper)
    }
}

impl Stepper {
    /// Carries out one action, or hands in one outcome. Returns false if there is neither.
    fn step(&self, state: &mut State) -> bool {
        let State { log, rng, actions, events } = state;
        log.advance(self.io.clock.now());
        actions.extend(std::iter::from_fn(|| log.poll_action()));
        let Some(choice) = rng.choice(0..actions.len() + events.len()) else { return false };
        match choice.checked_sub(actions.len()) {
            None => events.push(perform(&self.io, actions.swap_remove(choice))),
            Some(position) => log.handle(events.swap_remove(position), self.io.clock.now()),
        }
        true
    }
}

impl Driver for Stepper {
    fn wake(&self) {}

    fn submit(&self, request: &Request) -> Ticket {
        self.state.lock().log.submit(request)
    }

    fn wait(&self, ticket: Ticket) -> Result<()> {
        let mut state = self.state.lock();
        for _ in 0..1_000_000 {
            state.log.advance(self.io.clock.now());
            if let Some(reply) = state.log.poll_reply(ticket) {
                return reply;
            } else if !self.step(&mut state) {
                self.io.clock.set(state.log.deadline().expect("a caller would wait for ever"));
            }
        }
        panic!("the log keeps working, and does not answer")
    }

    fn wait_for_room(&self, _: Option<Instant>) {
        let mut state = self.state.lock();
        while !self.io.shared.has_spare_room() && self.step(&mut state) {}
    }

    fn stop(&self, last: Option<Ticket>, _: Instant) -> Result<()> {
        last.map_or(Ok(()), |ticket| self.wait(ticket))
    }
}
