//! Taking a device into use: formatting it, or finding what an earlier process left there.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::geometry::{self, Geometry, MAX_PAGE};
use super::index::Index;
use super::io::Io;
use super::log::Log;
use super::meter::Meter;
use super::options::Options;
use super::policy::Policy;
use super::queue::Queue;
use super::seals::Seals;
use super::superblock::{self, Label, Superblock};
use super::writer::Writer;
use crate::cache::codec::Shrinkage;
use crate::cache::stats::Counter;
use crate::device::Device;
use crate::wear::{Limit, StoredLedger, TokenBucket, Wear};
use crate::{Error, ErrorKind, Result};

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
    let wear = new_wear(&superblock, options).map_err(|it| it.in_file(&path))?;
    let log = new_log(device, &superblock, wear.bucket(), options);
    let log = Arc::new(log.map_err(|it| it.in_file(&path))?);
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
    let mut meter = Meter::new(Arc::clone(&log), superblock, wear, options.wall_clock);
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
        report.push(format!("kept {} blocks", log.policy.usage.live_entries()));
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
    } else if device.has_fixed_size() && size > present {
        format!("the device has {present} bytes, fewer than the {size} asked for")
    } else if device.alignment() as u64 > MAX_PAGE {
        format!("the device needs an alignment of {}, and 64 KiB is the most", device.alignment())
    } else {
        return geometry::check_device_bytes(size).map(|()| size);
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
            wear: StoredLedger::new((options.wall_clock)()),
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

fn new_wear(superblock: &Superblock, options: &Options) -> Result<Wear> {
    let Superblock { geometry, wear: ledger, .. } = superblock;
    let limit = match options.write_rate(geometry.device_bytes())? {
        Some(bytes_per_second) => {
            Some(Limit { bytes_per_second, ceiling: options.ceiling(geometry)? })
        }
        None => None,
    };
    Ok(Wear::open(ledger.clone(), limit, geometry.page() as u64, (options.wall_clock)()))
}

fn new_log(
    device: Arc<dyn Device>,
    superblock: &Superblock,
    allowance: Option<TokenBucket>,
    options: &Options,
) -> Result<Log> {
    let geometry = superblock.geometry;
    let size = geometry.device_bytes();
    let max_block_bytes =
        options.max_block_bytes(&geometry, allowance.as_ref().map(TokenBucket::ceiling))?;
    Ok(Log {
        packing: device.io_mode().into(),
        full_write: options.full_write(&geometry),
        io: Io::new(device),
        geometry,
        seed: superblock.seed,
        max_block_bytes,
        index: Index::new(&geometry),
        stamps: (0..geometry.segments()).map(|_| AtomicU64::new(0)).collect(),
        seals: Seals::new(geometry.segments()),
        policy: Policy::new(options, size, geometry.segments(), allowance)?,
        queue: Queue::new(usize::try_from(options.buffer_bytes).unwrap_or(usize::MAX)),
        shrinkage: Shrinkage::default(),
        evicted: Counter::default(),
        rescued: Counter::default(),
    })
}
