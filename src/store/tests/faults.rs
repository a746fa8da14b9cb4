//! Disks that fill or fail, and files that are damaged.

use super::*;

/// Writes until the fault stops it, then checks the store before and after a reopening.
fn survives(seed: u64, fault: Fault) {
    let (volume, mut rng) = (FaultyVolume::new(seed), Rng::with_seed(seed));
    let store = open_on(tiny(&no_cache()).sync(true), &volume, DIR).unwrap();
    volume.inject(fault);
    let mut model = Model::new();
    let refusal = (0..5000).find_map(|_| {
        let change = random_change(&mut rng, 8);
        let outcome = write(&store, &change).map(|()| apply(&mut model, &change));
        Some((outcome.err()?, change))
    });
    let (error, doubtful) = refusal.expect("writes must be refused");
    assert!(error.kind() == ErrorKind::Io && error.to_string().contains(DIR), "{error}");

    volume.heal();
    assert!(store.put("late", "").is_err() && store.flush().is_err(), "after {error}");
    assert!(contents(&store).unwrap() == model, "after {error}");
    assert_gets(&store, &model);

    match seed % 2 {
        0 => drop(store),
        _ => crash(&volume, store, Crash::PowerCut),
    }
    let store = open(&volume, &no_cache()).unwrap();
    let found = contents(&store).unwrap();
    if found != model {
        apply(&mut model, &doubtful);
    }
    assert!(found == model, "after {error}");
    store.put("late", "").unwrap();
    store.compact().unwrap();
}

#[test]
fn when_the_disk_fills_or_a_write_is_short_reads_go_on_and_nothing_acknowledged_is_lost() {
    for file in [LOG, TABLE, MANIFEST] {
        for (point, effect) in
            (0..9).zip([Effect::NoSpace, Effect::Short, Effect::Torn].iter().cycle())
        {
            survives(point, Fault::on(Op::Write, effect.clone()).path(file).after(point));
        }
    }
}

#[test]
fn after_one_failed_sync_writes_are_refused_and_reads_go_on() {
    for point in 0..8 {
        for file in [LOG, TABLE, MANIFEST] {
            survives(point, Fault::on(Op::Sync, Effect::Error).path(file).nth(point));
        }
        survives(point, Fault::on(Op::SyncDir, Effect::Error).nth(point));
    }
}

#[test]
fn a_store_opens_for_reading_while_the_disk_is_still_full() {
    for point in 0.. {
        let volume = FaultyVolume::new(point);
        let store = open_on(tiny(&no_cache()).memtable(MIB), &volume, DIR).unwrap();
        put_all(&store, &rows(0..150, 0));
        store.flush().unwrap();
        put_all(&store, &rows(0..150, 1));
        drop(store);

        volume.inject(Fault::on(Op::Write, Effect::NoSpace).after(point));
        let store = open(&volume, &no_cache()).unwrap();
        assert!(contents(&store).unwrap() == rows(0..150, 1));
        if !store.stats().read_only {
            return assert!(point > 3);
        }
        assert!(store.put("late", "").unwrap_err().to_string().contains("No space left"));
        crash(&volume, store, Crash::PowerCut);
        volume.heal();
        assert!(read_all(&volume).unwrap() == rows(0..150, 1));
    }
}

#[test]
fn a_store_on_a_full_disk_frees_stray_tables_and_makes_no_more() {
    let (volume, _) = closed_store();
    let stray = files(&volume, TABLE).remove(0);
    let bytes = volume.contents(&stray).unwrap();
    let store = open(&volume, &no_cache()).unwrap();
    store.compact().unwrap();
    store.put("in the log", "").unwrap();
    drop(store);
    let tables = files(&volume, TABLE);
    // As if the compaction had been killed before it could delete its input.
    volume.set_contents(stray, bytes);
    volume.inject(Fault::on(Op::Write, Effect::NoSpace).path(DIR));
    let store = open(&volume, &no_cache()).unwrap();
    assert_eq!(files(&volume, TABLE), tables);

    volume.heal();
    assert!(ingest(&volume, &store, &[rows(0..50, 7)]).is_err());
    assert_eq!(files(&volume, TABLE), tables);
}

