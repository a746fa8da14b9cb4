//! How callers and the flusher's thread wait for each other, the shortage that holds the flusher up,
//! and the failure that ends all writing.

use std::sync::OnceLock;

use crossbeam_utils::sync::Unparker;
use nix::libc::{EMFILE, ENFILE, ENOMEM};
use parking_lot::{Condvar, Mutex};

use super::reserve::is_disk_full;
use crate::{Error, Result};

pub(super) struct Control {
    flusher: Unparker,
    requests: Mutex<Requests>,
    /// Announces each step of the flusher's.
    progress: Condvar,
    /// Why the flusher cannot go on for now. Nobody waits for it meanwhile.
    stall: Mutex<Option<Error>>,
    failure: OnceLock<Error>,
}

/// What callers have asked of the flusher.
#[derive(Clone, Copy, Default)]
pub(super) struct Requests {
    /// A checkpoint is due while these two differ.
    pub checkpoints: u64,
    pub completed: u64,
    pub evacuate_nvm: bool,
    pub close: bool,
}

/// Whether the cause is a lack of disk, descriptors or memory, which may pass.
pub(super) fn is_shortage(error: &Error) -> bool {
    error.io_error().is_some_and(|cause| {
        is_disk_full(cause) || matches!(cause.raw_os_error(), Some(EMFILE | ENFILE | ENOMEM))
    })
}

impl Control {
    pub(super) fn new(flusher: Unparker) -> Self {
        Self {
            flusher,
            requests: Mutex::default(),
            progress: Condvar::new(),
            stall: Mutex::new(None),
            failure: OnceLock::new(),
        }
    }

    #[inline]
    pub(super) fn wake_flusher(&self) {
        self.flusher.unpark();
    }

    pub(super) fn requests(&self) -> Requests {
        *self.requests.lock()
    }

    pub(super) fn request(&self, change: impl FnOnce(&mut Requests)) {
        change(&mut self.requests.lock());
        self.wake_flusher();
    }

    /// Waits for a checkpoint that starts after this call.
    pub(super) fn checkpoint(&self) -> Result<()> {
        let mut requests = self.requests.lock();
        requests.checkpoints += 1;
        let ticket = requests.checkpoints;
        self.wake_flusher();
        while requests.completed < ticket {
            self.check().and_then(|()| self.check_stall())?;
            self.progress.wait(&mut requests);
        }
        Ok(())
    }

    /// Waits for the flusher to make `is_ready` true. Fails if it is stalled, or writes are refused.
    #[inline]
    pub(super) fn wait_until(&self, is_ready: impl Fn() -> bool) -> Result<()> {
        if !is_ready() {
            self.wake_flusher();
            let mut requests = self.requests.lock();
            while !self.has_failed() && !is_ready() {
                self.check_stall()?;
                self.progress.wait(&mut requests);
            }
        }
        self.check()
    }

    /// Has those who wait look again. The first `checkpoints` are done.
    pub(super) fn announce(&self, checkpoints: u64) {
        let mut requests = self.requests.lock();
        requests.completed = requests.completed.max(checkpoints);
        self.progress.notify_all();
    }

    /// Passes on a result whose failure ends all writing.
    pub(super) fn stop_writes_on_error<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            if self.failure.set(error.repeated("")).is_ok() {
                tracing::error!(%error, "writes are refused until the records are reopened");
                // The caller may hold the log, so it cannot take `requests`. The flusher tells the rest.
                self.wake_flusher();
            }
        })
    }

    /// For the flusher: it is held up by `cause`, or with `None` no longer.
    pub(super) fn set_stall(&self, cause: Option<Error>) {
        *self.stall.lock() = cause;
        self.announce(0);
    }

    pub(super) fn check_stall(&self) -> Result<()> {
        let refusal = |error: &Error| error.repeated("; writes resume when that has passed");
        self.stall.lock().as_ref().map(refusal).map_or(Ok(()), Err)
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
