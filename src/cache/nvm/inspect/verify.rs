//! Checks all that an opening or a read would rely on, beside a cache that may be writing.
//!
//! A segment is overwritten only after its seal or the superblock has disowned it. So a fault that
//! shows twice, while both stay as they are, is damage and no write in progress.

use std::fmt::Display;
use std::thread;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::info::JournalState;
use crate::cache::nvm::driver::{read_journal, read_superblock};
use crate::cache::nvm::format::{Copy, Entry, Item, SEAL_BYTES, Seal, Superblock};
use crate::device::{self, Device, PAGE};
use crate::{Error, ErrorKind, Result};

/// Time for a write that was in progress to end.
const PAUSE: Duration = Duration::from_millis(if cfg!(fuzzing) { 0 } else { 200 });
const MAX_LISTED: usize = 1000;

/// The result of [`CacheDevice::verify`](crate::CacheDevice::verify).
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Verification {
    /// Segments that hold entries, all of them sound.
    pub sound_segments: u64,
    /// Segments with a damaged seal, summary or entry.
    pub damaged_segments: u64,
    /// Segments that the cache has taken out of use. They are not read, and are not damage.
    pub retired_segments: u64,
    /// Segments that could not be checked, as a running cache was rewriting them.
    pub changed_segments: u64,
    /// Entries that passed, including those that have since been replaced or removed.
    pub sound_entries: u64,
    /// What is damaged, and where: one error for a superblock, the journal, a segment or a missing
    /// end. It lists the first 1,000, and is empty if the device is sound.
    pub damage: Vec<Error>,
}

/// What a look at one segment has found.
#[derive(Default)]
struct Finding {
    sound_entries: u64,
    fault: Option<Error>,
}

impl Verification {
    fn add(&mut self, Finding { sound_entries, fault }: Finding) {
        self.sound_entries += sound_entries;
        self.sound_segments += u64::from(sound_entries > 0 && fault.is_none());
        self.damaged_segments += u64::from(fault.is_some());
        self.damage.extend(fault.filter(|_| self.damage.len() < MAX_LISTED));
    }
}

pub(crate) fn run(device: &dyn Device, boot_id: Option<u128>) -> Result<Verification> {
    let mut result = Verification::default();
    let (mut superblock, faults) = check_label(device, boot_id)?;
    if !faults.is_empty() {
        thread::sleep(PAUSE);
        (superblock, result.damage) = check_label(device, boot_id)?;
        result.damage.retain(|again| faults.iter().any(|first| first.offset() == again.offset()));
    }
    result.retired_segments = superblock.validity.retired.len() as u64;

    let mut suspects = Vec::new();
    for segment in (0..superblock.begun()).filter(|&segment| superblock.has_seal(segment)) {
        match check_segment(device, &superblock, segment) {
            Finding { fault: Some(_), .. } => {
                suspects.push((segment, seal_digest(device, &superblock, segment)));
            }
            sound => result.add(sound),
        }
    }
    if !suspects.is_empty() {
        thread::sleep(PAUSE);
        superblock = read_superblock(device)?.0;
    }
    for (segment, digest) in suspects {
        let finding =
            superblock.has_seal(segment).then(|| check_segment(device, &superblock, segment));
        let is_same_seal = seal_digest(device, &superblock, segment) == digest;
        let (now, _) = read_superblock(device)?;
        let terms = |it: &Superblock| {
            (it.seed, it.validity.floor, it.validity.sequence_limit, it.has_seal(segment))
        };
        let is_unchanged = is_same_seal && terms(&now) == terms(&superblock);
        match finding.filter(|finding| finding.fault.is_none() || is_unchanged) {
            Some(finding) => result.add(finding),
            None => result.changed_segments += 1,
        }
        superblock = now;
    }
    Ok(result)
}

/// The superblock, and the faults of the device's length, of the other copy and of the journal.
fn check_label(device: &dyn Device, boot_id: Option<u128>) -> Result<(Superblock, Vec<Error>)> {
    let (superblock, other) = read_superblock(device)?;
    let mut faults = Vec::new();
    let size = device.size().map_err(|cause| Error::io(device.path(), "find its size", cause))?;
    let capacity = superblock.geometry.device_bytes();
    if size < capacity {
        let message =
            format!("it was cut short at offset {size}, and should have {capacity} bytes");
        faults.push(Error::new(ErrorKind::Corrupt, message).in_file(device.path()).at(size));
    }
    let offset =
        Superblock { generation: superblock.generation + 1, ..superblock.clone() }.offset();
    let what = "a copy of the superblock";
    match other {
        // A new cache has yet to write it.
        Some(Copy::Absent) if superblock.segments_begun == 0 => {}
        Some(Copy::Unreadable(cause)) => faults.push(unreadable(device, what, offset, cause)),
        Some(_) => faults.push(damaged(device, what, offset)),
        None => {}
    }
    let Superblock { geometry, journal_tail, .. } = superblock;
    if JournalState::of(&superblock, boot_id) != JournalState::Incomplete
        && read_journal(device, &superblock, journal_tail).is_none()
        // A running cache may have gone on to reuse its pages.
        && read_superblock(device)?.0.journal_tail == journal_tail
    {
        faults.push(damaged(
            device,
            "the journal that starts",
            geometry.journal_offset(journal_tail),
        ));
    }
    Ok((superblock, faults))
}

