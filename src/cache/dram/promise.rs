//! A value that one party provides and others wait for.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use parking_lot::Mutex;

/// Waiters are [`Waker`]s, so that a thread and a future can wait for the same value.
pub(crate) struct Promise<T>(Arc<Mutex<State<T>>>);

enum State<T> {
    Open(Vec<Waker>),
    Kept(T),
}

impl<T: Clone> Promise<T> {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(State::Open(Vec::new()))))
    }

    pub(crate) fn keep(&self, value: T) {
        let before = std::mem::replace(&mut *self.0.lock(), State::Kept(value));
        if let State::Open(waiters) = before {
            waiters.into_iter().for_each(Waker::wake);
        }
    }

    fn check(&self, waker: &Waker) -> Poll<T> {
        match &mut *self.0.lock() {
            State::Kept(value) => Poll::Ready(value.clone()),
            State::Open(waiters) => {
                if !waiters.iter().any(|known| known.will_wake(waker)) {
                    waiters.push(waker.clone());
                }
                Poll::Pending
            }
        }
    }

    /// Blocks this thread until the value is there.
    pub(crate) fn wait(&self) -> T {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match self.check(&waker) {
                Poll::Ready(value) => return value,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl<T: Clone> Future for Promise<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        self.check(context.waker())
    }
}

impl<T> Clone for Promise<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