/// A closed store with rows both in tables and in its log.
fn closed_store() -> (FaultyVolume, Model) {
    let (volume, mut model) = (FaultyVolume::new(0), rows(0..300, 0));
    let store = open(&volume, &no_cache()).unwrap();
    put_all(&store, &model);
    store.compact().unwrap();
    put_all(&store, &rows(0..10, 1));
    model.extend(rows(0..10, 1));
    drop(store);
    (volume, model)
}

fn read_all(volume: &FaultyVolume) -> Result<Model> {
    contents(&open(volume, &no_cache())?)
}

#[test]
fn a_damaged_log_or_manifest_is_an_error_that_names_it_and_changes_nothing() {
    for file in [LOG, MANIFEST] {
        let (volume, model) = closed_store();
        let (names, path) = (files(&volume, ""), files(&volume, file).pop().unwrap());
        let sound = volume.contents(&path).unwrap();
        for offset in (0..sound.len()).step_by(5) {
            let mut flipped = sound.clone();
            flipped[offset] ^= 0x10;
            for bytes in [flipped, sound[..offset].to_vec()] {
                volume.set_contents(&path, bytes);
                let error = read_all(&volume).map(drop).expect_err("damage went unseen");
                assert_eq!((error.kind(), error.path()), (ErrorKind::Corrupt, Some(&*path)));
                assert!(
                    file == MANIFEST || error.offset().is_some_and(|at| at <= offset as u64),
                    "{error}"
                );
                assert_eq!(files(&volume, ""), names);
            }
        }
        volume.set_contents(&path, sound);
        assert!(read_all(&volume).unwrap() == model);
    }
}

#[test]
fn a_missing_file_is_an_error_that_names_it_and_not_an_emptier_store() {
    for file in [TABLE, MANIFEST, LOG] {
        let (volume, model) = closed_store();
        let path = files(&volume, file).pop().unwrap();
        let bytes = volume.contents(&path).unwrap();
        volume.remove(&path).unwrap();
        let error = read_all(&volume).map(drop).expect_err(file);
        assert!([file, "repair"].iter().all(|it| error.to_string().contains(it)), "{error}");
        volume.set_contents(&path, bytes);
        assert!(read_all(&volume).unwrap() == model);
    }
}

#[test]
fn either_of_two_live_logs_is_missed() {
    let (volume, flush) = (FaultyVolume::new(0), Gate::default());
    let store = open(&volume, &no_cache()).unwrap();
    volume.inject(Fault::on(Op::Write, Effect::Stall(flush.clone())).path(TABLE));
    put_all(&store, &rows(0..80, 0));
    flush.wait_until_reached();
    volume.crash(Crash::Kill);
    flush.open();
    drop(store);
    volume.heal();
    volume.restart();

    let logs = files(&volume, LOG);
    assert_eq!(logs.len(), 2);
    for path in logs {
        let bytes = volume.contents(&path).unwrap();
        volume.remove(&path).unwrap();
        let error = read_all(&volume).map(drop).expect_err("the loss went unseen");
        assert_eq!((error.kind(), error.path()), (ErrorKind::Corrupt, Some(&*path)));
        volume.set_contents(&path, bytes);
    }
    assert!(read_all(&volume).unwrap() == rows(0..80, 0));
}

#[test]
fn a_torn_tail_of_the_log_is_dropped_and_later_writes_are_kept() {
    let volume = FaultyVolume::new(0);
    let store = open(&volume, &no_cache()).unwrap();
    put_all(&store, &rows(0..10, 0));
    crash(&volume, store, Crash::Kill);
    let path = files(&volume, LOG).pop().unwrap();
    let bytes = volume.contents(&path).unwrap();
    volume.set_contents(&path, bytes[..bytes.len() - 1].to_vec());

    let store = open(&volume, &no_cache()).unwrap();
    assert!(contents(&store).unwrap() == rows(0..9, 0));
    put_all(&store, &rows(9..12, 0));
    crash(&volume, store, Crash::Kill);
    assert!(read_all(&volume).unwrap() == rows(0..12, 0));
}

