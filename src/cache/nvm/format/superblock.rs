//! The record that makes a device ours, in two copies, so that one is sound while the other is written.
//!
//! ```text
//! 0   8    "nvtierNV"
//! 8   u32  format version
//! 12  u32  length of the body
//! 16  u64  XXH3 of bytes 0 to 16 XOR XXH3 of the body
//! 24       the body, as `crate::encoding` writes it: `Base`, and from version 2 on `Extension`
//! ```
//!
//! Every version keeps these first 24 bytes, so that a newer format is told from a damaged one.

use std::io;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::geometry::{Geometry, HEAD_BYTES, SUPERBLOCK_OFFSETS};
use crate::checksum;
use crate::device::PAGE;
use crate::encoding::{self, Decode, Encode};
use crate::wear::StoredLedger;

const MAGIC: &[u8; 8] = b"nvtierNV";
pub(crate) const VERSION: u32 = 2;
const HEADER_BYTES: usize = 24;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Superblock {
    /// The version that it was read in. It is always written in the newest.
    pub(crate) version: u32,
    /// Grows with each write of this record. Its lowest bit is the copy that it belongs in.
    pub(crate) generation: u64,
    /// Seeds key hashes, seals and the journal, so a new one voids all segments.
    pub(crate) seed: u64,
    pub(crate) geometry: Geometry,
    /// Segments from this one on have no seal of ours, whatever they seem to hold.
    pub(crate) segments_begun: u32,
    pub(crate) ledger: StoredLedger,
    /// The number of the journal's first page that is still needed.
    pub(crate) journal_tail: u64,
    /// The pages before this one are complete. Under [`Mark::Journal`], it and those that it leads
    /// to count as well.
    pub(crate) journal_head: u64,
    pub(crate) validity: Validity,
}

/// What decides whether an entry may be served. A change of it is written to both copies before
/// anything relies on it, so that the loss of either copy brings nothing back.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub(crate) struct Validity {
    pub(crate) mark: Mark,
    /// No segment has this sequence, or a higher one.
    pub(crate) sequence_limit: u64,
    /// Segments with a lower sequence are empty.
    pub(crate) floor: u64,
    /// In segments with a lower sequence, the mutable entries are dead.
    pub(crate) mutable_floor: u64,
    pub(crate) membership: Membership,
    /// Segments that are empty whatever their seal says, as it could not be read or written.
    pub(crate) retired: Vec<u32>,
}

/// Whether the device knows of every change of a mutable key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Mark {
    /// It does, durably.
    #[default]
    Clean,
    /// It does, but not durably: the journal is whole only during the boot with this id.
    Journal(u128),
    /// It does not, so every mutable entry is in doubt.
    Unrecorded,
}

/// The set of devices that this one last served in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Membership {
    /// Shared by all sets that descend from one.
    pub(crate) family: u64,
    /// Counts the changes of the set.
    pub(crate) epoch: u32,
    /// The sum of the members' seeds, which tells two sets of one epoch apart.
    pub(crate) digest: u64,
    pub(crate) members: u8,
}

impl Membership {
    pub(crate) fn alone(seed: u64) -> Self {
        Self { family: seed, epoch: 0, digest: seed, members: 1 }
    }
}

impl Validity {
    /// As many as fit in [`SUPERBLOCK_BYTES`](super::geometry::SUPERBLOCK_BYTES).
    pub(crate) const MAX_RETIRED: usize = 1024;
    /// The sequences that a process reserves at a time. Version 1 cannot have used as many.
    pub(crate) const SEQUENCE_STEP: u64 = 1 << 32;
}

#[derive(Encode, Decode)]
struct Base {
    generation: u64,
    seed: u64,
    page_bytes: u32,
    segment_bytes: u32,
    device_bytes: u64,
    segments_begun: u32,
    ledger: StoredLedger,
}

#[derive(Encode, Decode)]
struct Extension {
    first_segment: u64,
    journal_tail: u64,
    journal_head: u64,
    validity: Validity,
}

impl Superblock {
    /// That of an empty cache.
    pub(crate) fn new(seed: u64, geometry: Geometry, ledger: StoredLedger) -> Self {
        Self {
            version: VERSION,
            generation: 0,
            seed,
            geometry,
            segments_begun: 0,
            ledger,
            journal_tail: 0,
            journal_head: 0,
            validity: Validity { membership: Membership::alone(seed), ..Validity::default() },
        }
    }

