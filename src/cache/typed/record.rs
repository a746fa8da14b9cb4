//! A typed entry as NVM stores it.
//!
//! ```text
//! 0   u8   bit 0: an expiry follows; bit 1: NVM only; bit 2: the value is in parts
//! 1   u32  length of the name
//!     u64  with bit 0: the time of expiry, in microseconds since 1970
//!          the name: the length of the view's name as a u8, that name, and the key
//!          the value; or with bit 2, the id of its first part as a u128, and its length as a u32
//! ```

use bytes::{Buf, BufMut, Bytes};

use super::options::EntryOptions;
use crate::cache::contents::Hints;

const EXPIRES: u8 = 1;
const NVM_ONLY: u8 = 2;
const IN_PARTS: u8 = 4;

#[derive(Debug, PartialEq)]
pub(super) struct Record<N> {
    pub(super) name: N,
    pub(super) options: EntryOptions,
    pub(super) body: Body,
}

#[derive(Debug, PartialEq)]
pub(super) enum Body {
    Value(Bytes),
    Parts { first_id: u128, value_bytes: u32 },
}

pub(super) fn record_bytes(name_bytes: usize, options: &EntryOptions, value_bytes: usize) -> usize {
    5 + options.expires_at.map_or(0, |_| 8) + name_bytes + value_bytes
}

pub(super) fn is_in_parts(record: &[u8]) -> bool {
    record.first().is_some_and(|flags| flags & IN_PARTS != 0)
}

impl Record<&[u8]> {
    pub(super) fn encode(&self) -> Bytes {
        let Self { name, options, body } = self;
        let (value_bytes, in_parts) = match body {
            Body::Value(value) => (value.len(), 0),
            Body::Parts { .. } => (20, IN_PARTS),
        };
        let mut bytes = Vec::with_capacity(record_bytes(name.len(), options, value_bytes));
        let nvm_only = if options.hints.skips_dram { NVM_ONLY } else { 0 };
        bytes.put_u8(options.expires_at.map_or(0, |_| EXPIRES) | nvm_only | in_parts);
        bytes.put_u32_le(name.len() as u32);
        bytes.extend(options.expires_at.iter().flat_map(|time| time.to_le_bytes()));
        bytes.put_slice(name);
        match *body {
            Body::Value(ref value) => bytes.put_slice(value),
            Body::Parts { first_id, value_bytes } => {
                bytes.put_u128_le(first_id);
                bytes.put_u32_le(value_bytes);
            }
        }
        bytes.into()
    }
}

impl Record<Bytes> {
    pub(super) fn decode(mut bytes: Bytes) -> Option<Self> {
        let flags =
            bytes.try_get_u8().ok().filter(|it| it & !(EXPIRES | NVM_ONLY | IN_PARTS) == 0)?;
        let name_bytes = bytes.try_get_u32_le().ok()? as usize;
        let expires_at = (flags & EXPIRES != 0).then(|| bytes.try_get_u64_le()).transpose().ok()?;
        let name = (name_bytes <= bytes.len()).then(|| bytes.split_to(name_bytes))?;
        let body = match flags & IN_PARTS {
            0 => Body::Value(bytes),
            _ => Body::Parts {
                first_id: bytes.try_get_u128_le().ok()?,
                value_bytes: bytes.try_get_u32_le().ok()?,
            },
        };
        let hints = Hints { skips_dram: flags & NVM_ONLY != 0, ..Hints::default() };
        Some(Self {
            name,
            options: EntryOptions { expires_at, hints, waits_for_room: false },
            body,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_has_its_documented_bytes_and_one_that_is_cut_short_is_refused() {
        let options = EntryOptions { expires_at: Some(9), ..EntryOptions::default() }.nvm_only();
        let body = || Body::Parts { first_id: 3, value_bytes: 4 };
        let bytes = Record { name: &b"\0k"[..], options, body: body() }.encode();
        let fields: [&[u8]; 5] =
            [&[7, 2, 0, 0, 0], &9u64.to_le_bytes(), b"\0k", &3u128.to_le_bytes(), &[4, 0, 0, 0]];
        assert_eq!(bytes, fields.concat());
        assert!((0..bytes.len()).all(|length| Record::decode(bytes.slice(..length)).is_none()));
        assert_eq!(
            Record::decode(bytes),
            Some(Record { name: "\0k".into(), options, body: body() })
        );
    }
}