#[test]
fn eio_zeros_or_flipped_bits_in_a_table_are_an_error_with_file_and_offset() {
    let (volume, model) = closed_store();
    let store = open(&volume, &no_cache()).unwrap();
    for effect in [Effect::Error, Effect::Zeros, Effect::FlipBit] {
        volume.inject(Fault::on(Op::Read, effect).path(TABLE));
        let mut errors = Vec::from_iter(contents(&store).map(|all| assert!(all == model)).err());
        for (key, value) in &model {
            errors.extend(store.get(key).map(|found| assert!(found.as_ref() == Some(value))).err());
        }
        assert!(!errors.is_empty());
        for error in errors {
            assert!(error.to_string().contains(TABLE) && error.offset().is_some(), "{error}");
        }
        volume.heal();
        assert!(contents(&store).unwrap() == model);
    }
}

#[test]
fn a_compaction_that_meets_a_damaged_block_fails_and_drops_nothing() {
    let (volume, mut model) = closed_store();
    let path = files(&volume, TABLE).remove(0);
    let sound = volume.contents(&path).unwrap();
    let store = open(&volume, &no_cache()).unwrap();
    let mut damaged = sound.clone();
    damaged[100] ^= 1;
    volume.set_contents(&path, damaged);
    for id in [0, 299] {
        store.delete(key(id)).unwrap();
        model.remove(&key(id));
    }
    let error = store.compact().unwrap_err();
    assert!(error.kind() == ErrorKind::Corrupt, "{error}");
    assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    drop(store);
    volume.set_contents(&path, sound);
    assert!(read_all(&volume).unwrap() == model);
}

#[test]
fn an_ingestion_with_one_bad_file_adds_nothing_and_the_store_goes_on() {
    let (volume, model) = closed_store();
    let store = open(&volume, &no_cache()).unwrap();
    volume.inject(Fault::on(Op::Write, Effect::Zeros).path("outside/1"));
    let error = ingest(&volume, &store, &[rows(0..50, 7), rows(50..99, 7)]).unwrap_err();
    assert_eq!(error.path(), Some(Path::new("outside/1")));
    store.delete("absent").unwrap();
    drop(store);
    assert!(read_all(&volume).unwrap() == model);
}

#[test]
fn a_failing_cache_device_changes_no_answer() {
    let (volume, model) = closed_store();
    let cache = with_nvm(0).open_on(&volume).unwrap();
    let store = open(&volume, &cache).unwrap();
    assert_gets(&store, &model);
    cache.flush().unwrap();
    for effect in [Effect::Error, Effect::Zeros, Effect::FlipBit] {
        volume.inject(Fault::on_any(effect).path("cache.nv").chance(0.2));
    }
    assert_gets(&store, &model);
    put_all(&store, &model);
    store.compact().unwrap();
    assert_gets(&store, &model);
    assert!(cache.stats().nvm.unwrap().read_errors > 0);
}

#[test]
fn odd_sizes_in_the_options_work_or_are_a_configuration_error() {
    for bytes in [0, 1, 4097, u64::MAX] {
        let volume = FaultyVolume::new(0).aligned(16 << 10);
        match open_on(Store::builder().cache(&no_cache()).memtable(bytes), &volume, DIR) {
            Ok(store) => {
                put_all(&store, &rows(0..30, 0));
                store.compact().unwrap();
                assert!(contents(&store).unwrap() == rows(0..30, 0));
            }
            Err(error) => assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}"),
        }
    }
}

#[test]
fn values_of_no_bytes_and_of_many_memtables_replace_the_old_one() {
    let volume = FaultyVolume::new(0);
    let cache = with_nvm(32 * KIB).open_on(&volume).unwrap();
    for length in [10, 0, 3 << 20, 0] {
        let row = Model::from([(key(0), value(0, length))]);
        let store = open(&volume, &cache).unwrap();
        put_all(&store, &row);
        crash(&volume, store, Crash::Kill);
        let store = open(&volume, &cache).unwrap();
        store.compact().unwrap();
        assert_gets(&store, &row);
    }
}
