//! Taking a device into use: formatting it, or finding what an earlier process left there.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::budget::Allowance;
use super::entry::ENTRY_HEADER;
use super::eviction::{Eviction, Usage};
use super::geometry::{Geometry, MAX_DEVICE_BYTES, MAX_ENTRY_BYTES, MAX_PAGE, MIN_DEVICE_BYTES};
use super::index::Index;
use super::io::Io;
use super::ledger::{Wear, micros_since_1970};
use super::log::Log;
use super::meter::{self, Meter};
use super::queue::{MIN_WRITE_BYTES, QUEUED_OVERHEAD, Queue};
use super::seals::Seals;
use super::superblock::{self, Label, Superblock};
use super::writer::Writer;
use crate::cache::admission::Admission;
use crate::cache::stats::Counter;
use crate::device::Device;
use crate::{Error, ErrorKind, Result};

const MIN_BUFFER_BYTES: u64 = 1 << 20;
/// Room for the largest write of small blocks, and for the blocks behind it.
const MIN_CEILING_BYTES: u64 = 4 * MIN_WRITE_BYTES as u64;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Budget {
    BytesPerSecond(u64),
    /// Multiples of the tier's size per day.
    Dwpd(f64),
}

#[derive(Clone, Debug)]
pub(crate) struct Options {
    /// `None` takes the size that the device has.
    pub(crate) size: Option<u64>,
    pub(crate) admission: Admission,
    pub(crate) simulated_size: Option<u64>,
    pub(crate) eviction: Eviction,
    pub(crate) buffer_bytes: u64,
    pub(crate) budget: Option<Budget>,
    pub(crate) burst: Option<u64>,
    pub(crate) force: bool,
    pub(crate) wall_clock: fn() -> SystemTime,
    /// Takes the place of `admission`.
    #[cfg(test)]
    pub(crate) filter: Option<fn() -> Box<dyn crate::cache::admission::Filter>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            size: None,
            admission: Admission::default(),
            simulated_size: None,
            eviction: Eviction::default(),
            buffer_bytes: 4 << 20,
            budget: None,
            burst: None,
            force: false,
            wall_clock: SystemTime::now,
            #[cfg(test)]
            filter: None,
        }
    }
}

pub(super) struct Opened {
    pub(super) log: Arc<Log>,
    pub(super) writer: Writer,
    /// What was found and done.
    pub(super) report: String,
}

/// What a device is to become. Nothing has been written yet.
struct Plan {
    superblock: Superblock,
    /// Why the superblock must be written, if it must.
    change: Option<String>,
}

pub(super) fn open(device: Arc<dyn Device>, options: &Options) -> Result<Opened> {
    let path = device.path().to_owned();
    let present = device.size().map_err(|cause| Error::io(&path, "find its size", cause))?;
    let size = checked_size(&*device, present, options).map_err(|error| error.in_file(&path))?;
    let Plan { superblock, change } = plan(&*device, present, size, options)?;
    let log = Arc::new(new_log(device, &superblock, options).map_err(|it| it.in_file(&path))?);
    let device = &log.io.device;

    // An empty file is labelled before it grows, or a crash would leave one that is not ours.
    // Any other grows first, so that nothing changes if there is no room.
    let resizes = !device.has_fixed_size() && present != size;
    let resize = || {
        device.resize(size).map_err(|cause| {
            device.resize(present).ok();
            Error::io(&path, format_args!("make it {size} bytes long"), cause)
        })
    };
    let grows_first = resizes && (1..size).contains(&present);
    if grows_first {
        resize()?;
    }
    let mut meter = Meter::new(Arc::clone(&log), superblock, options.wall_clock);
    if change.is_some() {
        meter.save_both()?;
    } else {
        // What a killed process left unsynced must not be undone by a power cut after we act on it.
        log.io.sync()?;
    }
    if resizes && !grows_first {
        resize()?;
    }

    let recovered = log.recover(meter.segments_begun());
    let mut report = Vec::from_iter(change);
    if meter.segments_begun() > 0 || report.is_empty() {
        report.push(format!("kept {} blocks", log.usage.live_entries()));
    }
    if recovered.damaged_segments > 0 {
        report.push(format!("dropped {} unreadable segments", recovered.damaged_segments));
    }
    let writer = Writer::new(Arc::clone(&log), meter, recovered.head, recovered.next_sequence);
    Ok(Opened { log, writer, report: report.join("; ") })
}

fn checked_size(device: &dyn Device, present: u64, options: &Options) -> Result<u64> {
    let size = options.size.unwrap_or(present);
    let problem = if options.size.is_none() && present == 0 {
        "the cache does not exist yet, so it needs a size".to_owned()
    } else if !(MIN_DEVICE_BYTES..=MAX_DEVICE_BYTES).contains(&size) {
        format!("an NVM tier takes from 2 MiB to 16 TiB, not {size} bytes")
    } else if device.has_fixed_size() && size > present {
        format!("the device has {present} bytes, fewer than the {size} asked for")
    } else if device.alignment() as u64 > MAX_PAGE {
        format!("the device needs an alignment of {}, and 64 KiB is the most", device.alignment())
    } else {
        return Ok(size);
    };
    Err(Error::invalid(problem))
}

