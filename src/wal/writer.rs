//! Appending, and group commit.
//!
//! A record passes three stages, each behind its own lock: it is buffered, written, and synced.
//! Whoever gets a stage's lock does that stage for all records so far, and those who queued behind
//! find their work done. So appends go on during a write, and writes during a sync.
//!
//! Lock order: `synced`, `written`, `buffered`.

use std::io;
use std::mem::swap;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use super::format::{self, FRAME_BYTES, HEADER_BYTES, Header};
use crate::device::{Device, OpenMode, Volume};
use crate::{Error, Result};

/// A buffer that a large record has grown goes back to this size.
const KEPT_BUFFER_BYTES: usize = 256 << 10;

/// The end of a record in its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(u64);

/// The writing end of a new log. Dropping it is like a kill: what was not committed is lost.
pub(crate) struct Writer {
    device: Arc<dyn Device>,
    salt: u64,
    buffered: Mutex<Stage>,
    written: Mutex<Stage>,
    synced: Mutex<u64>,
    /// Nothing is tried after a failure: a second sync may succeed without the first one's data.
    failure: OnceLock<(&'static str, io::Error)>,
    remedy: Option<Remedy>,
}

/// Is told why a write of records has failed, and says whether to try it again.
type Remedy = Box<dyn Fn(&io::Error) -> bool + Send + Sync>;

/// How far the log has come, and a buffer. The two stages trade buffers, so neither copies.
struct Stage {
    end: u64,
    buffer: Vec<u8>,
}

impl Writer {
    /// Makes an empty log, durable in name and header, in place of any file at `path`.
    pub(crate) fn create(volume: &dyn Volume, path: &Path) -> Result<Self> {
        let (salt, end) = (fastrand::Rng::new().u64(..), HEADER_BYTES as u64);
        let draft = volume.draft(path)?;
        let header = Header { salt, synced: end }.encode();
        draft.device().write_at(&header, 0).map_err(|cause| Error::io(path, "write", cause))?;
        draft.publish()?;
        let stage = || Mutex::new(Stage { end, buffer: Vec::new() });
        Ok(Self {
            device: volume.open(path, OpenMode::Append)?,
            salt,
            buffered: stage(),
            written: stage(),
            synced: Mutex::new(end),
            failure: OnceLock::new(),
            remedy: None,
        })
    }

    /// A write of records that fails is repeated for as long as `remedy` returns true.
    pub(crate) fn with_remedy(
        self,
        remedy: impl Fn(&io::Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { remedy: Some(Box::new(remedy)), ..self }
    }

    /// Buffers one record, made of `parts`. It does no I/O and waits for none.
    pub(crate) fn append(&self, parts: &[&[u8]]) -> Result<Position> {
        self.check()?;
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let length = u32::try_from(length).map_err(|_| {
            Error::invalid(format!("a write of {length} bytes is too large; keep it under 4 GiB"))
        })?;
        let Stage { end, buffer } = &mut *self.buffered.lock();
        format::put_record(buffer, self.salt, *end, length, parts);
        *end += FRAME_BYTES as u64 + u64::from(length);
        Ok(Position(*end))
    }

    /// Makes the records up to `position` survive a kill, and with `sync` a power cut.
    pub(crate) fn commit(&self, Position(end): Position, sync: bool) -> Result<()> {
        if !sync {
            return self.write(end).map(drop);
        }
        let mut synced = self.synced.lock();
        if *synced < end {
            let written = self.write(self.bytes())?;
            self.attempt("sync", |device| device.sync())?;
            let header = Header { salt: self.salt, synced: written }.encode();
            self.attempt("write", |device| device.write_at(&header, 0))?;
            *synced = written;
        }
        // Those whom this sync served must get out before a newcomer starts the next.
        MutexGuard::unlock_fair(synced);
        Ok(())
    }

    /// Makes every record so far survive a power cut.
    pub(crate) fn sync(&self) -> Result<()> {
        self.check()?;
        self.commit(Position(self.bytes()), true)
    }

    /// Syncs the records, and then the header that says so: whatever happens next, damage to any of
    /// them is an error and not a torn tail.
    pub(crate) fn close(&self) -> Result<()> {
        self.sync()?;
        self.attempt("sync", |device| device.sync())
    }

    /// The size of the log, with what is still buffered.
    pub(crate) fn bytes(&self) -> u64 {
        self.buffered.lock().end
    }

    /// Hands the kernel the log up to `end` at least, and returns how much of it the kernel has.
    fn write(&self, end: u64) -> Result<u64> {
        let written = &mut *self.written.lock();
        if written.end < end {
            let end = {
                let mut buffered = self.buffered.lock();
                swap(&mut buffered.buffer, &mut written.buffer);
                buffered.end
            };
            self.attempt("write", |device| {
                loop {
                    match device.write_at(&written.buffer, written.end) {
                        Err(cause) if self.remedy.as_ref().is_some_and(|remedy| remedy(&cause)) => {
                        }
                        outcome => return outcome,
                    }
                }
            })?;
            written.end = end;
            written.buffer.clear();
            written.buffer.shrink_to(KEPT_BUFFER_BYTES);
        }
        Ok(written.end)
    }

    fn attempt(
        &self,
        action: &'static str,
        work: impl FnOnce(&dyn Device) -> io::Result<()>,
    ) -> Result<()> {
        self.check()?;
        work(&*self.device).or_else(|cause| {
            self.failure.get_or_init(|| (action, cause));
            self.check()
        })
    }

    fn check(&self) -> Result<()> {
        let Some((action, cause)) = self.failure.get() else { return Ok(()) };
        let cause = match cause.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(cause.kind(), cause.to_string()),
        };
        Err(Error::io(self.device.path(), action, cause))
    }
}
