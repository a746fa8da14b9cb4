//! The system calls that serve an I/O mode, and the steps down when one of them is refused.
//!
//! ```text
//! hybrid: the kernel's -> sleep, then an IOPOLL ring -> sleep, then watch a plain ring -> pread
//! poll:                               an IOPOLL ring ->             watch a plain ring -> pread
//! uring:  a plain ring for batches -> pread
//! hipri:  preadv2 -> as uring
//! ```
//!
//! A step down is for good only if the kernel refuses that way of asking. When a thread is short of
//! descriptors or memory, its call alone goes to `pread`.
//!
//! The engine only tries. What it does not do in full is left to `pread` and `pwrite`, so that
//! those have the last word on errors, and on where a file ends.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;

use super::nap::Nap;
use super::ring::{self, Kind, Wait};
use super::{hipri, kernel};
use crate::device::{IoMode, IoOptions};

pub(crate) struct Engine {
    mode: IoMode,
    nap: Nap,
    /// Whether hybrid polling is the kernel's. It is taken to be, until the kernel refuses.
    kernel_sleeps: AtomicBool,
    /// The reasons for each step down. Once set, that path is not tried again.
    no_polling: OnceLock<String>,
    no_ring: OnceLock<String>,
    no_hipri: OnceLock<String>,
    /// Why a call first had to do without its ring. Later calls try again.
    shortage: OnceLock<String>,
}

impl Engine {
    /// An engine that has asked the kernel nothing yet.
    pub(crate) fn new(io: &IoOptions) -> Self {
        Self {
            mode: io.mode,
            nap: Nap::new(io.sleep),
            kernel_sleeps: false.into(),
            no_polling: OnceLock::new(),
            no_ring: OnceLock::new(),
            no_hipri: OnceLock::new(),
            shortage: OnceLock::new(),
        }
    }

    /// An engine for a file that may or may not use `O_DIRECT`, without the paths that cannot poll.
    /// A trial read is not enough for those: some kernels take them and wait for an interrupt.
    pub(crate) fn fitted(io: &IoOptions, file: &File, direct: bool) -> Self {
        let obstacle = match io.mode {
            IoMode::Sync | IoMode::Uring | IoMode::Mmap => None,
            IoMode::Hipri if hipri::kernel_ignores_it() => {
                Some("Linux ignores RWF_HIPRI since 5.19")
            }
            _ if !direct => Some("it needs O_DIRECT"),
            _ if !kernel::has_poll_queues(file) => Some("the device has no poll queues"),
            _ => None,
        };
        Self {
            kernel_sleeps: (io.mode == IoMode::Hybrid && io.sleep.is_none()).into(),
            no_polling: obstacle.map_or_else(OnceLock::new, |reason| reason.to_owned().into()),
            ..Self::new(io)
        }
    }

    /// The mode whose system calls are in use.
    pub(crate) fn mode(&self) -> IoMode {
        match self.mode {
            IoMode::Hipri if self.no_hipri.get().is_none() => IoMode::Hipri,
            _ if self.no_ring.get().is_some() => IoMode::Sync,
            IoMode::Hipri => IoMode::Uring,
            mode => mode,
        }
    }

    /// Says whether it has filled `buffer`.
    #[inline]
    pub(crate) fn read(&self, file: &File, buffer: &mut [u8], offset: u64) -> bool {
        let outcome = match self.mode() {
            IoMode::Hipri => self.judge_hipri(hipri::read(file, buffer, offset)),
            IoMode::Poll | IoMode::Hybrid => {
                self.read_batch(file, &mut [(buffer, offset)]).pop().and_then(Result::ok)
            }
            _ => None,
        };
        outcome == Some(buffer.len())
    }

    /// Says whether it has written all of `bytes`.
    pub(crate) fn write(&self, file: &File, bytes: &[u8], offset: u64) -> bool {
        self.mode() == IoMode::Hipri
            && self.judge_hipri(hipri::write(file, bytes, offset)) == Some(bytes.len())
    }