fn plan(device: &dyn Device, present: u64, size: u64, options: &Options) -> Result<Plan> {
    let format = |why: &str| Plan {
        superblock: Superblock {
            generation: 0,
            seed: fastrand::u64(..),
            geometry: Geometry::new(size, device.alignment()),
            segments_begun: 0,
            wear: Wear::new(micros_since_1970((options.wall_clock)())),
        },
        change: Some(format!("formatted {why}")),
    };
    if present == 0 {
        return Ok(format("a new cache"));
    }
    let (mut superblock, both_sound) = match Superblock::read(device)? {
        Label::Ours { newest, both_sound } => (newest, both_sound),
        Label::Damaged => return Ok(format("anew, as both superblocks were damaged")),
        Label::Foreign | Label::Version(_) if options.force => return Ok(format("by force")),
        Label::Version(version) => return Err(superblock::unsupported_version(device, version)),
        Label::Foreign => {
            let message = "not an nvtier cache; it is only overwritten if that is forced";
            return Err(Error::new(ErrorKind::Foreign, message).in_file(device.path()));
        }
    };

    let old = superblock.geometry;
    let resized = format!("resized from {} to {size} bytes", old.device_bytes());
    let Some(geometry) = old.resized(size, device.alignment()) else {
        let mut plan =
            format("anew, as its segments do not suit the size and alignment; kept no blocks");
        (plan.superblock.generation, plan.superblock.wear) =
            (superblock.generation, superblock.wear);
        return Ok(plan);
    };
    superblock.geometry = geometry;
    superblock.segments_begun = superblock.segments_begun.min(geometry.segments() as u32);
    let change = match (geometry == old, both_sound) {
        (false, _) => Some(resized),
        (true, false) => Some("repaired a superblock".to_owned()),
        (true, true) => None,
    };
    Ok(Plan { superblock, change })
}

fn new_log(device: Arc<dyn Device>, superblock: &Superblock, options: &Options) -> Result<Log> {
    let geometry = superblock.geometry;
    if options.buffer_bytes < MIN_BUFFER_BYTES {
        let bytes = options.buffer_bytes;
        return Err(Error::invalid(format!("the write buffer needs 1 MiB, not {bytes} bytes")));
    }
    let simulated_size = options.simulated_size.unwrap_or(geometry.device_bytes());
    if !(1..=geometry.device_bytes() * 64).contains(&simulated_size) {
        let limits = "from one byte to 64 times the NVM tier";
        return Err(Error::invalid(format!(
            "the simulated size is {limits}, not {simulated_size}"
        )));
    }
    let filter = options.admission.filter(simulated_size);
    #[cfg(test)]
    let filter = options.filter.map_or(filter, |filter| filter());

    let buffer_bytes = usize::try_from(options.buffer_bytes).unwrap_or(usize::MAX);
    let allowance = allowance(superblock, options)?;
    // A block must fit a segment, and beside a write in hand in both the buffer and the budget.
    let affordable = allowance.as_ref().map_or(usize::MAX, |it| it.ceiling() as usize / 4);
    let max_block_bytes = (MAX_ENTRY_BYTES.min(geometry.entry_room(1)) - ENTRY_HEADER)
        .min(buffer_bytes / 2 - QUEUED_OVERHEAD)
        .min(affordable);
    Ok(Log {
        io: Io::new(device),
        geometry,
        seed: superblock.seed,
        max_block_bytes,
        index: Index::new(&geometry),
        stamps: (0..geometry.segments()).map(|_| AtomicU64::new(0)).collect(),
        seals: Seals::new(geometry.segments()),
        usage: Usage::new(options.eviction, geometry.segments()),
        filter,
        queue: Queue::new(buffer_bytes),
        allowance: allowance.map(Mutex::new),
        evicted: Counter::default(),
        rescued: Counter::default(),
    })
}

fn allowance(superblock: &Superblock, options: &Options) -> Result<Option<Allowance>> {
    let size = superblock.geometry.device_bytes();
    let rate = match (options.budget, options.burst) {
        (None, None) => return Ok(None),
        (None, Some(_)) => return Err(Error::invalid("a write burst needs a write budget")),
        (Some(Budget::BytesPerSecond(rate)), _) => rate,
        (Some(Budget::Dwpd(dwpd)), _) if dwpd.is_finite() && dwpd >= 0.0 => {
            (dwpd * size as f64 / 86_400.0) as u64
        }
        (Some(Budget::Dwpd(dwpd)), _) => {
            return Err(Error::invalid(format!("a write budget cannot be {dwpd} DWPD")));
        }
    };
    let reserve = meter::reserve(&superblock.geometry);
    // The writer would wait for ever for a write that costs more than can be saved up.
    let dearest_write = MIN_CEILING_BYTES.max(superblock.geometry.page() as u64 * 16);
    let least = reserve + dearest_write.max(meter::dearest_summary(&superblock.geometry));
    let burst = options.burst.unwrap_or(size.max(least));
    if burst < least {
        let message =
            format!("this cache needs a write burst of {least} bytes or more, not {burst}");
        return Err(Error::invalid(message));
    }
    Ok(Some(meter::restore(rate, burst - reserve, &superblock.wear, (options.wall_clock)())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_accepted_burst_can_pay_for_the_largest_summary() {
        let geometry = Geometry::new(1 << 30, 4096);
        let wear = Wear::new(0);
        let superblock = Superblock { generation: 0, seed: 0, geometry, segments_begun: 0, wear };
        let budget = Some(Budget::BytesPerSecond(1));
        let accept = |pages: u64| {
            let options = Options { budget, burst: Some(pages * 4096), ..Options::default() };
            allowance(&superblock, &options).ok()?
        };
        // With its seal, its mark and a save of the ledger.
        let cost = geometry.summary_bytes(geometry.max_entries()) + 3 * geometry.page();
        assert!((0..1024).find_map(accept).unwrap().ceiling() >= cost as u64);
    }
}