    /// Whether the two would serve the same entries.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        *self == Self { generation: self.generation, ledger: self.ledger.clone(), ..other.clone() }
    }

    /// The number of segments that have been taken into use.
    pub(crate) fn begun(&self) -> usize {
        self.geometry.segments().min(self.segments_begun as usize)
    }

    /// Whether the segment's seal counts.
    pub(crate) fn has_seal(&self, segment: usize) -> bool {
        segment < self.begun() && !self.validity.retired.contains(&(segment as u32))
    }

    pub(crate) fn offset(&self) -> u64 {
        SUPERBLOCK_OFFSETS[(self.generation % 2) as usize]
    }

    /// What a write of it takes, at most.
    pub(crate) fn bytes(&self) -> usize {
        // The first page has this much left beside a full ledger.
        const RETIRED_IN_FIRST_PAGE: usize = 8;
        let pages = if self.validity.retired.len() > RETIRED_IN_FIRST_PAGE { 2 } else { 1 };
        (pages * PAGE).max(self.geometry.page())
    }

    /// Fills a zeroed `buffer` of [`Superblock::bytes`].
    pub(crate) fn encode(&self, mut buffer: &mut [u8]) {
        let Self { generation, seed, segments_begun, journal_tail, journal_head, .. } = *self;
        let Geometry { page_bytes, segment_bytes, device_bytes, first_segment, .. } = self.geometry;
        let (ledger, validity) = (self.ledger.clone(), self.validity.clone());
        let body = encoding::encode(&(
            Base {
                generation,
                seed,
                page_bytes,
                segment_bytes,
                device_bytes,
                segments_begun,
                ledger,
            },
            Extension { first_segment, journal_tail, journal_head, validity },
        ));
        let header = [&MAGIC[..], &VERSION.to_le_bytes(), &(body.len() as u32).to_le_bytes()];
        let header = header.concat();
        buffer.put_slice(&header);
        buffer.put_u64_le(xxh3_64(&header) ^ xxh3_64(&body));
        buffer.put_slice(&body);
    }

    fn decode(version: u32, body: &[u8]) -> Option<Self> {
        let (base, more) = match version {
            1 => {
                let base: Base = encoding::decode(body)?;
                let validity = Validity {
                    sequence_limit: Validity::SEQUENCE_STEP,
                    membership: Membership::alone(base.seed),
                    ..Validity::default()
                };
                let first_segment = HEAD_BYTES;
                (base, Extension { first_segment, journal_tail: 0, journal_head: 0, validity })
            }
            _ => encoding::decode(body)?,
        };
        let Base { generation, seed, segments_begun, ledger, .. } = base;
        let Extension { first_segment, journal_tail, journal_head, validity } = more;
        let geometry =
            Geometry::of(base.page_bytes, base.segment_bytes, base.device_bytes, first_segment);
        // No count gets near the end of its range by use, and this keeps their sums from overflowing.
        let counts = [generation, journal_head, validity.sequence_limit];
        let is_valid = geometry.is_valid()
            && ledger.is_valid()
            && counts.iter().all(|&count| count < 1 << 63)
            && journal_tail <= journal_head
            && validity.floor.max(validity.mutable_floor) <= validity.sequence_limit
            && validity.retired.len() <= Validity::MAX_RETIRED;
        is_valid.then_some(Self {
            version,
            generation,
            seed,
            geometry,
            segments_begun,
            ledger,
            journal_tail,
            journal_head,
            validity,
        })
    }
}

/// What lies where a superblock belongs.
pub(crate) enum Copy {
    Sound(Box<Superblock>),
    Damaged,
    Version(u32),
    Absent,
    /// Something else has been written in its place.
    Foreign,
    Unreadable(io::Error),
}

impl Copy {
    pub(crate) fn decode(bytes: &[u8]) -> Self {
        let Some(mut rest) = bytes.strip_prefix(MAGIC).filter(|_| bytes.len() >= HEADER_BYTES)
        else {
            let blank = bytes.iter().take(PAGE).all(|&byte| byte == 0);
            let wrong_bytes = MAGIC.iter().zip(bytes).filter(|(ours, found)| ours != found).count();
            return if blank || wrong_bytes == 1 { Self::Absent } else { Self::Foreign };
        };
        let (version, length, sum) = (rest.get_u32_le(), rest.get_u32_le(), rest.get_u64_le());
        let header = &bytes[..HEADER_BYTES - 8];
        let is_sound = |body: &&[u8]| checksum::passes(sum, xxh3_64(header) ^ xxh3_64(body));
        match rest.get(..length as usize).filter(is_sound) {
            None => Self::Damaged,
            Some(_) if !(1..=VERSION).contains(&version) => Self::Version(version),
            Some(body) => {
                Superblock::decode(version, body).map(Box::new).map_or(Self::Damaged, Self::Sound)
            }
        }
    }
}

/// What the two copies say together.
pub(crate) enum Label {
    Ours {
        newest: Box<Superblock>,
        other: Result<Box<Superblock>, Copy>,
    },
    /// Ours, but neither copy can be used.
    Damaged,
    Version(u32),
    Foreign,
}

impl Label {
    pub(crate) fn of(copies: [Copy; 2]) -> io::Result<Self> {
        Ok(match copies {
            // A new owner may have overwritten either, and left the other standing.
            [Copy::Foreign, _] | [_, Copy::Foreign] | [Copy::Absent, Copy::Absent] => Self::Foreign,
            [Copy::Version(version), _] | [_, Copy::Version(version)] => Self::Version(version),
            [Copy::Sound(one), Copy::Sound(two)] => {
                let (newest, other) =
                    if one.generation > two.generation { (one, two) } else { (two, one) };
                Self::Ours { newest, other: Ok(other) }
            }
            [Copy::Sound(newest), other] | [other, Copy::Sound(newest)] => {
                Self::Ours { newest, other: Err(other) }
            }
            [Copy::Unreadable(error), _] | [_, Copy::Unreadable(error)] => return Err(error),
            _ => Self::Damaged,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn a_full_ledger_and_any_list_of_retired_segments_fit() {
        // The last field is the number of days, and each has twelve bytes.
        let mut stored = encoding::encode(&StoredLedger::new(UNIX_EPOCH));
        stored.splice(stored.len() - 8.., 320u64.to_le_bytes());
        stored.extend((0..320u32).flat_map(|day| [day, 1, 0]).flat_map(u32::to_le_bytes));
        let ledger = encoding::decode(&stored).unwrap();
        let mut superblock = Superblock::new(1, Geometry::new(1 << 30, PAGE), ledger);
        superblock.validity.mark = Mark::Journal(u128::MAX);
        for retired in [0, 8, 9, Validity::MAX_RETIRED] {
            superblock.validity.retired = vec![7; retired];
            let mut bytes = vec![0; superblock.bytes()];
            superblock.encode(&mut bytes);
            assert!(matches!(Copy::decode(&bytes), Copy::Sound(found) if *found == superblock));
        }
    }
}
