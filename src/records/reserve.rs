//! Room on the disk that is held back in an empty file, so that deleting works when the disk is full.
//!
//! A deletion needs room in the log, and gives nothing back until a checkpoint has saved the changed
//! records and a segment has been rewritten. The reserve covers all three. From its first use until it
//! is whole again, puts are refused.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use crate::device::{Device, OpenMode, Volume};

const SEGMENTS: u64 = 3;
const STEPS_PER_SEGMENT: u64 = 8;

pub(super) struct Reserve {
    volume: Arc<dyn Volume>,
    path: PathBuf,
    /// `None` until it could be created.
    file: Mutex<Option<Arc<dyn Device>>>,
    bytes: AtomicU64,
    segment_bytes: u64,
    /// What it holds however few records have changed.
    least_bytes: u64,
    is_short: AtomicBool,
}

impl Reserve {
    /// Takes over what an earlier opening has left. `room` is what the disk has for the store.
    pub(super) fn new(
        volume: Arc<dyn Volume>,
        path: PathBuf,
        segment_bytes: u64,
        room: Option<u64>,
    ) -> Self {
        let left = volume.open(&path, OpenMode::Buffered).ok();
        let bytes = left.as_ref().and_then(|file| file.size().ok()).unwrap_or(0);
        let most_bytes = room.map_or(u64::MAX, |room| bytes.max(room / 4));
        Self {
            volume,
            path,
            file: Mutex::new(left),
            bytes: bytes.into(),
            segment_bytes,
            least_bytes: most_bytes.min(SEGMENTS * segment_bytes),
            is_short: false.into(),
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// How much is given back at a time.
    pub(super) fn step_bytes(&self) -> u64 {
        self.segment_bytes / STEPS_PER_SEGMENT
    }

    /// Whether the disk has been full since the reserve was last whole.
    #[inline]
    pub(super) fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Whether it is large enough for a checkpoint that writes `unsaved_bytes`.
    #[inline]
    pub(super) fn covers(&self, unsaved_bytes: u64) -> bool {
        self.bytes() + self.segment_bytes / 2 >= self.least_bytes + unsaved_bytes
    }

    /// If `cause` is a full disk, gives it some room. Returns whether to try again.
    pub(super) fn spend(&self, cause: &io::Error) -> bool {
        if !is_disk_full(cause) {
            return false;
        }
        let mut file = self.file.lock();
        self.note_shortage();
        let rest = self.bytes().saturating_sub(self.step_bytes());
        self.bytes() > 0 && self.resize(&mut file, rest).is_ok()
    }

    /// Takes as much as the disk has of what `unsaved_bytes` call for.
    pub(super) fn refill(&self, unsaved_bytes: u64) {
        let mut file = self.file.lock();
        let segments = (unsaved_bytes + self.segment_bytes / 2) / self.segment_bytes;
        let wanted = self.least_bytes + segments * self.segment_bytes;
        // Puts resume only when there is room for some of them.
        if self.is_short() && self.resize(&mut file, wanted + self.least_bytes / SEGMENTS).is_ok() {
            self.is_short.store(false, Relaxed);
        }
        if self.resize(&mut file, wanted).is_err_and(|cause| is_disk_full(&cause)) {
            self.note_shortage();
            let next = || wanted.min(self.bytes() + self.step_bytes());
            while self.bytes() < wanted && self.resize(&mut file, next()).is_ok() {}
        }
    }

    fn note_shortage(&self) {
        if !self.is_short.swap(true, Relaxed) {
            let dir = crate::device::parent(&self.path).display();
            tracing::warn!("{dir}: the disk is full: puts are refused until it has room");
        }
    }

    fn resize(&self, file: &mut Option<Arc<dyn Device>>, bytes: u64) -> io::Result<()> {
        if bytes == self.bytes() {
            return Ok(());
        }
        let file =
            match file {
                Some(file) => file,
                None => file.insert(self.volume.open(&self.path, OpenMode::Append).map_err(
                    |error| error.io_error().map_or(io::ErrorKind::Other, io::Error::kind),
                )?),
            };
        file.resize(bytes).inspect(|()| self.bytes.store(bytes, Relaxed))
    }
}

pub(super) fn is_disk_full(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
