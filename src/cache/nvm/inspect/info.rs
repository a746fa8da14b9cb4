//! What a device's superblock, and a sample of its seals, say of it.

use xxhash_rust::xxh3::xxh3_64;

use crate::Result;
use crate::cache::nvm::driver::read_superblock;
use crate::cache::nvm::format::{Mark, Membership, SEAL_BYTES, Seal, Superblock};
use crate::device::{self, Device};

/// The most seals that are read.
const SAMPLE: usize = 1024;

/// The result of [`CacheDevice::info`](crate::CacheDevice::info). Of a device in use, it is what a
/// restart would find.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheDeviceInfo {
    /// The version of the format that it is in.
    pub format_version: u32,
    /// What it is, such as `file on ext4`.
    pub medium: String,
    /// The bytes of it that the cache uses.
    pub capacity: u64,
    /// The size of a segment, which is the unit of eviction.
    pub segment_bytes: u64,
    /// All segments.
    pub segments: u64,
    /// Segments that hold entries.
    pub used_segments: u64,
    /// Segments that are out of use because their seal could not be read or written.
    pub retired_segments: u64,
    /// Stored blocks, including those that have since been replaced or removed.
    pub entries: u64,
    /// `used_segments` and `entries` come from a sample, as over 1,024 segments have been written.
    pub is_estimate: bool,
    /// The number of devices that the cache had when this one last served in it.
    pub set_devices: u64,
    /// The same on all of those devices. It changes whenever one joins or leaves.
    pub set_id: u64,
    /// Whether the changes of mutable keys are on record.
    pub journal: JournalState,
}

/// Whether a device knows of every change of a mutable key. Immutable keys do not depend on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum JournalState {
    /// It does, and a power cut would not change that.
    Synced,
    /// It does until the machine restarts. The cache is in use, or its process was killed.
    Unsynced,
    /// It does not. Unless a running cache makes up for that, the next opening drops the mutable keys.
    Incomplete,
}

impl JournalState {
    pub(super) fn of(superblock: &Superblock, boot_id: Option<u128>) -> Self {
        match superblock.validity.mark {
            Mark::Clean => Self::Synced,
            Mark::Journal(id) if Some(id) == boot_id => Self::Unsynced,
            Mark::Journal(_) | Mark::Unrecorded => Self::Incomplete,
        }
    }
}

pub(super) fn read(device: &dyn Device, boot_id: Option<u128>) -> Result<CacheDeviceInfo> {
    let (superblock, _) = read_superblock(device)?;
    let Superblock { geometry, seed, ref validity, .. } = superblock;
    let begun = superblock.begun();
    let count = begun.min(SAMPLE);
    let sample = Vec::from_iter((0..count).map(|position| position * begun / count));
    let seals = Vec::from_iter(sample.iter().map(|&it| (geometry.seal_offset(it), SEAL_BYTES)));
    let (mut used, mut entries) = (0, 0);
    device::read_ranges(device, &seals, |position, page| {
        let segment = sample[position];
        let seal = page.ok().and_then(|page| Seal::decode(page, &geometry, seed, segment));
        if let Some(seal) = seal.filter(|seal| seal.entries > 0 && seal.sequence >= validity.floor)
            && superblock.has_seal(segment)
        {
            used += 1;
            entries += u64::from(seal.entries);
        }
    });
    let scaled = |sampled: u64| sampled * begun as u64 / count.max(1) as u64;
    let Membership { family, epoch, digest, members } = validity.membership;
    Ok(CacheDeviceInfo {
        format_version: superblock.version,
        medium: device.medium(),
        capacity: geometry.device_bytes(),
        segment_bytes: geometry.segment_bytes() as u64,
        segments: geometry.segments() as u64,
        used_segments: scaled(used),
        retired_segments: validity.retired.len() as u64,
        entries: scaled(entries),
        is_estimate: count < begun,
        set_devices: members.into(),
        // Hashed, as these give away the seed of the keys' hashes.
        set_id: xxh3_64([family, epoch.into(), digest].map(u64::to_le_bytes).as_flattened()),
        journal: JournalState::of(&superblock, boot_id),
    })
}
