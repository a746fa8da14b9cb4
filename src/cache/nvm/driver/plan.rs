//! What a device is to become, given what it holds.

use super::label;
use crate::cache::nvm::format::{
    Geometry, Label, MAX_PAGE, Superblock, VERSION, Validity, check_size,
};
use crate::cache::nvm::log::Options;
use crate::device::Device;
use crate::wear::StoredLedger;
use crate::{Error, ErrorKind, Result};

pub(super) struct Plan {
    pub(super) superblock: Superblock,
    /// Nothing that the device holds is kept.
    pub(super) is_formatted: bool,
    /// The device has another superblock, in one copy at least.
    pub(super) must_store: bool,
    /// What is done to it, for the user.
    pub(super) remarks: Vec<String>,
}

impl Plan {
    /// For a device that has `present` bytes and is to have `size`. A new format takes `seed`.
    pub(super) fn new(
        device: &dyn Device,
        (present, size): (u64, u64),
        seed: Option<u64>,
        options: &Options,
    ) -> Result<Self> {
        check_device(device, present, size)?;
        let format = |why: &str| {
            check_size(size).map_err(|error| error.in_file(device.path()))?;
            let geometry = Geometry::new(size, device.alignment());
            let ledger = StoredLedger::new((options.wall_clock)());
            let mut superblock =
                Superblock::new(seed.unwrap_or_else(|| fastrand::u64(..)), geometry, ledger);
            // Stamps follow from sequences, and must differ from an earlier format's with this seed.
            superblock.validity.sequence_limit = fastrand::u64(..1 << 28) * Validity::SEQUENCE_STEP;
            let remarks = vec![format!("formatted {why}")];
            Ok(Self { superblock, is_formatted: true, must_store: true, remarks })
        };
        if present == 0 {
            return format("a new cache");
        }
        let (mut superblock, other) = match label::read_label(device)? {
            Label::Ours { newest, other } => (*newest, other),
            Label::Damaged => return format("anew, as both superblocks were damaged"),
            Label::Foreign | Label::Version(_) if options.force => return format("by force"),
            Label::Version(version) => return Err(label::unsupported_version(device, version)),
            Label::Foreign => {
                let message = "not an nvtier cache; it is only overwritten if that is forced";
                return Err(Error::new(ErrorKind::Foreign, message).in_file(device.path()));
            }
        };

        let old = superblock.geometry;
        if size != old.device_bytes() {
            check_size(size).map_err(|error| error.in_file(device.path()))?;
        }
        let Some(geometry) = old.resized(size, device.alignment()) else {
            let mut plan =
                format("anew, as its segments do not suit the size and alignment; kept no blocks")?;
            (plan.superblock.generation, plan.superblock.ledger) =
                (superblock.generation, superblock.ledger);
            return Ok(plan);
        };
        // A crash may have come between the writes of the two copies.
        let is_agreed = other.as_ref().is_ok_and(|other| other.agrees_with(&superblock));
        let mut remarks = Vec::new();
        if superblock.version < VERSION {
            remarks.push(format!("upgraded from format version {}", superblock.version));
        }
        if geometry != old {
            remarks.push(format!("resized from {} to {size} bytes", old.device_bytes()));
        } else if other.is_err() {
            remarks.push("repaired a superblock".to_owned());
        }
        (superblock.version, superblock.geometry) = (VERSION, geometry);
        superblock.segments_begun = superblock.segments_begun.min(geometry.segments() as u32);
        Ok(Self {
            superblock,
            is_formatted: false,
            must_store: !is_agreed || !remarks.is_empty(),
            remarks,
        })
    }
}

fn check_device(device: &dyn Device, present: u64, size: u64) -> Result<()> {
    let problem = if device.has_fixed_size() && size > present {
        format!("the device has {present} bytes, fewer than the {size} asked for")
    } else if device.alignment() as u64 > MAX_PAGE {
        format!("the device needs an alignment of {}, and 64 KiB is the most", device.alignment())
    } else {
        return Ok(());
    };
    Err(Error::invalid(problem).in_file(device.path()))
}
