//! RAM that plays the part of NVM, for machines that have none.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{hint, io, thread};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::sysinfo::sysinfo;

use super::file::FileDevice;
use super::{Device, QUEUE_DEPTH};
use crate::{Error, Result};

/// A sleep overshoots by the timer slack and a wake-up, so the last of a wait is spent spinning.
const SPIN: Duration = Duration::from_micros(200);

/// A device on a memfd, whose reads take at least a set time. Unlike a file on tmpfs, it is not
/// capped by a container's mount options and vanishes with the process.
pub(crate) struct StandIn {
    memory: FileDevice,
    latency: Duration,
}

impl StandIn {
    /// An empty device; [`Device::resize`] gives it a size.
    pub(crate) fn new(latency: Duration) -> Result<Self> {
        let name = Path::new("NVM stand-in");
        let memfd = memfd_create(c"nvtier", MFdFlags::MFD_CLOEXEC)
            .map_err(|errno| Error::io(name, "create", errno.into()))?;
        Ok(Self { memory: FileDevice::buffered(memfd.into(), name), latency })
    }

    /// The latency is a floor: the time that `read` takes counts towards it.
    fn held<T>(&self, read: impl FnOnce() -> T) -> T {
        if self.latency.is_zero() {
            return read();
        }
        let start = Instant::now();
        let result = read();
        while let Some(left) = self.latency.checked_sub(start.elapsed()) {
            match left.checked_sub(SPIN) {
                Some(nap) => thread::sleep(nap),
                None => hint::spin_loop(),
            }
        }
        result
    }
}

impl Device for StandIn {
    fn path(&self) -> &Path {
        self.memory.path()
    }

    fn medium(&self) -> String {
        match self.latency {
            Duration::ZERO => "RAM stand-in, no added latency".into(),
            latency => {
                format!("RAM stand-in, reads held to {} µs", latency.as_nanos() as f64 / 1e3)
            }
        }
    }

    fn alignment(&self) -> usize {
        1
    }

    fn size(&self) -> io::Result<u64> {
        self.memory.size()
    }

    fn has_fixed_size(&self) -> bool {
        false
    }

    /// Reserves nothing: pages are taken as they are written.
    fn resize(&self, size: u64) -> io::Result<()> {
        let ram = sysinfo()?.ram_total();
        if size > ram {
            return Err(io::Error::new(
                io::ErrorKind::OutOfMemory,
                format!("this machine has {ram} bytes of RAM"),
            ));
        }
        self.memory.file().set_len(size)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.held(|| self.memory.read_at(buffer, offset))
    }

    /// Reads that would be in flight together wait together.
    fn read_batch(&self, reads: &mut [(&mut [u8], u64)]) -> Vec<io::Result<usize>> {
        reads
            .chunks_mut(QUEUE_DEPTH)
            .flat_map(|reads| self.held(|| self.memory.read_batch(reads)))
            .collect()
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.memory.write_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
