//! The record of wear that a device carries: bytes written, by day, and the state of its budget.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::budget::Owed;
use super::superblock::{self, Label, Superblock};
use crate::device::{Access, Device, Disk, Volume};
use crate::encoding::{Decode, Encode};
use crate::{Error, ErrorKind, Result};

/// As many as fit in the superblock's page.
const MAX_DAYS: usize = 320;
const DAY_MICROS: u64 = 86_400_000_000;

/// The stored form. Times are microseconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub(super) struct Wear {
    pub(super) formatted_at: u64,
    /// Never goes back, so a clock that does earns no allowance by coming forward again.
    pub(super) saved_at: u64,
    pub(super) bytes_written: u64,
    /// The budget in force at `saved_at`, in bytes per second, or `u64::MAX`.
    pub(super) budget: u64,
    /// How far the allowance was below its burst at `saved_at`.
    pub(super) debt: u64,
    /// What may have been written since `saved_at` without another save. Zero after a clean close.
    pub(super) lease: u64,
    /// Days since 1970, ascending, each with the bytes written on it.
    days: Vec<(u32, u64)>,
}

pub(crate) fn micros_since_1970(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

impl Wear {
    pub(super) fn new(now: u64) -> Self {
        Self { formatted_at: now, saved_at: now, budget: u64::MAX, ..Self::default() }
    }

    pub(super) fn owed(&self) -> Owed {
        Owed { saved_at: self.saved_at, debt: self.debt, lease: self.lease }
    }

    pub(super) fn is_valid(&self) -> bool {
        self.days.len() <= MAX_DAYS && self.days.is_sorted_by(|one, next| one.0 < next.0)
    }

    pub(super) fn record(&mut self, bytes: u64, time: u64) {
        self.bytes_written = self.bytes_written.saturating_add(bytes);
        let day = (time / DAY_MICROS) as u32;
        match self.days.binary_search_by_key(&day, |&(day, _)| day) {
            Ok(known) => self.days[known].1 = self.days[known].1.saturating_add(bytes),
            Err(position) => self.days.insert(position, (day, bytes)),
        }
        if self.days.len() > MAX_DAYS {
            self.days.remove(0);
        }
    }
}

/// How much a cache has written to its device since it was formatted, padding and metadata included.
///
/// ```
/// use nvtier::{Cache, Ledger};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let cache = Cache::builder().nvm(&path, 64 << 20).open()?;
/// let ledger = Ledger::read(&path)?;
/// assert_eq!(ledger.capacity, 64 << 20);
/// assert_eq!(ledger.bytes_written, ledger.days.iter().map(|(_, bytes)| bytes).sum());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ledger {
    /// The size of the cache in bytes.
    pub capacity: u64,
    /// When the count began.
    pub formatted_at: SystemTime,
    /// When the ledger was last saved. An idle cache does not save it.
    pub saved_at: SystemTime,
    /// All bytes written.
    pub bytes_written: u64,
    /// The write budget when the ledger was saved, in bytes per second.
    pub write_budget: Option<u64>,
    /// The start (UTC) and the bytes of each of the last 320 days that had writes, oldest first.
    pub days: Vec<(SystemTime, u64)>,
}

impl Ledger {
    /// Reads the ledger of the cache at `path`, which may be in use. Nothing is written.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_from(&*Disk.open(path.as_ref(), Access::Read)?)
    }

    pub(crate) fn read_from(device: &dyn Device) -> Result<Self> {
        let refuse = |kind, message| Err(Error::new(kind, message).in_file(device.path()));
        let Superblock { geometry, wear, .. } = match Superblock::read(device)? {
            Label::Ours { newest, .. } => newest,
            Label::Version(version) => {
                return Err(superblock::unsupported_version(device, version));
            }
            Label::Damaged => return refuse(ErrorKind::Corrupt, "both superblocks are damaged"),
            Label::Foreign => return refuse(ErrorKind::Foreign, "not an nvtier cache"),
        };
        let time = |micros| UNIX_EPOCH + Duration::from_micros(micros);
        let midnight = |day| time(u64::from(day).saturating_mul(DAY_MICROS));
        Ok(Self {
            capacity: geometry.device_bytes(),
            formatted_at: time(wear.formatted_at),
            saved_at: time(wear.saved_at),
            bytes_written: wear.bytes_written,
            write_budget: (wear.budget != u64::MAX).then_some(wear.budget),
            days: wear.days.iter().map(|&(day, bytes)| (midnight(day), bytes)).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::geometry::Geometry;
    use super::*;
    use crate::device::PAGE;

    #[test]
    fn years_of_use_keep_the_total_and_fit_a_page() {
        let mut wear = Wear::new(0);
        (0..2000).for_each(|half_day| wear.record(5, half_day * DAY_MICROS / 2));
        assert_eq!(wear.bytes_written, 10_000);
        assert_eq!(wear.days, Vec::from_iter((680..1000).map(|day| (day, 10))));

        let geometry = Geometry::new(1 << 30, PAGE);
        let mut page = [0; PAGE];
        Superblock { generation: 0, seed: 0, geometry, segments_begun: 0, wear }.encode(&mut page);
        assert!(page.ends_with(&[0; 64]));
    }
}
