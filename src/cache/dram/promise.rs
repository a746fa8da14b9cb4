//! A value that one party provides and others wait for.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use slab::Slab;

/// Each clone is a future of the value. A thread can block on one, so both can wait for the same.
pub(crate) struct Promise<T> {
    state: Arc<Mutex<State<T>>>,
    /// Where this clone's waker is, once it has been polled.
    slot: Option<usize>,
}

enum State<T> {
    Open(Slab<Waker>),
    Kept(T),
}

impl<T> Promise<T> {
    pub(crate) fn new() -> Self {
        Self { state: Arc::new(Mutex::new(State::Open(Slab::new()))), slot: None }
    }

    pub(crate) fn keep(&self, value: T) {
        let before = std::mem::replace(&mut *self.state.lock(), State::Kept(value));
        if let State::Open(waiters) = before {
            waiters.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

impl<T: Clone> Future for Promise<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Self { state, slot } = self.get_mut();
        match (&mut *state.lock(), *slot) {
            (State::Kept(value), _) => return Poll::Ready(value.clone()),
            (State::Open(waiters), Some(slot)) => waiters[slot].clone_from(context.waker()),
            (State::Open(waiters), None) => *slot = Some(waiters.insert(context.waker().clone())),
        }
        Poll::Pending
    }
}

impl<T> Clone for Promise<T> {
    fn clone(&self) -> Self {
        Self { state: Arc::clone(&self.state), slot: None }
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        let Some(slot) = self.slot else { return };
        // A waker may own a task, so it is dropped after the lock.
        let _waker = match &mut *self.state.lock() {
            State::Open(waiters) => waiters.try_remove(slot),
            State::Kept(_) => None,
        };
    }
}
