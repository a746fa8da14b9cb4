//! Reads for async callers, on any executor.

use std::io;
use std::ops::Deref;
use std::sync::Arc;

use futures_channel::oneshot;

use super::job::{Filled, ReadJob};
use super::pool::Pool;
use super::range::AlignedRead;
use super::{AlignedBuf, Device, TaskRoute, os};

/// The threads that serve tasks where io_uring does not.
const POOL_THREADS: usize = 16;
static POOL: Pool = Pool::new(POOL_THREADS);

/// A read that has begun. Dropping it is safe at any time.
pub(crate) struct PendingRead {
    range: AlignedRead,
    reply: oneshot::Receiver<Filled>,
    /// Why it has gone to the pool, if it has.
    detour: Option<String>,
}

/// The bytes that were asked for.
pub(crate) struct ReadBytes {
    buffer: AlignedBuf,
    range: std::ops::Range<usize>,
}

/// Begins to read `len` bytes from `offset`. Start several before awaiting any to have them in flight
/// together. The caller bounds `len`, for that much memory is taken.
pub(crate) fn start_read(device: &Arc<dyn Device>, offset: u64, len: usize) -> PendingRead {
    let range = AlignedRead::covering(offset, len, device.alignment());
    let (sender, reply) = oneshot::channel();
    let buffer = AlignedBuf::zeroed(range.len);
    let job = ReadJob { device: Arc::clone(device), buffer, offset: range.offset, reply: sender };
    let detour = match device.task_route() {
        TaskRoute::Inline => {
            job.run();
            None
        }
        TaskRoute::Ring(_) => os::submit(job, run_on_pool).err().map(|(job, cause)| {
            run_on_pool(job);
            cause.to_string()
        }),
        TaskRoute::Pool => {
            run_on_pool(job);
            Some("the device is not read that way".to_owned())
        }
    };
    PendingRead { range, reply, detour }
}

fn run_on_pool(job: ReadJob) {
    POOL.spawn(|| job.run());
}

impl PendingRead {
    /// A line for the fallbacks, if the read has not gone to io_uring.
    pub(crate) fn fallback(&self) -> Option<String> {
        let line = |why| {
            format!("no io_uring for tasks ({why}): up to {POOL_THREADS} threads read for them")
        };
        self.detour.as_ref().map(line)
    }

    /// A range that passes the end of the device is [`io::ErrorKind::UnexpectedEof`].
    pub(crate) async fn finish(self) -> io::Result<ReadBytes> {
        let (buffer, filled) = self.reply.await.map_err(io::Error::other)??;
        self.range.wanted(&buffer[..filled])?;
        Ok(ReadBytes { buffer, range: self.range.skip..self.range.skip + self.range.take })
    }
}

impl Deref for ReadBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}
