//! A memcached item as the value of a record or of a cache entry.
//!
//! ```text
//! | cas: u64 | expires, in seconds since 1970, or 0: u32 | flags: u32 | data |
//! ```
//!
//! The two highest bits of the first field are no part of the number: they are `is_stale` and `is_won`.

use std::time::{SystemTime, UNIX_EPOCH};

use nvtier::Bytes;

pub(super) const HEADER_BYTES: usize = 16;
/// A larger expiry is a date, and not a number of seconds from now.
const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 3600;
pub(super) const NEVER: u32 = 0;

const STALE: u64 = 1 << 63;
const WON: u64 = 1 << 62;

#[derive(Clone, Debug, Default)]
pub(super) struct Item {
    pub cas: u64,
    pub expires: u32,
    pub flags: u32,
    /// A client has said that the value is out of date.
    pub is_stale: bool,
    /// A client has been told to fetch it anew.
    pub is_won: bool,
    pub data: Bytes,
}

impl Item {
    pub(super) fn decode(mut value: Bytes) -> Option<Self> {
        let header = u128::from_le_bytes(*value.first_chunk()?);
        bytes::Buf::advance(&mut value, HEADER_BYTES);
        let (expires, flags) = ((header >> 64) as u32, (header >> 96) as u32);
        let word = header as u64;
        let (cas, is_stale, is_won) = (word & !(STALE | WON), word & STALE != 0, word & WON != 0);
        Some(Self { cas, expires, flags, is_stale, is_won, data: value })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Self { cas, expires, flags, is_stale, is_won, data } = self;
        let word = cas | (u64::from(*is_stale) * STALE) | (u64::from(*is_won) * WON);
        [&word.to_le_bytes()[..], &expires.to_le_bytes(), &flags.to_le_bytes(), data].concat()
    }

    pub(super) fn has_expired(&self, now: u32) -> bool {
        self.expires != NEVER && self.expires <= now
    }

    /// The number that the data begin with, if white space or nothing follows it.
    pub(super) fn number(&self) -> Option<u64> {
        let digits = self.data.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
        str::from_utf8(digits).ok()?.parse().ok()
    }
}

pub(super) fn now() -> u32 {
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    u32::try_from(seconds).unwrap_or(u32::MAX)
}

/// The date that a client means by `expiry`.
pub(super) fn date_of(expiry: i64, now: u32) -> u32 {
    match expiry {
        ..0 => 1,
        0 => NEVER,
        1..=MAX_RELATIVE_SECONDS => now.saturating_add(expiry as u32),
        _ => u32::try_from(expiry).unwrap_or(u32::MAX),
    }
}
