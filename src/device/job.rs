//! One read that a task waits for. It owns all that the read touches, so the task may go away.

use std::io;
use std::sync::Arc;

use futures_channel::oneshot;

use super::{AlignedBuf, Device};

/// A buffer, and how much of it has been filled.
pub(super) type Filled = io::Result<(AlignedBuf, usize)>;

pub(crate) struct ReadJob {
    pub(super) device: Arc<dyn Device>,
    pub(super) buffer: AlignedBuf,
    pub(super) offset: u64,
    pub(super) reply: oneshot::Sender<Filled>,
}

impl ReadJob {
    /// Reads on this thread, unless nobody waits any more.
    pub(super) fn run(mut self) {
        if !self.reply.is_canceled() {
            let read = self.device.read_at(&mut self.buffer, self.offset);
            self.finish(read);
        }
    }

    pub(super) fn finish(self, read: io::Result<usize>) {
        // First, so that whoever has the reply can close the device and open it again.
        drop(self.device);
        drop(self.reply.send(read.map(|bytes| (self.buffer, bytes))));
    }
}
