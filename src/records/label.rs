//! The first page of an NVM device. It binds the device to one store, and holds its ledger twice.
//!
//! ```text
//! 0     "nvtierRN" | the store's identity: u64
//! 16    a copy of the ledger
//! 2048  the other copy
//! copy: XXH3 of the body, seeded with the identity: u64 | length of the body: u32 | the body: `Saved`
//! ```
//!
//! A save writes the whole page but changes one copy only, so a torn write harms neither the identity
//! nor the other copy. Early releases wrote zeros in place of both, and ignore them.

use std::ops::Range;

use bytes::BufMut;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::device::{self, AlignedBuf, Device, PAGE};
use crate::encoding::{self, Decode, Encode};
use crate::wear::StoredLedger;
use crate::{Error, ErrorKind, Result, checksum};

pub(super) const MAGIC: &[u8; 8] = b"nvtierRN";
const HEADER_BYTES: usize = 16;
const COPIES: [Range<usize>; 2] = [HEADER_BYTES..PAGE / 2, PAGE / 2..PAGE];
/// As many as fit in a copy.
const MAX_DAYS: usize = 160;

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub(super) struct Saved {
    /// Counts the saves.
    generation: u64,
    /// The size of the NVM tier.
    pub capacity: u64,
    pub ledger: StoredLedger,
}

pub(super) struct Label {
    page: AlignedBuf,
    identity: u64,
}

impl Label {
    /// One without a ledger.
    pub(super) fn new(identity: u64) -> Self {
        let mut page = AlignedBuf::zeroed(PAGE);
        page[..HEADER_BYTES].copy_from_slice(&[*MAGIC, identity.to_le_bytes()].concat());
        Self { page, identity }
    }

    /// `None` unless `start`, which is a page at most, is that of a record store's device.
    pub(super) fn decode(start: &[u8]) -> Option<Self> {
        let mut label = Self::new(u64::from_le_bytes(*start.strip_prefix(MAGIC)?.first_chunk()?));
        label.page[..start.len()].copy_from_slice(start);
        Some(label)
    }

    pub(super) fn identity(&self) -> u64 {
        self.identity
    }

    pub(super) fn page(&self) -> &[u8] {
        &self.page
    }

    /// The newest sound copy, with its number.
    pub(super) fn newest(&self) -> Option<(usize, Saved)> {
        let copies = (0..COPIES.len()).filter_map(|copy| Some((copy, self.get(copy)?)));
        copies.max_by_key(|(_, saved)| saved.generation)
    }

    /// Makes `copy` the newest.
    pub(super) fn set(&mut self, copy: usize, capacity: u64, mut ledger: StoredLedger) {
        ledger.keep_last_days(MAX_DAYS);
        let generation = self.newest().map_or(0, |(_, saved)| saved.generation.saturating_add(1));
        let body = encoding::encode(&Saved { generation, capacity, ledger });
        let mut bytes = &mut self.page[COPIES[copy].clone()];
        bytes.put_u64_le(xxh3_64_with_seed(&body, self.identity));
        bytes.put_u32_le(body.len() as u32);
        bytes.put_slice(&body);
        bytes.fill(0);
    }

    fn get(&self, copy: usize) -> Option<Saved> {
        let (sum, rest) = self.page[COPIES[copy].clone()].split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
        checksum::passes(u64::from_le_bytes(*sum), xxh3_64_with_seed(body, self.identity))
            .then(|| encoding::decode::<Saved>(body))?
            .filter(|saved| saved.ledger.is_valid())
    }
}

/// The size of the NVM tier on `device`, and its ledger; `None` if no record store has labelled it.
pub(crate) fn read_ledger(device: &dyn Device) -> Result<Option<(u64, StoredLedger)>> {
    // If this page cannot be read, the device may yet be a cache with a sound second superblock.
    let Ok(Some(label)) = device::read_range(device, 0, PAGE, Label::decode) else {
        return Ok(None);
    };
    if let Some((_, saved)) = label.newest() {
        return Ok(Some((saved.capacity, saved.ledger)));
    }
    let (kind, problem) = if label.page[HEADER_BYTES..].iter().all(|&byte| byte == 0) {
        (ErrorKind::Unsupported, "the release that last opened this record store kept no ledger")
    } else {
        (ErrorKind::Corrupt, "both copies of this record store's ledger are damaged")
    };
    let message = format!("{problem}; the count starts when the store is next opened");
    Err(Error::new(kind, message).in_file(device.path()))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;
    use crate::wear::{Permit, Urgency, Wear};

    #[test]
    fn a_year_fits_either_copy_and_damage_to_the_newer_leaves_the_older() {
        let mut wear = Wear::open(StoredLedger::new(UNIX_EPOCH), None, 10, UNIX_EPOCH);
        let mut label = Label::new(7);
        for day in 0..365 {
            let permit = wear.request_save(Urgency::CanWait, Duration::from_secs(day * 86_400));
            let Permit::AfterSaving(ledger) = permit else { panic!("{permit:?}") };
            label.set(day as usize % 2, 1 << 30, ledger);
            wear.note_written(10);
            wear.end_save(true);
        }
        let newest = |label: &Label| {
            let (copy, Saved { ledger, .. }) =
                Label::decode(label.page()).unwrap().newest().unwrap();
            (copy, ledger.bytes_written(), ledger.days().count())
        };
        assert_eq!(newest(&label), (0, 3650, 160));
        label.page[1000] ^= 1;
        assert_eq!(newest(&label), (1, 3640, 160));
    }
}
