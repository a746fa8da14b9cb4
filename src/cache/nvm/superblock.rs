//! The record that makes a device ours, in two copies that are written in turn.
//!
//! ```text
//! 0   8    "nvtierNV"
//! 8   u32  format version
//! 12  u32  length of the body
//! 16  u64  XXH3 of bytes 0 to 16 XOR XXH3 of the body
//! 24       the body: `Superblock`, as `crate::encoding` writes it
//! ```
//!
//! Every version keeps these first 24 bytes, so that a newer format is told from a damaged one.

use std::io;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::geometry::{Geometry, SUPERBLOCK_OFFSETS};
use crate::device::{self, Device, PAGE};
use crate::encoding::{self, Decode, Encode};
use crate::wear::StoredLedger;
use crate::{Error, ErrorKind, Result, checksum};

const MAGIC: &[u8; 8] = b"nvtierNV";
pub(super) const VERSION: u32 = 1;
const HEADER_BYTES: usize = 24;

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub(super) struct Superblock {
    /// Counts the writes of this record. Its lowest bit is the copy that it belongs in.
    pub(super) generation: u64,
    /// Seeds key hashes and seals, so a new one voids all segments.
    pub(super) seed: u64,
    pub(super) geometry: Geometry,
    /// Segments from this one on have never been written, whatever they seem to hold.
    pub(super) segments_begun: u32,
    pub(super) wear: StoredLedger,
}

/// What the start of a device holds.
pub(super) enum Label {
    Ours {
        newest: Superblock,
        both_sound: bool,
    },
    /// Ours, but neither copy can be used.
    Damaged,
    Version(u32),
    Foreign,
}

enum Copy {
    Sound(Superblock),
    Damaged,
    Version(u32),
    Absent,
    /// Something else has been written in its place.
    Foreign,
    Unreadable(io::Error),
}

impl Superblock {
    pub(super) fn offset(&self) -> u64 {
        SUPERBLOCK_OFFSETS[(self.generation % 2) as usize]
    }

    pub(super) fn encode(&self, page: &mut [u8]) {
        self.encode_as(VERSION, page);
    }

    pub(super) fn encode_as(&self, version: u32, mut page: &mut [u8]) {
        let body = encoding::encode(self);
        let header = [&MAGIC[..], &version.to_le_bytes(), &(body.len() as u32).to_le_bytes()];
        let header = header.concat();
        page.put_slice(&header);
        page.put_u64_le(xxh3_64(&header) ^ xxh3_64(&body));
        page.put_slice(&body);
    }

    pub(super) fn read(device: &dyn Device) -> Result<Label> {
        let copies = SUPERBLOCK_OFFSETS.map(|offset| {
            device::read_range(device, offset, PAGE, decode).unwrap_or_else(|error| {
                let past_the_end = error.kind() == io::ErrorKind::UnexpectedEof;
                if past_the_end { Copy::Absent } else { Copy::Unreadable(error) }
            })
        });
        Ok(match copies {
            // A new owner labels the start of a device, and may leave the second copy standing.
            [Copy::Foreign, _] | [Copy::Absent, Copy::Absent | Copy::Foreign] => Label::Foreign,
            [Copy::Version(version), _] | [_, Copy::Version(version)] => Label::Version(version),
            [Copy::Sound(one), Copy::Sound(other)] => {
                let newest = if one.generation > other.generation { one } else { other };
                Label::Ours { newest, both_sound: true }
            }
            [Copy::Sound(newest), _] | [_, Copy::Sound(newest)] => {
                Label::Ours { newest, both_sound: false }
            }
            [Copy::Unreadable(error), _] | [_, Copy::Unreadable(error)] => {
                return Err(Error::io(device.path(), "read the superblock", error));
            }
            _ => Label::Damaged,
        })
    }
}

/// The size of the cache on `device`, and its ledger.
pub(crate) fn read_ledger(device: &dyn Device) -> Result<(u64, StoredLedger)> {
    let refuse = |kind, message| Err(Error::new(kind, message).in_file(device.path()));
    match Superblock::read(device)? {
        Label::Ours { newest, .. } => Ok((newest.geometry.device_bytes(), newest.wear)),
        Label::Version(version) => Err(unsupported_version(device, version)),
        Label::Damaged => refuse(ErrorKind::Corrupt, "both superblocks are damaged"),
        Label::Foreign => refuse(ErrorKind::Foreign, "not an nvtier cache"),
    }
}

pub(super) fn unsupported_version(device: &dyn Device, version: u32) -> Error {
    let message = format!(
        "the cache has format version {version} and this release reads version {VERSION}; \
         use the release that wrote it, or force it to be formatted anew"
    );
    Error::new(ErrorKind::Unsupported, message).in_file(device.path())
}

fn decode(page: &[u8]) -> Copy {
    let Some(mut rest) = page.strip_prefix(MAGIC) else {
        let blank = page.iter().all(|&byte| byte == 0);
        let wrong_bytes = MAGIC.iter().zip(page).filter(|(ours, found)| ours != found).count();
        return if blank || wrong_bytes == 1 { Copy::Absent } else { Copy::Foreign };
    };
    let (version, length, sum) = (rest.get_u32_le(), rest.get_u32_le(), rest.get_u64_le());
    let header = &page[..HEADER_BYTES - 8];
    let is_sound = |body: &&[u8]| checksum::passes(sum, xxh3_64(header) ^ xxh3_64(body));
    match rest.get(..length as usize).filter(is_sound) {
        None => Copy::Damaged,
        Some(_) if version != VERSION => Copy::Version(version),
        Some(body) => encoding::decode::<Superblock>(body)
            .filter(|found| found.geometry.is_valid() && found.wear.is_valid())
            .map_or(Copy::Damaged, Copy::Sound),
    }
}