fn check_segment(device: &dyn Device, superblock: &Superblock, segment: usize) -> Finding {
    match read_summary(device, superblock, segment) {
        Ok(Some((seal, items))) => check_entries(device, superblock, segment, &seal, &items),
        Ok(None) => Finding::default(),
        Err(fault) => Finding { sound_entries: 0, fault: Some(fault) },
    }
}

/// `None` for an empty segment.
fn read_summary(
    device: &dyn Device,
    Superblock { geometry, seed, validity, .. }: &Superblock,
    segment: usize,
) -> Result<Option<(Seal, Vec<Item>)>> {
    let seal =
        read_part(device, "seal", segment, (geometry.seal_offset(segment), SEAL_BYTES), |it| {
            Seal::decode(it, geometry, *seed, segment)
                .filter(|seal| seal.entries == 0 || seal.sequence < validity.sequence_limit)
        })?;
    if seal.entries == 0 || seal.sequence < validity.floor {
        return Ok(None);
    }
    let entries = seal.entries as usize;
    let footer = (geometry.footer_offset(segment, entries), geometry.footer_bytes(entries));
    let decode = |footer: &[u8]| seal.decode_footer(footer, geometry, *seed, segment);
    Ok(Some((seal, read_part(device, "summary", segment, footer, decode)?)))
}

fn check_entries(
    device: &dyn Device,
    Superblock { geometry, seed, .. }: &Superblock,
    segment: usize,
    seal: &Seal,
    items: &[Item],
) -> Finding {
    let is_sound = |item: &Item, bytes: &[u8]| {
        Entry::decode(bytes, seal.stamp, item.location.offset)
            .is_some_and(|entry| entry.key.hashed(*seed).hash == item.hash)
    };
    let start = geometry.segment_start(segment);
    let length = (geometry.seal_offset(segment) - start) as usize;
    let range = |item: &Item| geometry.range_of(item.location);
    let wanted = items.iter().map(|item| item.location.end() - start).max().unwrap_or(0) as usize;
    let whole = device::read_range(device, start, wanted.min(length), |bytes| {
        let entry = |(offset, length): (u64, usize)| &bytes[(offset - start) as usize..][..length];
        Vec::from_iter(items.iter().filter(|item| !is_sound(item, entry(range(item)))))
    });
    // One bad page fails the whole read, and need not cost all entries.
    let bad = whole.unwrap_or_else(|_| {
        let mut bad = Vec::new();
        device::read_ranges(device, &Vec::from_iter(items.iter().map(range)), |position, bytes| {
            let item = &items[position];
            bad.extend((!bytes.is_ok_and(|bytes| is_sound(item, bytes))).then_some(item));
        });
        bad
    });
    let fault = bad.iter().map(|item| item.location.offset).min().map(|offset| {
        let (bad, all) = (bad.len(), items.len());
        let message = format!(
            "segment {segment} has damage in {bad} of its {all} entries, first at offset {offset}"
        );
        Error::new(ErrorKind::Corrupt, message).in_file(device.path()).at(offset)
    });
    Finding { sound_entries: (items.len() - bad.len()) as u64, fault }
}

/// Changes whenever the segment's seal does.
fn seal_digest(device: &dyn Device, superblock: &Superblock, segment: usize) -> Option<u64> {
    device::read_range(device, superblock.geometry.seal_offset(segment), PAGE, xxh3_64).ok()
}

fn read_part<T>(
    device: &dyn Device,
    part: &str,
    segment: usize,
    (offset, length): (u64, usize),
    decode: impl FnOnce(&[u8]) -> Option<T>,
) -> Result<T> {
    let what = format_args!("the {part} of segment {segment}");
    device::read_range(device, offset, length, decode)
        .map_err(|cause| unreadable(device, what, offset, cause))?
        .ok_or_else(|| damaged(device, what, offset))
}

fn damaged(device: &dyn Device, what: impl Display, offset: u64) -> Error {
    let message = format!("{what} at offset {offset} is damaged");
    Error::new(ErrorKind::Corrupt, message).in_file(device.path()).at(offset)
}

fn unreadable(
    device: &dyn Device,
    what: impl Display,
    offset: u64,
    cause: std::io::Error,
) -> Error {
    Error::io(device.path(), format_args!("read {what} at offset {offset}"), cause).at(offset)
}
