//! Tells whether the future that leads a load is still being polled.
//!
//! Its owner may keep it unpolled and wait for one of its followers, as the consumer of a buffered
//! stream does. So a follower that has waited for long wakes it, and sees whether it is polled.

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A future that has been woken, and is not polled within this time, has stalled.
const STALL_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(crate) struct Pulse(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    waker: Option<Waker>,
    /// Set from a probe until the next poll.
    probed_at: Option<Instant>,
}

impl Pulse {
    /// The future has been polled. If it is pending, it gives its waker.
    pub(crate) fn beat(&self, waker: Option<Waker>) {
        // The old waker may own a task, so it is dropped after the lock.
        let _old = std::mem::replace(&mut *self.0.lock(), State { waker, probed_at: None });
    }

    pub(super) fn probe(&self) {
        let mut state = self.0.lock();
        state.probed_at.get_or_insert_with(Instant::now);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn has_stalled(&self) -> bool {
        self.0.lock().probed_at.is_some_and(|time| time.elapsed() >= STALL_TIME)
    }
}
