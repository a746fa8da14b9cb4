//! RAM that plays the part of NVM, for machines that have none.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{hint, io, thread};

use super::file::FileDevice;
use super::mapped::in_mode;
use super::{Device, Extent, IoMode, IoOptions, OpenMode, QUEUE_DEPTH, TaskRoute, os};
use crate::{Error, Result};

/// A sleep overshoots by the timer slack and a wake-up, so the last of a wait is spent spinning.
const SPIN: Duration = Duration::from_micros(200);

/// A device in RAM, whose reads take at least a set time.
pub(crate) struct StandIn {
    file: File,
    memory: Arc<dyn Device>,
    latency: Duration,
}

impl StandIn {
    /// An empty device; [`Device::resize`] gives it a size.
    pub(crate) fn new(latency: Duration, io: &IoOptions) -> Result<Self> {
        let name = Path::new("NVM stand-in");
        let file = os::memory_file().map_err(|cause| Error::io(name, "create", cause))?;
        let shared = file.try_clone().map_err(|cause| Error::io(name, "create", cause))?;
        let memory = in_mode(FileDevice::in_memory(shared, name), OpenMode::Append, io)?;
        Ok(Self { file, memory, latency })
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

    fn io_mode(&self) -> IoMode {
        self.memory.io_mode()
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
        let ram = os::total_ram()?;
        if size > ram {
            return Err(io::Error::new(
                io::ErrorKind::OutOfMemory,
                format!("this machine has {ram} bytes of RAM"),
            ));
        }
        if size > self.size()? {
            self.file.set_len(size)?;
        }
        self.memory.resize(size)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.held(|| self.memory.read_at(buffer, offset))
    }

    fn read_record(&self, buffer: &mut [u8], offset: u64, extent: Extent) -> io::Result<usize> {
        self.held(|| self.memory.read_record(buffer, offset, extent))
    }

    /// Reads that would be in flight together wait together.
    fn read_batch(&self, reads: &mut [(&mut [u8], u64)]) -> Vec<io::Result<usize>> {
        reads
            .chunks_mut(QUEUE_DEPTH)
            .flat_map(|reads| self.held(|| self.memory.read_batch(reads)))
            .collect()
    }

    /// A short wait stands for a polled device. A long one would hold up the executor.
    fn task_route(&self) -> TaskRoute<'_> {
        if self.latency <= SPIN / 4 { TaskRoute::Inline } else { TaskRoute::Pool }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.memory.write_at(bytes, offset)
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.memory.discard(offset, len)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn fallbacks(&self) -> Vec<String> {
        self.memory.fallbacks()
    }
}