    /// The outcome of each read, or none at all if there is no ring to use.
    pub(crate) fn read_batch(
        &self,
        file: &File,
        reads: &mut [(&mut [u8], u64)],
    ) -> Vec<nix::Result<usize>> {
        while let Some(wait) = self.wait() {
            let refusal = match ring::read(file, reads, wait) {
                Ok(outcomes) => match outcomes.iter().find_map(refusal) {
                    Some(errno) if is_sound(file, reads) => errno.into(),
                    _ => return outcomes,
                },
                Err(cause) if cause.raw_os_error().map(Errno::from_raw).is_none_or(is_refusal) => {
                    cause
                }
                Err(cause) => {
                    self.shortage.get_or_init(|| cause.to_string());
                    break;
                }
            };
            match wait.kind {
                Kind::HybridPolled => self.kernel_sleeps.store(false, Relaxed),
                Kind::Polled => _ = self.no_polling.set(refusal.to_string()),
                Kind::Plain => _ = self.no_ring.set(refusal.to_string()),
            }
        }
        Vec::new()
    }

    fn wait(&self) -> Option<Wait<'_>> {
        let polls = matches!(self.mode, IoMode::Poll | IoMode::Hybrid);
        let kind = match polls && self.no_polling.get().is_none() {
            true if self.kernel_sleeps.load(Relaxed) => Kind::HybridPolled,
            true => Kind::Polled,
            false => Kind::Plain,
        };
        let nap = (self.mode == IoMode::Hybrid && kind != Kind::HybridPolled).then_some(&self.nap);
        let usable = self.mode != IoMode::Sync && self.no_ring.get().is_none();
        usable.then_some(Wait { kind, nap, spins: polls && kind == Kind::Plain })
    }

    fn judge_hipri(&self, outcome: nix::Result<usize>) -> Option<usize> {
        // `EINVAL` would be the caller's alignment: an unknown flag is `EOPNOTSUPP`.
        if let Some(errno) = refusal(&outcome).filter(|&errno| errno != Errno::EINVAL) {
            self.no_hipri.get_or_init(|| errno.desc().into());
        }
        outcome.ok()
    }

    pub(crate) fn fallbacks(&self) -> Vec<String> {
        let polling = self.no_polling.get().and_then(|reason| match self.mode() {
            IoMode::Hipri => Some(format!("no polling ({reason}): reads wait for interrupts")),
            IoMode::Poll | IoMode::Hybrid => Some(format!(
                "no polling of the device ({reason}): the completion ring is polled instead"
            )),
            _ => None,
        });
        let hipri = self.no_hipri.get().map(|why| format!("no RWF_HIPRI ({why}): reads use pread"));
        let ring = self.no_ring.get().map(|why| format!("no io_uring ({why}): reads use pread"));
        let shortage = self.shortage.get().map(|why| {
            format!(
                "io_uring failed for some reads ({why}): those used pread, and later ones try again"
            )
        });
        [polling, hipri, ring, shortage].into_iter().flatten().collect()
    }
}

/// Whether an error speaks of the way of asking, and not of the medium or of the moment.
fn is_refusal(errno: Errno) -> bool {
    use Errno::{EACCES, EINVAL, ENOSYS, EOPNOTSUPP, EPERM};
    matches!(errno, EINVAL | EOPNOTSUPP | EPERM | EACCES | ENOSYS)
}

fn refusal(outcome: &nix::Result<usize>) -> Option<Errno> {
    outcome.err().filter(|&errno| is_refusal(errno))
}

/// Whether `pread` takes these reads, so that a refusal of them was the ring's own.
fn is_sound(file: &File, reads: &mut [(&mut [u8], u64)]) -> bool {
    reads.iter_mut().all(|(buffer, offset)| file.read_at(buffer, *offset).is_ok())
}
