//! What compaction does to the cache.

use super::*;

const ROWS: u64 = 3000;

/// A store of [`ROWS`] rows in its last level, none of them read yet.
fn loaded(cache: &CacheBuilder) -> (Cache, Store) {
    let volume = FaultyVolume::new(0);
    let cache = cache.open_on(&volume).unwrap();
    let store = open_on(tiny(&cache).memtable(4 * MIB), &volume, DIR).unwrap();
    rewrite(&store, 0);
    (cache, store)
}

/// Replaces every table.
fn rewrite(store: &Store, version: u64) {
    put_all(store, &rows(0..ROWS, version));
    store.compact().unwrap();
}

fn flash_reads(cache: &Cache, store: &Store, rows: &Model) -> u64 {
    let before = cache.stats().flash_reads;
    assert_gets(store, rows);
    cache.stats().flash_reads - before
}

/// Bytes in DRAM, and blocks on NVM.
fn held(cache: &Cache) -> (u64, u64) {
    cache.flush().unwrap();
    let stats = cache.stats();
    (stats.dram_bytes, stats.nvm.unwrap().entries)
}

#[test]
fn compacting_cold_tables_puts_nothing_in_either_tier() {
    let (cache, store) = loaded(&with_nvm(4 * MIB));
    rewrite(&store, 1);
    assert_eq!(held(&cache), (0, 0));
    assert_eq!(cache.stats().nvm.unwrap().offered, 0);
}

#[test]
fn the_blocks_of_deleted_tables_are_freed_once_no_scan_needs_them() {
    let (cache, store) = loaded(&with_nvm(4 * MIB));
    assert_gets(&store, &rows(0..ROWS, 0));
    let (bytes, blocks) = held(&cache);
    assert!(bytes > ROWS * 200 && blocks > 50);

    let scan = store.iter();
    (0..ROWS).for_each(|id| store.delete(key(id)).unwrap());
    store.compact().unwrap();
    assert!(scan.collect::<Result<Model>>().unwrap() == rows(0..ROWS, 0));
    store.compact().unwrap();
    drop(store);
    assert_eq!(held(&cache), (0, 0));
    assert_eq!(cache.stats().pinned_bytes, 0);
}

#[test]
fn blocks_that_replace_hot_ones_are_admitted_and_the_others_are_not() {
    for &admission in Admission::ALL {
        let (cache, store) = loaded(&with_nvm(4 * MIB).admission(admission));
        let cold_start = flash_reads(&cache, &store, &rows(0..ROWS / 3, 0));
        rewrite(&store, 1);
        cache.flush().unwrap();
        let hot = flash_reads(&cache, &store, &rows(0..ROWS / 3, 1));
        let cold = flash_reads(&cache, &store, &rows(ROWS * 2 / 3..ROWS, 1));
        assert!(hot <= cold_start / 10, "{admission}: {hot} of {cold_start} reads remain");
        assert!(cold >= cold_start * 3 / 4, "{admission}: {cold} against {cold_start}");
    }
}

#[test]
fn heat_is_passed_on_only_within_the_write_budget() {
    let (cache, store) = loaded(&with_nvm(4 * MIB).write_budget(1).write_burst(MIB));
    for version in 0..4 {
        assert_gets(&store, &rows(0..ROWS, version));
        rewrite(&store, version + 1);
    }
    cache.flush().unwrap();
    let nvm = cache.stats().nvm.unwrap();
    assert!(nvm.skipped.budget > 0 && nvm.bytes_written <= MIB + KIB, "{nvm:?}");
}
