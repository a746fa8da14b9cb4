//! The cache as a whole, on a real file where the disk matters and on the faulty twin elsewhere.

mod admission;
mod clearing;
mod crashes;
mod devices;
mod faults;
mod futures;
mod migration;
mod model;
mod modes;
mod placing;
mod policies;
mod racing;
mod reading;
mod reopening;
mod replacing;
mod secondary;
mod simulation;
mod tasks;
mod typed;
mod uptime;
mod warmth;
mod wear;

use std::convert::Infallible;
use std::ops::Range;

use bytes::Bytes;
use tempfile::TempDir;

use super::nvm::{Geometry, Stepped};
use crate::device::faulty::{Crash, FaultyVolume};
use crate::device::{OpenMode, Volume};
use crate::{Admission, Cache, CacheBuilder, Key, Ledger, Loaded, NvmStats};

const PATH: &str = "cache.nv";
const MIB: u64 = 1 << 20;

/// A directory beside the test's binary: `/tmp` may be a tmpfs, which hides alignment faults.
fn disk_dir() -> TempDir {
    tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
}

/// A cache in which every hit is an NVM hit, and every block is admitted.
///
/// The seed is fixed because tests count hits exactly: with one seed in 300, two of 20,000 keys share
/// a signature in the index, and one of them misses.
fn nvm_only(bytes: u64) -> CacheBuilder {
    Cache::builder().dram(0).nvm(PATH, bytes).admission(Admission::All).seed(0)
}

/// Bytes that differ for each `seed`.
fn block(seed: u64, length: usize) -> Bytes {
    let word = fastrand::Rng::with_seed(seed).u64(..).to_le_bytes();
    Bytes::from(word.repeat(length.div_ceil(8))).slice(..length)
}

/// The block of an immutable key: it takes one page.
fn page_block(id: u64) -> Bytes {
    block(id, 4000)
}

fn immutable(id: u64) -> Key {
    Key::immutable(id.into())
}

/// Inserts page blocks, slowly enough that none is skipped, and flushes them.
fn fill(cache: &Cache, ids: Range<u64>) {
    for id in ids {
        cache.insert(immutable(id), page_block(id)).unwrap();
        keep_pace(cache, id);
    }
    cache.flush().unwrap();
}

/// Every so often, waits until the write buffer is mostly empty.
fn keep_pace(cache: &Cache, step: u64) {
    while step.is_multiple_of(128) && nvm(cache).buffer_bytes > MIB {
        std::thread::yield_now();
    }
}

/// How many of the page blocks hit. It fails on a wrong one.
fn hits(cache: &Cache, ids: Range<u64>) -> u64 {
    let hit =
        |&id: &u64| cache.get(immutable(id)).inspect(|it| assert!(*it == page_block(id))).is_some();
    ids.filter(hit).count() as u64
}

fn read_through(cache: &Cache, key: Key, flash: Bytes) -> Bytes {
    cache.get_or_load(key, || Ok::<_, Infallible>(Loaded::new(flash))).unwrap()
}

fn nvm(cache: &Cache) -> NvmStats {
    cache.stats().nvm.unwrap()
}

/// A cache without threads, whose clock and logs move only when they are told to or waited for.
fn stepped(builder: &CacheBuilder, volume: &FaultyVolume) -> (Cache, Stepped) {
    let runtime = Stepped::new(0);
    (builder.open_with(volume, &runtime).unwrap(), runtime)
}

fn wait_for_recovery(cache: &Cache) {
    while nvm(cache).recovery_progress < 1.0 {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}

/// Opens the cache, and waits for all of its blocks.
fn recovered(builder: &CacheBuilder, volume: &FaultyVolume) -> Cache {
    let cache = builder.open_on(volume).unwrap();
    wait_for_recovery(&cache);
    cache
}

fn mutable(id: u64) -> Key {
    Key::mutable(id.into())
}

/// As [`fill`], with mutable keys and short values.
fn fill_mutable(cache: &Cache, ids: Range<u64>) {
    for id in ids {
        cache.insert(mutable(id), block(id, 200)).unwrap();
        keep_pace(cache, id);
    }
    cache.flush().unwrap();
}

/// Those that have the value which [`fill_mutable`] gave them.
fn unchanged(cache: &Cache, ids: Range<u64>) -> Vec<u64> {
    ids.filter(|&id| cache.get(mutable(id)) == Some(block(id, 200))).collect()
}

fn ledger(volume: &FaultyVolume) -> Ledger {
    Ledger::read_from(&*volume.open(PATH.as_ref(), OpenMode::Read).unwrap()).unwrap()
}

/// Ends the cache's process without a close.
fn crash(volume: &FaultyVolume, cache: Cache, how: Crash) {
    volume.crash(how);
    drop(cache);
    volume.restart();
}
