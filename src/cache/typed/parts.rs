//! Values that are too large for one block of NVM.
//!
//! Such a value is cut into parts, whose immutable keys are a run of ids that is never used again. Its
//! record names them, and is written last. So parts of two values never mix, and a value that has lost
//! one, to eviction or to a crash, is a miss.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use bytes::Bytes;

use crate::cache::codec::Loaded;
use crate::cache::dram::{Caller, Lead};
use crate::cache::front::Cache;
use crate::cache::key::{HashedKey, Key};
use crate::cache::nvm::{ENTRY_HEADER, Nvm};
use crate::cache::waiting;

pub(super) const MAX_VALUE_BYTES: usize = 256 << 20;
/// A part fills whole pages, and is small beside any segment.
const PART_BYTES: usize = (64 << 10) - ENTRY_HEADER;
/// A read holds this many parts at a time, beside the value.
const PARTS_PER_READ: usize = 32;

fn keys(nvm: &Nvm, first_id: u128, value_bytes: usize) -> Vec<HashedKey> {
    let key = |number| Key::immutable(first_id.wrapping_add(number as u128)).typed(true);
    (0..value_bytes.div_ceil(PART_BYTES)).map(|number| key(number).hashed(nvm.seed())).collect()
}

/// A generator that the program can seed, or that a fork copies, might give the same id twice.
fn unique_id() -> u128 {
    let half = || u128::from(RandomState::new().hash_one((SystemTime::now(), std::process::id())));
    half() << 64 | half()
}

/// Passes the value through the write buffer without copying it, at the pace of the device. Returns
/// the id of its first part, unless any was refused.
pub(super) async fn write(nvm: &Nvm, value: &Bytes, caller: Caller) -> Option<u128> {
    let first_id = unique_id();
    for (key, part) in keys(nvm, first_id, value.len()).into_iter().zip(value.chunks(PART_BYTES)) {
        let part = Loaded::new(value.slice_ref(part));
        waiting::until(caller, || nvm.offer_part(&key, &part)).await?.then_some(())?;
    }
    Some(first_id)
}

/// Reads them on behalf of `lead`.
pub(super) async fn read(
    cache: &Cache,
    (first_id, value_bytes): (u128, usize),
    lead: &Lead<'_>,
    caller: Caller,
) -> Option<Bytes> {
    let nvm = cache.tiers.nvm.as_ref().filter(|_| value_bytes <= MAX_VALUE_BYTES)?;
    let (keys, mut value) = (keys(nvm, first_id, value_bytes), Vec::new());
    if !keys.iter().all(|key| nvm.contains(key)) {
        return None;
    }
    value.try_reserve_exact(value_bytes).ok()?;
    for keys in keys.chunks(PARTS_PER_READ) {
        for hit in cache.read_nvm_many(keys, &[lead], caller).await {
            value.extend_from_slice(&hit?.loaded.block.into_bytes());
        }
    }
    (value.len() == value_bytes).then(|| value.into())
}
