//! The bytes of a log.
//!
//! ```text
//! header: | magic: 8 | version: u32 | salt: u64 | synced: u64 | checksum: u64 |
//! record: | checksum: u64 | length: u32 | payload |
//! ```
//!
//! A power cut may drop, tear or reorder unsynced writes, so the records alone cannot tell a torn
//! tail from damage: sound ones may follow a hole in both. The header's `synced` does. It is
//! rewritten after each sync, so it never claims more than is durable, and it lies within one
//! sector, which a device writes whole or not at all.
//!
//! A record's checksum is seeded with the log's salt and the record's offset, so that neither the
//! remains of another log nor a misplaced write can pass for a record.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::checksum::passes;
use crate::{Error, ErrorKind, Result};

pub(super) const MAGIC: [u8; 8] = *b"nvtierWL";
const VERSION: u32 = 1;
const CHECKSUM: usize = 8;

pub(super) const HEADER_BYTES: usize = 36;

/// What a record takes besides its payload.
pub(super) const FRAME_BYTES: usize = CHECKSUM + 4;

pub(super) struct Header {
    pub(super) salt: u64,
    /// Every record that starts before this offset is durable.
    pub(super) synced: u64,
}

impl Header {
    pub(super) fn encode(&self) -> Vec<u8> {
        let (salt, synced) = (self.salt.to_le_bytes(), self.synced.to_le_bytes());
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &salt, &synced].concat();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// Every version keeps the magic, the version and the checksum in their places, so that a newer
    /// log is not taken for a damaged one.
    pub(super) fn decode(bytes: &[u8; HEADER_BYTES]) -> Result<Self> {
        let corrupt = |message| Err(Error::new(ErrorKind::Corrupt, message).at(0));
        if field(bytes, 0) != MAGIC {
            return corrupt("no log header at offset 0");
        }
        let checked = HEADER_BYTES - CHECKSUM;
        if !passes(u64::from_le_bytes(field(bytes, checked)), xxh3_64(&bytes[..checked])) {
            return corrupt("header at offset 0 fails its checksum");
        }
        match u32::from_le_bytes(field(bytes, 8)) {
            VERSION => Ok(Self {
                salt: u64::from_le_bytes(field(bytes, 12)),
                synced: u64::from_le_bytes(field(bytes, 20)),
            }),
            version => Err(Error::new(
                ErrorKind::Unsupported,
                format!("log format version {version} needs a newer release of nvtier"),
            )),
        }
    }
}

/// Adds to `buffer` the record that will lie at `offset`. `length` is that of all `parts`.
pub(super) fn put_record(
    buffer: &mut Vec<u8>,
    salt: u64,
    offset: u64,
    length: u32,
    parts: &[&[u8]],
) {
    let start = buffer.len();
    buffer.reserve(FRAME_BYTES + length as usize);
    buffer.extend_from_slice(&[0; CHECKSUM]);
    buffer.extend_from_slice(&length.to_le_bytes());
    for part in parts {
        buffer.extend_from_slice(part);
    }
    let record = &mut buffer[start..];
    let checksum = checksum(record, salt, offset);
    record[..CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
}

/// The size of the whole record that starts with `frame`.
pub(super) fn record_bytes(frame: &[u8]) -> usize {
    FRAME_BYTES + u32::from_le_bytes(field(frame, CHECKSUM)) as usize
}

/// `None` if `record` fails its checksum.
pub(super) fn payload(record: &[u8], salt: u64, offset: u64) -> Option<&[u8]> {
    passes(u64::from_le_bytes(field(record, 0)), checksum(record, salt, offset))
        .then(|| &record[FRAME_BYTES..])
}

fn checksum(record: &[u8], salt: u64, offset: u64) -> u64 {
    xxh3_64_with_seed(&record[CHECKSUM..], salt.wrapping_add(offset))
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[offset + i])
}
