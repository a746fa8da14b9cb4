//! The ways to reach a device.

use std::time::Duration;

use crate::choice::choice;
use crate::{Error, Result};

choice! {
    /// How NVM is read and written. What is stored can be read in any mode.
    ///
    /// A mode that the kernel or the device cannot serve falls back to the nearest one that works,
    /// and says why in [`CacheStats::fallbacks`](crate::CacheStats::fallbacks).
    #[derive(Default)]
    pub enum IoMode ("I/O mode") {
        /// `pread` and `pwrite` alone, also for batches.
        Sync = "sync",
        /// `pread` for one block, and the thread's io_uring for a batch.
        #[default]
        Uring = "uring",
        /// As `Uring`, but with `preadv2` and `pwritev2` and their flag `RWF_HIPRI`, which polls
        /// before Linux 5.19.
        Hipri = "hipri",
        /// Every read goes to an io_uring, and the thread polls until it is done.
        Poll = "poll",
        /// As `Poll`, but the thread sleeps through the first part of each read.
        Hybrid = "hybrid",
        /// For byte-addressable NVM: a read is a copy from mapped memory, with no system call, and
        /// blocks are packed without regard to pages. A fault of the medium raises `SIGBUS`.
        Mmap = "mmap",
    }
}

/// How long [`IoMode::Hybrid`] sleeps before it polls.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sleep {
    Fixed(Duration),
    /// Of the mean latency.
    Share(f64),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IoOptions {
    pub(crate) mode: IoMode,
    /// `None` leaves it to the kernel where that can, and otherwise sleeps half the mean latency.
    pub(crate) sleep: Option<Sleep>,
}

impl IoOptions {
    pub(crate) fn check(&self) -> Result<()> {
        let problem = match self.sleep {
            Some(_) if self.mode != IoMode::Hybrid => {
                format!("a sleep before polling needs the hybrid I/O mode, not {}", self.mode)
            }
            Some(Sleep::Share(share)) if !(0.0..=1.0).contains(&share) => {
                format!("the share of a read to sleep is from 0 to 1, not {share}")
            }
            Some(Sleep::Fixed(time)) if time > Duration::from_millis(10) => {
                format!("the sleep before polling is 10 ms at most, not {time:?}")
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(problem))
    }
}

impl From<IoMode> for IoOptions {
    fn from(mode: IoMode) -> Self {
        Self { mode, sleep: None }
    }
}
