//! Taking an NVM device into use: checking its size and its label, or formatting it.

use std::sync::Arc;

use super::config::{Config, Nvm};
use super::directory::Directory;
use super::label::{Label, MAGIC};
use super::ledger::NvmLedger;
use super::manifest::{MAX_SEGMENT_BYTES, Manifest};
use super::segment::TierKind;
use super::tier::Tier;
use crate::device::{self, Device, OpenMode, PAGE, StandIn};
use crate::wear::Budget;
use crate::{Error, ErrorKind, Result};

const SIZES: std::ops::RangeInclusive<u64> = 2 << 20..=16 << 40;
const MIN_SEGMENTS: u64 = 32;

pub(super) struct Opened {
    pub tier: Tier,
    pub size: u64,
    pub ledger: NvmLedger,
}

pub(super) fn open(
    config: &Config,
    directory: &Directory,
    manifest: &mut Manifest,
) -> Result<Option<Opened>> {
    let in_use = !manifest.nvm.segments.is_empty();
    let device: Arc<dyn Device> = match config.nvm.as_ref().filter(|_| config.nvm_bytes != Some(0))
    {
        None | Some(Nvm::StandIn(_)) if in_use => {
            let message = "keeps records on an NVM device: open it with that device, or abandon that if it is lost";
            return Err(Error::invalid(message).in_file(&directory.path));
        }
        None => return Ok(None),
        Some(Nvm::StandIn(latency)) => Arc::new(StandIn::new(*latency, &config.io)?),
        Some(Nvm::Path(path)) => {
            if in_use || config.nvm_bytes.is_none_or(|bytes| !SIZES.contains(&bytes)) {
                // A mistyped path or size must not leave an empty file.
                check_size(config.nvm_bytes.unwrap_or(*SIZES.start()))?;
                directory.volume.open(path, OpenMode::Read)?;
            }
            let device = directory.volume.open_in(path, OpenMode::Own, &config.io)?;
            directory.volume.sync_dir(device::parent(path))?;
            device
        }
    };
    let path = device.path();
    let present = device.size().map_err(|cause| Error::io(path, "find its size", cause))?;
    let size = config.nvm_bytes.unwrap_or(present);
    check_size(size).map_err(|error| error.in_file(path))?;
    if device.has_fixed_size() && size > present {
        let message = format!("the device has {present} bytes, fewer than the {size} asked for");
        return Err(Error::invalid(message).in_file(path));
    }

    let found = read_label(&*device, present, manifest.identity, in_use, config.force)?;
    let is_labelled = found.is_some();
    if !in_use {
        let fitting = 1 << (size / (2 * MIN_SEGMENTS)).ilog2();
        manifest.nvm.segment_bytes = u64::min(fitting, MAX_SEGMENT_BYTES.into()) as u32;
    } else if size < MIN_SEGMENTS * u64::from(manifest.nvm.segment_bytes) {
        return Err(Error::invalid("evacuate it before making it so much smaller").in_file(path));
    }
    let tier = Tier::new(device.clone(), TierKind::Nvm, size, &manifest.nvm)?;

    let label = found.unwrap_or_else(|| Label::new(manifest.identity));
    let rate = Budget::rate(config.budget, config.burst, size)?;
    let budget = rate.map(|rate| (rate, config.burst.unwrap_or(size)));
    let mut ledger = NvmLedger::open(device.clone(), label, size, budget, manifest.bucket);

    // An empty file is labelled before it grows, or a crash would leave one that is not ours.
    if !is_labelled {
        ledger.save_if_outdated()?;
    }
    if !device.has_fixed_size() && present != size {
        let resized = device.resize(size).and_then(|()| device.sync());
        resized
            .map_err(|cause| Error::io(path, format_args!("make it {size} bytes long"), cause))?;
    }
    Ok(Some(Opened { tier, size, ledger }))
}

fn check_size(size: u64) -> Result<()> {
    if SIZES.contains(&size) {
        return Ok(());
    }
    Err(Error::invalid(format!("an NVM tier takes 2 MiB to 16 TiB, not {size} bytes")))
}

/// The store's label on the device, or `None` if the device may be given one.
fn read_label(
    device: &dyn Device,
    size: u64,
    identity: u64,
    in_use: bool,
    force: bool,
) -> Result<Option<Label>> {
    let found = device::read_range(device, 0, size.min(PAGE as u64) as usize, <[u8]>::to_vec)
        .map_err(|cause| Error::io(device.path(), "read its label", cause))?;
    let is_blank = size <= PAGE as u64 && found.iter().all(|&byte| byte == 0);
    let (kind, message) =
        if let Some(label) = Label::decode(&found).filter(|label| label.identity() == identity) {
            return Ok(Some(label));
        } else if in_use {
            (ErrorKind::Corrupt, "is not the device that this store keeps its records on")
        } else if is_blank || force {
            return Ok(None);
        } else if found.starts_with(MAGIC) {
            (
                ErrorKind::Foreign,
                "belongs to another record store; it is only overwritten if that is forced",
            )
        } else {
            (ErrorKind::Foreign, "holds other data; it is only overwritten if that is forced")
        };
    Err(Error::new(kind, message).in_file(device.path()))
}
