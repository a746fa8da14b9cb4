//! Several stores on one cache, and several owners of one store.

use super::*;

/// Stores that are made alike, so that their files have equal numbers, sizes and keys.
fn twin(volume: &FaultyVolume, cache: &Cache, version: u64) -> (Store, Model) {
    let store = open_on(tiny(cache).memtable(MIB), volume, &format!("db{version}")).unwrap();
    let rows = rows(0..300, version);
    if store.iter().next().is_none() {
        put_all(&store, &rows);
        store.compact().unwrap();
    }
    (store, rows)
}

#[test]
fn two_stores_with_equal_file_numbers_share_a_cache_and_no_block() {
    for dram in [0, MIB] {
        let volume = FaultyVolume::new(0);
        let cache = with_nvm(dram).open_on(&volume).unwrap();
        let twins = [1, 2].map(|version| twin(&volume, &cache, version));
        twins.iter().chain(&twins).for_each(|(store, rows)| assert_gets(store, rows));
        let stats = cache.stats();
        assert!(stats.dram_hits + stats.nvm_hits > 10 * stats.flash_reads);
    }
}

#[test]
fn a_copy_of_a_store_that_goes_its_own_way_is_served_its_own_blocks() {
    let volume = FaultyVolume::new(0);
    let cache = with_nvm(MIB).open_on(&volume).unwrap();
    drop(open(&volume, &cache).unwrap());
    for path in files(&volume, "") {
        let copy = Path::new("copy").join(path.file_name().unwrap());
        volume.set_contents(copy, volume.contents(path).unwrap());
    }
    for (dir, version) in [(DIR, 1), ("copy", 2)] {
        let store = open_on(tiny(&cache), &volume, dir).unwrap();
        put_all(&store, &rows(0..30, version));
        store.flush().unwrap();
        assert_gets(&store, &rows(0..30, version));
    }
}

#[test]
fn the_cache_is_still_warm_when_a_new_process_opens_the_stores_in_another_order() {
    let volume = FaultyVolume::new(0);
    let flash_reads = [[1, 2], [2, 1]].map(|order| {
        let cache = with_nvm(0).open_on(&volume).unwrap();
        for (store, rows) in order.map(|version| twin(&volume, &cache, version)) {
            assert_gets(&store, &rows);
        }
        cache.stats().flash_reads
    });
    assert!(flash_reads[0] > 0 && flash_reads[1] == 0, "{flash_reads:?}");
}

#[test]
fn when_one_of_two_stores_closes_the_other_keeps_hitting_and_admitting() {
    let volume = FaultyVolume::new(0);
    let cache = with_nvm(0).open_on(&volume).unwrap();
    let [closing, (store, old)] = [1, 2].map(|version| twin(&volume, &cache, version));
    assert_gets(&store, &old);
    drop(closing);
    let warm = cache.stats().flash_reads;
    assert_gets(&store, &old);
    assert_eq!(cache.stats().flash_reads, warm);

    let new = rows(300..600, 2);
    put_all(&store, &new);
    store.flush().unwrap();
    assert_gets(&store, &new);
    let admitted = cache.stats().flash_reads;
    assert_gets(&store, &new);
    assert!(admitted > warm && cache.stats().flash_reads == admitted);
}

#[test]
fn a_second_owner_is_refused_until_the_last_handle_is_dropped() {
    let volume = FaultyVolume::new(0);
    let store = open(&volume, &no_cache()).unwrap();
    let handle = store.clone();
    drop(store);
    assert_eq!(open(&volume, &no_cache()).map(drop).unwrap_err().kind(), ErrorKind::InUse);
    handle.put("key", "value").unwrap();
    drop(handle);
    assert_eq!(open(&volume, &no_cache()).unwrap().get("key").unwrap().unwrap(), "value");
}

#[test]
fn files_that_nvtier_did_not_write_are_left_alone() {
    for name in ["db/000001.sst", "db/000000.log", "db/MANIFEST", "db/notes"] {
        let volume = FaultyVolume::new(0);
        volume.set_contents(name, b"someone else's".to_vec());
        if let Ok(store) = open(&volume, &no_cache()) {
            put_all(&store, &rows(0..200, 0));
            store.compact().unwrap();
        }
        assert_eq!(volume.contents(name).as_deref(), Some(&b"someone else's"[..]), "{name}");
    }
}

#[test]
fn a_read_only_store_sees_its_log_refuses_writes_and_changes_no_file() {
    let volume = FaultyVolume::new(0);
    let read_only = || open_on(tiny(&no_cache()).read_only(true), &volume, DIR);
    assert!(read_only().is_err() && files(&volume, "").is_empty());
    let store = open(&volume, &no_cache()).unwrap();
    put_all(&store, &rows(0..100, 0));
    assert_eq!(read_only().unwrap_err().kind(), ErrorKind::InUse);
    crash(&volume, store, Crash::Kill);
    volume.remove(Path::new("db/LOCK")).unwrap();

    let all_files =
        || Vec::from_iter(files(&volume, "").into_iter().map(|it| (volume.contents(&it), it)));
    let before = all_files();
    let store = read_only().unwrap();
    assert!(store.stats().read_only && contents(&store).unwrap() == rows(0..100, 0));
    for refused in [store.put("a", ""), store.compact(), ingest(&volume, &store, &[rows(0..1, 1)])]
    {
        assert!(refused.unwrap_err().to_string().contains("was opened read-only"));
    }
    drop(store);
    assert!(all_files() == before);
}
