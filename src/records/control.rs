//! How callers and the keeper's thread wait for each other, and the failure that ends all writing.

use std::sync::OnceLock;

use crossbeam_utils::sync::Unparker;
use parking_lot::{Condvar, Mutex};

use crate::{Error, Result};

pub(super) struct Control {
    keeper: Unparker,
    wishes: Mutex<Wishes>,
    /// Announces each step of the keeper's.
    progress: Condvar,
    failure: OnceLock<Error>,
}

/// What callers have asked of the keeper.
#[derive(Clone, Copy, Default)]
pub(super) struct Wishes {
    /// A checkpoint is due while these two differ.
    pub checkpoints: u64,
    pub granted: u64,
    pub evacuate_nvm: bool,
    pub close: bool,
}

impl Control {
    pub(super) fn new(keeper: Unparker) -> Self {
        Self {
            keeper,
            wishes: Mutex::default(),
            progress: Condvar::new(),
            failure: OnceLock::new(),
        }
    }

    #[inline]
    pub(super) fn wake_keeper(&self) {
        self.keeper.unpark();
    }

    pub(super) fn wishes(&self) -> Wishes {
        *self.wishes.lock()
    }

    pub(super) fn wish(&self, change: impl FnOnce(&mut Wishes)) {
        change(&mut self.wishes.lock());
        self.wake_keeper();
    }

    /// Waits for a checkpoint that starts after this call.
    pub(super) fn checkpoint(&self) -> Result<()> {
        let mut wishes = self.wishes.lock();
        wishes.checkpoints += 1;
        let ticket = wishes.checkpoints;
        self.wake_keeper();
        while wishes.granted < ticket {
            self.check()?;
            self.progress.wait(&mut wishes);
        }
        Ok(())
    }

    /// Waits for the keeper to make `is_ready` true. Fails if writes are refused.
    #[inline]
    pub(super) fn wait_until(&self, is_ready: impl Fn() -> bool) -> Result<()> {
        if !is_ready() {
            self.wake_keeper();
            let mut wishes = self.wishes.lock();
            self.progress.wait_while(&mut wishes, |_| !self.has_failed() && !is_ready());
        }
        self.check()
    }

    /// Has those who wait look again. The first `checkpoints` are done.
    pub(super) fn announce(&self, checkpoints: u64) {
        let mut wishes = self.wishes.lock();
        wishes.granted = wishes.granted.max(checkpoints);
        self.progress.notify_all();
    }

    /// Passes on a result whose failure ends all writing.
    pub(super) fn vital<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            if self.failure.set(error.repeated("")).is_ok() {
                tracing::error!(%error, "writes are refused until the records are reopened");
                // The caller may hold the log, so it cannot take `wishes`. The keeper tells the rest.
                self.wake_keeper();
            }
        })
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    #[inline]
    pub(super) fn check(&self) -> Result<()> {
        let refusal = |error: &Error| error.repeated("; writes are refused until reopening");
        self.failure.get().map(refusal).map_or(Ok(()), Err)
    }
}
