//! A log's way to its device. Every read is counted, and every entry verified.

use std::fmt::Display;
use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::clock::Clock;
use crate::cache::nvm::format::{ENTRY_ALIGNMENT, EXTENT, Entry};
use crate::cache::nvm::log::{Fetch, Shared};
use crate::device::{self, AlignedBuf, Device, IoMode, PAGE, PendingRead, TaskRoute};
use crate::{Error, Result};

pub(crate) struct Io {
    pub(super) device: Arc<dyn Device>,
    /// The same bytes through the page cache, where that can be had.
    pub(super) journal: Option<Arc<dyn Device>>,
    pub(super) shared: Arc<Shared>,
    pub(super) clock: Clock,
    /// Reads are copies from memory, which gain nothing from being made together.
    pub(super) is_mapped: bool,
    /// As many as there have been writes of blocks in flight.
    pub(super) spare_buffers: Mutex<Vec<AlignedBuf>>,
    /// How many handles the device has while no task reads it.
    own_handles: usize,
    task_fallback: OnceLock<String>,
}

impl Io {
    pub(super) fn new(
        device: Arc<dyn Device>,
        journal: Option<Arc<dyn Device>>,
        shared: Arc<Shared>,
        clock: Clock,
    ) -> Self {
        let is_mapped = device.io_mode() == IoMode::Mmap;
        let own_handles =
            1 + usize::from(journal.as_ref().is_some_and(|it| Arc::ptr_eq(it, &device)));
        let (spare_buffers, task_fallback) = Default::default();
        Self {
            device,
            journal,
            shared,
            clock,
            is_mapped,
            spare_buffers,
            own_handles,
            task_fallback,
        }
    }

    pub(super) fn fallbacks(&self) -> impl Iterator<Item = String> {
        self.device.fallbacks().into_iter().chain(self.task_fallback.get().cloned())
    }

    /// Whether a task may as well read it as a thread does.
    #[inline]
    pub(super) fn is_memory(&self) -> bool {
        matches!(self.device.task_route(), TaskRoute::Inline)
    }

    pub(super) fn has_reads_in_flight(&self) -> bool {
        Arc::strong_count(&self.device) > self.own_handles
    }

    pub(super) fn start_read(&self, fetch: &Fetch) -> PendingRead {
        let (offset, length) = self.shared.geometry.range_of(fetch.location);
        self.count_read(offset, length);
        let read = device::start_read(&self.device, offset, length);
        if let Some(line) = self.task_fallback.get().is_none().then(|| read.fallback()).flatten() {
            self.task_fallback.get_or_init(|| line);
        }
        read
    }

    /// `consume` gets the entry if it is sound.
    pub(super) async fn finish_read<T>(
        &self,
        fetch: &Fetch,
        read: PendingRead,
        consume: impl FnOnce(Entry<'_>) -> Option<T>,
    ) -> Option<T> {
        match read.finish().await {
            Ok(bytes) => self.verify(fetch, Ok(&bytes)).and_then(consume),
            Err(error) => self.verify(fetch, Err(error)).and(None),
        }
    }

    /// One read of the device. `consume` gets the entry if it is sound.
    #[inline]
    pub(super) fn read_entry<T>(
        &self,
        fetch: &Fetch,
        consume: impl FnOnce(Entry<'_>) -> Option<T>,
    ) -> Option<T> {
        let range @ (offset, length) = self.shared.geometry.range_of(fetch.location);
        let read = device::read_record(&*self.device, range, EXTENT, |bytes| {
            self.count_read(offset, if self.is_mapped { bytes.len() } else { length });
            self.verify(fetch, Ok(bytes)).and_then(consume)
        });
        read.unwrap_or_else(|error| self.verify(fetch, Err(error)).and(None))
    }

    /// As [`Io::read_entry`] for each, in batches. `consume` is also given the position.
    pub(super) fn read_entries(
        &self,
        fetches: &[Fetch],
        mut consume: impl FnMut(usize, Entry<'_>),
    ) {
        if self.is_mapped {
            for (position, fetch) in fetches.iter().enumerate() {
                self.read_entry(fetch, |entry| {
                    consume(position, entry);
                    Some(())
                });
            }
            return;
        }
        let range = |fetch: &Fetch| self.shared.geometry.range_of(fetch.location);
        self.read_ranges(&Vec::from_iter(fetches.iter().map(range)), |position, bytes| {
            if let Some(entry) = self.verify(&fetches[position], bytes) {
                consume(position, entry);
            }
        });
    }

    /// Whether the bytes are sound is for the caller to judge.
    pub(super) fn read_ranges(
        &self,
        ranges: &[(u64, usize)],
        consume: impl FnMut(usize, io::Result<&[u8]>),
    ) {
        ranges.iter().for_each(|&(offset, length)| self.count_read(offset, length));
        device::read_ranges(&*self.device, ranges, consume);
    }

    pub(super) fn write(&self, device: &dyn Device, bytes: &[u8], offset: u64) -> Result<()> {
        let failed = |cause| self.error(format_args!("write at offset {offset}"), cause).at(offset);
        device.write_at(bytes, offset).map_err(failed)
    }

    pub(super) fn error(&self, action: impl Display, cause: io::Error) -> Error {
        Error::io(self.device.path(), action, cause)
    }

    #[inline]
    fn verify<'a>(&self, fetch: &Fetch, bytes: io::Result<&'a [u8]>) -> Option<Entry<'a>> {
        let entry = bytes.and_then(|bytes| {
            let damaged = || io::Error::other("the entry fails its checksum");
            Entry::decode(bytes, fetch.stamp, fetch.location.offset).ok_or_else(damaged)
        });
        match &entry {
            Ok(_) => self.shared.note_sound_entry(),
            Err(cause) => self.shared.note_bad_entry(fetch, cause, self.clock.now()),
        }
        entry.ok()
    }

    /// A device reads whole pages or cache lines, however little of them is wanted.
    #[inline]
    fn count_read(&self, offset: u64, length: usize) {
        let mask = if self.is_mapped { ENTRY_ALIGNMENT } else { PAGE } - 1;
        self.shared.note_read(((offset as usize & mask) + length + mask) & !mask);
    }
}
