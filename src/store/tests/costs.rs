//! Tests of what the store costs: blocks read, bytes rewritten, and room in the cache.

use std::sync::Arc;
use std::time::Duration;

use crate::device::faulty::FaultyVolume;
use crate::{Admission, Batch, Cache, Store, StoreBuilder};

const MIB: u64 = 1 << 20;

fn open(builder: StoreBuilder, cache: &Cache) -> Store {
    builder.cache(cache).open_on(Arc::new(FaultyVolume::new(0)), "store").unwrap()
}

fn dram(bytes: u64) -> Cache {
    Cache::builder().dram(bytes).open().unwrap()
}

/// Its first 9 bytes name a list.
fn key(series: u8, list: u64, item: u8) -> Vec<u8> {
    [&[series][..], &list.to_be_bytes(), &[item]].concat()
}

fn write(store: &Store, keys: impl Iterator<Item = Vec<u8>>) {
    let (mut random, mut batch) = (fastrand::Rng::with_seed(1), Batch::new());
    for key in keys {
        batch.put(key, format!("{:032x}", random.u128(..)).repeat(6));
        if batch.len() == 20 {
            store.write(&batch).unwrap();
            batch.clear();
        }
    }
    store.write(&batch).unwrap();
    store.flush().unwrap();
    store.settle().unwrap();
}

fn flash_reads(cache: &Cache, work: impl FnOnce()) -> u64 {
    let before = cache.stats().flash_reads;
    work();
    cache.stats().flash_reads - before
}

#[test]
fn series_that_grow_side_by_side_are_never_rewritten_and_share_dictionaries() {
    let cache = dram(MIB);
    let store = open(Store::builder().memtable(MIB / 2), &cache);
    write(&store, (0..7000).flat_map(|list| (0..3).map(move |series| key(series, list, 0))));
    let stats = store.stats();
    assert!(stats.flushes >= 9 && stats.tables[6] >= 27, "{stats:?}");
    assert_eq!((stats.compacted_bytes, stats.runs), (0, 1));
    assert!(cache.stats().pinned_bytes < 3 * 50_000, "{}", cache.stats().pinned_bytes);
}

#[test]
fn a_straggler_does_not_keep_the_rest_of_a_series_from_sinking() {
    let store = open(Store::builder(), &dram(MIB));
    write(&store, (0..1000).map(|list| key(0, list, 0)));
    write(&store, (1000..2000).map(|list| key(0, list, 0)).chain([key(0, 998, 1)]));
    assert_eq!(store.stats().tables, [1, 0, 0, 0, 0, 0, 2]);
}

#[test]
fn tiny_tables_do_not_pile_up() {
    let store = open(Store::builder(), &dram(MIB));
    (0..120).for_each(|list| write(&store, [key(0, list, 0)].into_iter()));
    assert!(store.stats().tables.iter().sum::<usize>() < 20, "{:?}", store.stats());
    assert_eq!(store.iter().count(), 120);
}

#[test]
fn a_short_scan_reads_no_block_beyond_its_bounds() {
    let cache = dram(0);
    let store = open(Store::builder(), &cache);
    write(&store, (0..1000).map(|list| key(0, list, 1)));
    for list in 0..1000 {
        let scan = || store.prefix(&key(0, list, 0)[..9]);
        // An index partition and a data block; one more where the index cannot tell the lists apart.
        assert!(flash_reads(&cache, || assert_eq!(scan().count(), 1)) <= 3);
        let just = || store.range(key(0, list, 1)..=key(0, list, 1));
        assert!(flash_reads(&cache, || assert_eq!(just().rev().count(), 1)) <= 3);
    }
    let before = |list| store.range(key(0, list, 0)..key(0, list, 1));
    assert_eq!(
        flash_reads(&cache, || assert!((1..1000).all(|list| before(list).count() == 0))),
        2 * 999
    );
}

#[test]
fn a_prefix_filter_spares_scans_the_runs_that_have_nothing_for_them() {
    let reads = |prefix_len| {
        let cache = dram(8 * MIB);
        let store = open(Store::builder().prefix_filter(prefix_len), &cache);
        write(&store, (0..3000).map(|list| key(0, 2 * list, 0)));
        write(
            &store,
            (0..3000).flat_map(|list| (0..2).map(move |item| key(0, 2 * list + 1, item))),
        );
        let scan = |list| store.prefix(&key(0, list, 0)[..9]).rev().count();
        let reads = flash_reads(&cache, || assert!((0..3000).all(|list| scan(2 * list) == 1)));
        assert!((0..3000).all(|list| scan(2 * list + 1) == 2));
        reads
    };
    let (without, with) = (reads(0), reads(9));
    assert!(with * 2 < without, "{with} against {without}");
}

#[test]
fn a_compaction_passes_heat_on_and_frees_the_old_blocks() {
    let builder = Cache::builder().dram(8 * MIB).admission(Admission::SimLru);
    let cache = builder.nvm_stand_in(8 * MIB, Duration::ZERO).open().unwrap();
    let store = open(Store::builder(), &cache);
    write(&store, (0..10_000).map(|list| key(0, list, 0)));
    write(&store, (0..10_000).step_by(50).map(|list| key(0, list, 1)));
    let read = |lists: std::ops::Range<u64>| {
        flash_reads(&cache, || {
            lists.for_each(|list| assert!(store.get(key(0, list, 0)).unwrap().is_some()))
        })
    };
    let hot = read(2000..5000);

    assert_eq!(flash_reads(&cache, || store.compact().unwrap()), 0);
    cache.flush().unwrap();
    let stats = cache.stats();
    assert_eq!(stats.dram_bytes, 0);
    assert!(stats.nvm.unwrap().entries.abs_diff(hot) < hot / 5);
    assert!(hot > 80 && read(2000..5000) <= 2);
    assert!(read(6000..9000) > 80);
}

#[test]
fn a_snapshot_keeps_replaced_tables_only_while_it_lives() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::builder().open(&dir).unwrap();
    write(&store, (0..100).map(|list| key(0, list, 0)));
    let (files, snapshot) = (|| dir.path().read_dir().unwrap().count(), store.snapshot());
    let before = files();
    store.compact().unwrap();
    assert_eq!((files(), snapshot.iter().count()), (before + 1, 100));
    drop(snapshot);
    store.settle().unwrap();
    assert_eq!(files(), before);
}

#[test]
fn a_read_from_dram_allocates_nothing() {
    let store = open(Store::builder(), &dram(8 * MIB));
    let keys: Vec<_> = (0..1000).map(|list| key(0, list, 0)).collect();
    write(&store, keys.iter().cloned());
    store.put("other", "").unwrap();
    let read = || assert!(keys.iter().all(|key| store.get(key).unwrap().is_some()));
    read();
    assert_eq!(allocation_counter::measure(read).count_total, 0);
}
