//! What a device supports, and what a read of it costs in each mode.

use std::hint::black_box;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::time::ClockId;

use super::file::FileDevice;
use super::{Device, Disk, IoMode, OpenMode, PAGE, Volume, dax, os, read_range, read_ranges};
use crate::{Error, Result};

/// Modes take turns this often, so that a device whose speed drifts treats them alike.
const ROUNDS: usize = 9;
const BATCH: usize = 32;
/// More pages than the processor's caches hold.
const SAMPLE_PAGES: usize = 1 << 15;
const MAX_EXTENTS: usize = 1 << 16;

/// The result of timing random reads of 4 KiB in each [`IoMode`].
///
/// ```
/// use std::time::Duration;
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// # std::fs::write(&path, [1; 1 << 16])?;
/// for found in nvtier::Probe::run(&path, Duration::from_millis(50))?.modes {
///     println!("{}: {:?}", found.mode, found.latency);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Probe {
    /// What was read, such as `file on ext4`.
    pub medium: String,
    /// Its size in bytes.
    pub size: u64,
    /// The alignment of direct I/O, or `None` where that is not used.
    pub alignment: Option<u64>,
    /// Whether the kernel can poll the block device.
    pub poll_queues: bool,
    /// One for each mode.
    pub modes: Vec<ModeProbe>,
}

/// One mode's part of a [`Probe`]. Each time is the median of the rounds' means.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModeProbe {
    /// The mode that was asked for.
    pub mode: IoMode,
    /// Where it fell short, and why. The times are those of what it fell back to.
    pub fallbacks: Vec<String>,
    /// The time of a read that is made alone.
    pub latency: Duration,
    /// The CPU time that the reading thread spends on such a read.
    pub cpu: Duration,
    /// The time per read in a batch of 32.
    pub batched: Duration,
}

impl Probe {
    /// Reads a file or block device for about `time` in all. It writes and locks nothing, so the
    /// device may be in use. Only the parts of a file that have been written are read.
    pub fn run(path: impl AsRef<Path>, time: Duration) -> Result<Self> {
        let path = path.as_ref();
        if dax::size_of(path).is_some() {
            let message = "is device DAX, which is always mapped, so there are no modes to compare";
            return Err(Error::invalid(message).in_file(path));
        }
        let plain = FileDevice::open(path, OpenMode::Read)?.direct(OpenMode::Read)?;
        let size = plain.size().map_err(|cause| Error::io(path, "find its size", cause))?;
        let pages = sample(&os::written_extents(plain.file(), size, MAX_EXTENTS));
        if pages.is_empty() {
            let message = "has no written page to read; probe a file with data, or its device";
            return Err(Error::invalid(message).in_file(path));
        }
        let open = |&mode: &IoMode| Disk.open_in(path, OpenMode::Read, &mode.into());
        let devices = IoMode::ALL.iter().map(open).collect::<Result<Vec<_>>>()?;
        Ok(Self {
            medium: plain.medium(),
            size,
            alignment: Some(plain.alignment() as u64).filter(|&bytes| bytes > 1),
            poll_queues: os::has_poll_queues(plain.file()),
            modes: compare(&devices, &pages, time).map_err(|it| Error::io(path, "read", it))?,
        })
    }
}

/// The offsets of whole pages in `extents`, drawn evenly.
fn sample(extents: &[Range<u64>]) -> Vec<u64> {
    let (page, mut total) = (PAGE as u64, 0);
    let count = |extent: &Range<u64>| {
        total += (extent.end / page).saturating_sub(extent.start.div_ceil(page));
        total
    };
    let pages_to_end: Vec<u64> = extents.iter().map(count).collect();
    let draw = |_| {
        let number = fastrand::u64(..total);
        let extent = pages_to_end.partition_point(|&pages| pages <= number);
        (extents[extent].end / page - (pages_to_end[extent] - number)) * page
    };
    (0..if total == 0 { 0 } else { SAMPLE_PAGES }).map(draw).collect()
}

fn compare(
    devices: &[Arc<dyn Device>],
    pages: &[u64],
    time: Duration,
) -> io::Result<Vec<ModeProbe>> {
    for device in devices.iter().filter(|device| device.io_mode() == IoMode::Mmap) {
        // A cache faults each page of memory in once, and then no more.
        if device.fallbacks().is_empty() {
            pages.iter().try_for_each(|&offset| read_range(&**device, offset, 1, |_| ()))?;
        }
    }
    let slice = time / (2 * ROUNDS * devices.len()) as u32;
    let mut rounds = vec![Vec::new(); devices.len()];
    for _ in 0..ROUNDS {
        for (device, rounds) in devices.iter().zip(&mut rounds) {
            rounds.push(round(&**device, pages, slice)?);
        }
    }
    let summarise = |((&mode, device), mut rounds): ((_, &Arc<dyn Device>), Vec<[Duration; 3]>)| {
        let [latency, cpu, batched] = [0, 1, 2].map(|figure| {
            rounds.sort_by_key(|round| round[figure]);
            rounds[ROUNDS / 2][figure]
        });
        ModeProbe { mode, fallbacks: device.fallbacks(), latency, cpu, batched }
    };
    Ok(IoMode::ALL.iter().zip(devices).zip(rounds).map(summarise).collect())
}

/// The latency, CPU time and batched time of a read.
fn round(device: &dyn Device, pages: &[u64], slice: Duration) -> io::Result<[Duration; 3]> {
    let page = || pages[fastrand::usize(..pages.len())];
    let (latency, cpu) = per_read(slice, || {
        (0..BATCH).try_for_each(|_| read_range(device, page(), PAGE, |it| _ = black_box(it)))
    })?;
    let (batched, _) = per_read(slice, || {
        let mut outcome = Ok(());
        read_ranges(device, &[(); BATCH].map(|()| (page(), PAGE)), |_, bytes| {
            if let Err(cause) = bytes {
                outcome = Err(cause);
            }
        });
        outcome
    })?;
    Ok([latency, cpu, batched])
}

/// Repeats `reads`, which makes [`BATCH`] of them, and gives the time and CPU time of one.
fn per_read(
    slice: Duration,
    mut reads: impl FnMut() -> io::Result<()>,
) -> io::Result<(Duration, Duration)> {
    let cpu = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let (start, cpu_before, mut count) = (Instant::now(), cpu()?, 0.0);
    while count == 0.0 || start.elapsed() < slice {
        reads()?;
        count += BATCH as f64;
    }
    let cpu = cpu()?.saturating_sub(cpu_before);
    Ok((start.elapsed().div_f64(count), cpu.div_f64(count)))
}

#[cfg(all(test, linux_io))]
mod tests {
    use std::collections::BTreeSet;
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::device::tests::scratch;

    #[test]
    fn only_whole_written_pages_are_sampled() {
        let file = tempfile::tempfile_in(scratch()).unwrap();
        file.write_all_at(&[1; 2 * PAGE], 1 << 20).unwrap();
        file.write_all_at(&[1; PAGE + 100], 9 << 20).unwrap();
        let extents = os::written_extents(&file, file.metadata().unwrap().len(), 10);
        let sampled = BTreeSet::from_iter(sample(&extents));
        assert_eq!(sampled, [1 << 20, (1 << 20) + PAGE as u64, 9 << 20].into());
    }
}
