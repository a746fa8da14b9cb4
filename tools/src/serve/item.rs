//! A memcached item as the value of a record.
//!
//! ```text
//! | cas: u64 | expires, in seconds since 1970, or 0: u32 | flags: u32 | data |
//! ```

use std::time::{SystemTime, UNIX_EPOCH};

use nvtier::Bytes;

pub(super) const HEADER_BYTES: usize = 16;
/// A larger expiry is a date, and not a number of seconds from now.
const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 3600;
pub(super) const NEVER: u32 = 0;

#[derive(Clone)]
pub(super) struct Item {
    pub cas: u64,
    pub expires: u32,
    pub flags: u32,
    pub data: Bytes,
}

impl Item {
    pub(super) fn decode(mut value: Bytes) -> Option<Self> {
        let header = u128::from_le_bytes(*value.first_chunk()?);
        bytes::Buf::advance(&mut value, HEADER_BYTES);
        let (expires, flags) = ((header >> 64) as u32, (header >> 96) as u32);
        Some(Self { cas: header as u64, expires, flags, data: value })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Self { cas, expires, flags, data } = self;
        [&cas.to_le_bytes()[..], &expires.to_le_bytes(), &flags.to_le_bytes(), data].concat()
    }

    pub(super) fn has_expired(&self) -> bool {
        self.expires != NEVER && self.expires <= now()
    }
}

pub(super) fn now() -> u32 {
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    u32::try_from(seconds).unwrap_or(u32::MAX)
}

/// The date that a client means by `expiry`.
pub(super) fn date_of(expiry: i64) -> u32 {
    match expiry {
        ..0 => 1,
        0 => NEVER,
        1..=MAX_RELATIVE_SECONDS => now().saturating_add(expiry as u32),
        _ => u32::try_from(expiry).unwrap_or(u32::MAX),
    }
}
