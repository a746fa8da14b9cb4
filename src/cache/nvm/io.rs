//! The log's way to its device: every call is counted, and failures wear its health down.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::entry::EXTENT;
use super::geometry::ENTRY_ALIGNMENT;
use super::health::Health;
use crate::cache::stats::Counter;
use crate::device::{self, Device, IoMode, PAGE};
use crate::{Error, Result};

const READ_FAILURES_BORNE: u32 = 64;
const WRITE_FAILURES_BORNE: u32 = 4;

pub(super) struct Io {
    pub(super) device: Arc<dyn Device>,
    mapped: bool,
    opened: Instant,
    /// Reads and writes are judged apart: a full disk still serves what it holds.
    reading: Health,
    writing: Health,
    pub(super) bytes_read: Counter,
    pub(super) bytes_written: Counter,
    pub(super) read_errors: Counter,
    pub(super) write_errors: Counter,
}

impl Io {
    pub(super) fn new(device: Arc<dyn Device>) -> Self {
        Self {
            mapped: device.io_mode() == IoMode::Mmap,
            device,
            opened: Instant::now(),
            reading: Health::new(READ_FAILURES_BORNE),
            writing: Health::new(WRITE_FAILURES_BORNE),
            bytes_read: Counter::default(),
            bytes_written: Counter::default(),
            read_errors: Counter::default(),
            write_errors: Counter::default(),
        }
    }

    /// The time that policies are handed: how long the device has been open.
    #[inline]
    pub(super) fn time_at(&self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.opened)
    }

    pub(super) fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    #[inline]
    pub(super) fn can_read(&self, now: Duration) -> bool {
        self.reading.is_usable(now)
    }

    pub(super) fn can_write(&self, now: Duration) -> bool {
        self.writing.is_usable(now) && self.can_read(now)
    }

    /// Whether the bytes are sound is for the caller to judge, and to note.
    #[inline]
    pub(super) fn read<T>(
        &self,
        offset: u64,
        length: usize,
        parse: impl FnOnce(&[u8]) -> T,
    ) -> io::Result<T> {
        self.count_read(offset, length);
        device::read_range(&*self.device, offset, length, parse)
    }

    /// As [`Io::read`], for a range that starts with an entry and may go on past its end.
    #[inline]
    pub(super) fn read_entry<T>(
        &self,
        range @ (offset, length): (u64, usize),
        parse: impl FnOnce(&[u8]) -> T,
    ) -> io::Result<T> {
        if !self.mapped {
            return self.read(offset, length, parse);
        }
        device::read_record(&*self.device, range, EXTENT, |bytes| {
            self.count_read(offset, bytes.len());
            parse(bytes)
        })
    }

    /// Whether reads are copies from memory, which gain nothing from being made together.
    pub(super) fn is_mapped(&self) -> bool {
        self.mapped
    }

    pub(super) fn read_many(
        &self,
        ranges: &[(u64, usize)],
        parse: impl FnMut(usize, io::Result<&[u8]>),
    ) {
        ranges.iter().for_each(|&(offset, length)| self.count_read(offset, length));
        device::read_ranges(&*self.device, ranges, parse);
    }

    /// A device reads whole pages or cache lines, however little of them is wanted.
    #[inline]
    fn count_read(&self, offset: u64, length: usize) {
        let mask = if self.mapped { ENTRY_ALIGNMENT } else { PAGE } - 1;
        self.bytes_read.add((((offset as usize & mask) + length + mask) & !mask) as u64);
    }

    #[inline]
    pub(super) fn note_sound_read(&self) {
        self.reading.note_success();
    }

    pub(super) fn note_failed_read(&self, offset: u64, cause: &dyn Display) {
        self.read_errors.add(1);
        self.note_failure(&self.reading, format_args!("read at offset {offset}: {cause}"));
    }

    pub(super) fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        // A write that fails may have worn the device all the same.
        self.bytes_written.add(bytes.len() as u64);
        self.device.write_at(bytes, offset).map_err(|cause| {
            self.write_failed(format_args!("write at offset {offset}"), cause).at(offset)
        })
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.device.sync().map_err(|cause| self.write_failed("sync", cause))
    }

    /// Blocks have been written, with all the metadata that they took.
    pub(super) fn note_sound_write(&self) {
        self.writing.note_success();
    }

    fn write_failed(&self, action: impl Display, cause: io::Error) -> Error {
        self.write_errors.add(1);
        self.note_failure(&self.writing, format_args!("{action}: {cause}"));
        Error::io(self.device.path(), action, cause)
    }

    fn note_failure(&self, health: &Health, failure: impl Display) {
        let path = self.device.path().display();
        match health.note_failure(self.now()) {
            Some(pause) => tracing::warn!(
                "{path}: out of use for {} s, as it keeps failing; last: {failure}",
                pause.as_secs()
            ),
            None => tracing::debug!("{path}: {failure}"),
        }
    }
}
