//! RocksDB's block cache trace. Numbers are little-endian, and a string follows its varint length.
//!
//! ```text
//! record:  microseconds u64 | type u8 | payload length u32 | payload
//! access:  block key | block size u64 | family u64 | family name | level u32 | file u64
//!          | caller u8 | was a hit u8 | do not insert u8 | more, for some callers
//! ```

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_128;

use super::binary::{Records, field};
use super::steps::{Request, Steps, Visit};
use crate::size;

const MAGIC: &[u8] = b"feedcafedeadbeef";
const RECORD_HEADER: usize = 13;
const BEGIN: u8 = 1;
const END: u8 = 2;
/// Index, filter, data, dictionary and range deletion.
pub(super) const BLOCK_TYPES: RangeInclusive<u8> = 7..=11;
/// A payload may hold the key that was looked up.
const MAX_PAYLOAD: u32 = 16 << 20;

/// Fails for RocksDB's trace of queries, which is easily taken for this one.
pub(super) fn is_trace(head: &[u8]) -> Result<bool, &'static str> {
    let payload = head.get(RECORD_HEADER..).unwrap_or_default();
    if payload.starts_with(MAGIC) {
        return Err("is RocksDB's trace of queries, which names no blocks; record a block cache \
                    trace (StartBlockCacheTrace, or db_bench --block_cache_trace_file)");
    }
    Ok(string(payload).is_some_and(|(magic, _)| magic == MAGIC))
}

pub(super) fn read(mut records: Records, steps: &mut Steps<impl Visit>) -> Result<()> {
    while let Some(header) = records.next::<RECORD_HEADER>()? {
        let (kind, length) = (header[8], u32::from_le_bytes(field(&header, 9)));
        if !BLOCK_TYPES.contains(&kind) && !matches!(kind, BEGIN | END) {
            return Err(records.error(format_args!("has type {kind}, which is no block access")));
        } else if length > MAX_PAYLOAD {
            let limit = size::format(MAX_PAYLOAD.into());
            return Err(records.error(format_args!("is longer than the limit of {limit}")));
        }
        let payload = records.more(length as usize)?;
        if BLOCK_TYPES.contains(&kind) {
            let Some((id, bytes, uncached)) = access(payload) else {
                return Err(records.error("is too short for a block access"));
            };
            let time = Some(Duration::from_micros(u64::from_le_bytes(field(&header, 0))));
            steps.block(id, Some(bytes), Request { time, uncached, ..Request::default() })?;
        }
    }
    Ok(())
}

/// The block's id and size, and whether it was to stay out of the cache.
fn access(payload: &[u8]) -> Option<(u128, u64, bool)> {
    let (key, rest) = string(payload)?;
    let (bytes, rest) = rest.split_first_chunk()?;
    let (_family, rest) = string(rest.get(8..)?)?;
    Some((xxh3_128(key), u64::from_le_bytes(*bytes), *rest.get(14)? != 0))
}

/// A string, and what follows it.
fn string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let width = bytes.iter().take(5).position(|&byte| byte < 0x80)? + 1;
    let (length, rest) = bytes.split_at(width);
    rest.split_at_checked(length.iter().rfold(0, |sum, &byte| sum << 7 | usize::from(byte & 0x7f)))
}
