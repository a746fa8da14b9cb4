//! What every way of running a log offers.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures_channel::oneshot;

use super::clock::Clock;
use super::io::Io;
use crate::Result;
use crate::cache::nvm::log::{Log, Request, Ticket};

pub(super) const STOPPED: &str = "the cache's threads have stopped after a panic";

/// Starts the logs of real devices.
pub(crate) trait Runtime {
    /// One for a cache that opens now.
    fn clock(&self) -> Clock;

    fn start(
        &self,
        log: Log,
        io: Arc<Io>,
        wall_clock: fn() -> SystemTime,
    ) -> Result<Arc<dyn Driver>>;
}

/// Runs one log.
pub(crate) trait Driver: Send + Sync {
    /// An offer has asked for it. It must be quick, as the caller holds a lock.
    fn wake(&self);

    /// Does what is due, if the driver has no threads to do it.
    fn catch_up(&self) {}

    fn submit(&self, request: &Request) -> Ticket;

    fn wait(&self, ticket: Ticket) -> Result<()>;

    fn call(&self, request: &Request) -> Result<()> {
        self.wait(self.submit(request))
    }

    /// As [`Driver::call`], for a task: it returns at once, and the driver sends the reply. If it stops
    /// first, it drops the sender.
    fn call_async(&self, request: &Request, reply: oneshot::Sender<Result<()>>) {
        drop(reply.send(self.call(request)));
    }

    /// Waits until the write buffer is half empty, unless the log is out of budget. Without a
    /// deadline, it waits neither for a slow device nor for recovery.
    fn wait_for_room(&self, _deadline: Option<Instant>) {}

    /// The same without a deadline, but it does wait for a slow device, unless that seems stuck.
    fn wait_for_room_patiently(&self) {
        self.wait_for_room(None);
    }

    fn wait_for_recovery(&self, _deadline: Instant) {}

    /// Waits for a last ticket, and lets go of the device.
    fn stop(&self, last: Option<Ticket>, deadline: Instant) -> Result<()>;
}
