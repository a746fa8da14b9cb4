//! The store as a whole, on the faulty twin, with memtables so small that it is always compacting.

mod caching;
mod costs;
mod crashes;
mod faults;
mod ingestion;
mod model;
mod repair;
mod sharing;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::device::Volume;
use crate::device::faulty::{Crash, Effect, Fault, FaultyVolume, Gate, Op};
use crate::{
    Admission, Batch, Cache, CacheBuilder, Dictionary, ErrorKind, Eviction, Placement, Result,
    Store, StoreBuilder, TableOptions, TableWriter,
};

const DIR: &str = "db";
const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Parts of the names of a store's files.
const LOG: &str = ".log";
const TABLE: &str = ".sst";
const MANIFEST: &str = "MANIFEST";

type Model = BTreeMap<Bytes, Bytes>;

/// Puts, and deletions where there is no value.
type Change = Vec<(Bytes, Option<Bytes>)>;

fn layout() -> TableOptions {
    TableOptions::default().dictionary(Dictionary::None)
}

fn tiny(cache: &Cache) -> StoreBuilder {
    Store::builder().cache(cache).memtable(16 * KIB).prefix_filter(2).tables(layout())
}

fn open_on(builder: StoreBuilder, volume: &FaultyVolume, dir: &str) -> Result<Store> {
    builder.open_on(Arc::new(volume.clone()), dir)
}

fn open(volume: &FaultyVolume, cache: &Cache) -> Result<Store> {
    open_on(tiny(cache), volume, DIR)
}

fn no_cache() -> Cache {
    Cache::builder().dram(0).open().unwrap()
}

fn with_nvm(dram: u64) -> CacheBuilder {
    Cache::builder().dram(dram).nvm("cache.nv", 8 * MIB).admission(Admission::All)
}

/// No tier, either tier and both; each admission with each placement and each eviction; and a budget
/// that runs out.
fn cache_configurations() -> Vec<CacheBuilder> {
    let mut all = cross(&[with_nvm(32 * KIB)], Placement::ALL, CacheBuilder::placement);
    all.extend(cross(&[with_nvm(0)], Eviction::ALL, CacheBuilder::eviction));
    all = cross(&all, Admission::ALL, CacheBuilder::admission);
    all.push(with_nvm(0).write_budget(KIB).write_burst(MIB));
    all.extend([0, 32 * KIB, 8 * MIB].map(|dram| Cache::builder().dram(dram)));
    all
}

fn cross<T: Copy>(
    builders: &[CacheBuilder],
    choices: &[T],
    set: fn(CacheBuilder, T) -> CacheBuilder,
) -> Vec<CacheBuilder> {
    builders.iter().flat_map(|it| choices.iter().map(|&choice| set(it.clone(), choice))).collect()
}

fn key(id: u64) -> Bytes {
    format!("key{id:05}").into()
}

/// Hex digits, so that blocks compress to about half.
fn value(seed: u64, length: usize) -> Bytes {
    let mut rng = Rng::with_seed(seed);
    let digits: String =
        (0..length.div_ceil(16)).map(|_| format!("{:016x}", rng.u64(..))).collect();
    Bytes::from(digits).slice(..length)
}

fn rows(ids: Range<u64>, version: u64) -> Model {
    ids.map(|id| (key(id), value(version << 32 | id, 200))).collect()
}

fn put_all(store: &Store, rows: &Model) {
    rows.iter().for_each(|(key, value)| store.put(key, value).unwrap());
}

fn contents(store: &Store) -> Result<Model> {
    store.iter().collect()
}

fn assert_gets(store: &Store, rows: &Model) {
    for (key, value) in rows {
        assert!(store.get(key).unwrap().as_ref() == Some(value), "{key:?}");
    }
}

/// Up to four bytes, so that keys are often empty, prefixes of each other, or end in an extreme.
fn random_key(rng: &mut Rng) -> Bytes {
    let length = if rng.u8(..8) == 0 { rng.usize(..4) } else { 4 };
    (0..length).map(|_| [0, b'a', b'b', b'c', 0xff][rng.usize(..5)]).collect()
}

fn random_value(rng: &mut Rng) -> Bytes {
    let length = match rng.u32(..200) {
        0 => rng.usize(..20_000),
        1..20 => 0,
        _ => rng.usize(..400),
    };
    value(rng.u64(..), length)
}

fn random_change(rng: &mut Rng, length: usize) -> Change {
    (0..length).map(|_| (random_key(rng), (rng.u8(..4) > 0).then(|| random_value(rng)))).collect()
}

fn write(store: &Store, change: &Change) -> Result<()> {
    let mut batch = Batch::new();
    for (key, value) in change {
        match value {
            Some(value) => batch.put(key, value),
            None => batch.delete(key),
        }
    }
    store.write(&batch)
}

fn apply(model: &mut Model, change: &Change) {
    for (key, value) in change.iter().cloned() {
        match value {
            Some(value) => model.insert(key, value),
            None => model.remove(&key),
        };
    }
}

/// Ingests each of `tables` from a file of its own, in one call.
fn ingest(volume: &FaultyVolume, store: &Store, tables: &[Model]) -> Result<()> {
    let paths: Vec<_> = (0..tables.len()).map(|n| PathBuf::from(format!("outside/{n}"))).collect();
    for (path, rows) in paths.iter().zip(tables) {
        let mut writer = TableWriter::create_on(volume, path, &layout())?;
        rows.iter().try_for_each(|(key, value)| writer.put(key, value))?;
        writer.finish()?;
    }
    store.ingest(&paths)
}

/// The store's files whose names contain `part`.
fn files(volume: &FaultyVolume, part: &str) -> Vec<PathBuf> {
    let mut paths = volume.list(Path::new(DIR)).unwrap();
    paths.retain(|path| path.to_string_lossy().contains(part));
    paths
}

/// Ends the store's process without a close.
fn crash(volume: &FaultyVolume, store: Store, how: Crash) {
    volume.crash(how);
    drop(store);
    volume.restart();
}
