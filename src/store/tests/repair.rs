//! Stores that have lost files, or parts of them.

use super::*;
use crate::Repair;

fn repair(volume: &FaultyVolume) -> Result<Repair> {
    tiny(&no_cache()).repair_on(Arc::new(volume.clone()), Path::new(DIR))
}

fn reopened(volume: &FaultyVolume) -> Model {
    contents(&open(volume, &no_cache()).unwrap()).unwrap()
}

fn all_files(volume: &FaultyVolume) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    files(volume, "").into_iter().map(|path| (path.clone(), volume.contents(path))).collect()
}

/// A closed store with 300 rows in tables, and 10 more in its log.
fn closed_store() -> FaultyVolume {
    let volume = FaultyVolume::new(0);
    let store = open_on(tiny(&no_cache()).memtable(MIB), &volume, DIR).unwrap();
    put_all(&store, &rows(0..300, 0));
    store.compact().unwrap();
    put_all(&store, &rows(300..310, 0));
    drop(store);
    volume
}

fn flip(volume: &FaultyVolume, path: &Path, offset: impl FnOnce(usize) -> usize) -> Vec<u8> {
    let mut bytes = volume.contents(path).unwrap();
    let offset = offset(bytes.len());
    bytes[offset] ^= 1;
    volume.set_contents(path, bytes.clone());
    bytes
}

#[test]
fn without_its_manifest_a_store_of_several_levels_comes_back_exactly() {
    let (volume, mut rng) = (FaultyVolume::new(0), Rng::with_seed(0));
    let (mut model, mut most_levels) = (rows(0..1500, 0), 0);
    let open = || open_on(tiny(&no_cache()).memtable(4 * KIB), &volume, DIR).unwrap();
    ingest(&volume, &open(), std::slice::from_ref(&model)).unwrap();
    for round in 1..7 {
        let store = open();
        for _ in 0..25 {
            let one =
                |_| (key(rng.u64(..1500)), (rng.u8(..3) > 0).then(|| value(rng.u64(..), 200)));
            let change = (0..15).map(one).collect();
            write(&store, &change).unwrap();
            apply(&mut model, &change);
        }
        if round % 2 == 0 {
            ingest(&volume, &store, &[rows(100..300, round)]).unwrap();
            model.extend(rows(100..300, round));
        }
        most_levels = most_levels.max(store.stats().tables.iter().filter(|&&it| it > 0).count());
        drop(store);

        volume.remove(Path::new("db/MANIFEST")).unwrap();
        let before = all_files(&volume);
        let warnings = repair(&volume).unwrap().warnings;
        assert!(matches!(&warnings[..], [only] if only.contains("old manifest")), "{warnings:?}");
        assert!(before.into_iter().all(|(path, bytes)| volume.contents(path) == bytes));
        assert!(contents(&open()).unwrap() == model, "round {round}");
    }
    assert!(most_levels > 2);
}

#[test]
fn a_repair_that_is_cut_short_can_be_run_again() {
    for point in 0.. {
        let volume = closed_store();
        volume.remove(Path::new("db/MANIFEST")).unwrap();
        volume.inject(Fault::on(Op::Write, Effect::NoSpace).after(point));
        let finished = repair(&volume).is_ok();
        volume.heal();
        assert_eq!(repair(&volume).unwrap().rebuilt, !finished);
        assert!(reopened(&volume) == rows(0..310, 0));
        if finished {
            return assert!(point > 1);
        }
    }
}

#[test]
fn a_sound_store_and_a_directory_of_others_are_left_as_they_are() {
    let volume = closed_store();
    let before = all_files(&volume);
    assert_eq!(repair(&volume).unwrap(), Repair { tables: 1, logs: 1, ..Repair::default() });
    assert!(all_files(&volume) == before);

    let volume = FaultyVolume::new(0);
    volume.set_contents("db/000001.log", b"someone else's".into());
    assert_eq!(repair(&volume).unwrap_err().kind(), ErrorKind::Foreign);
    assert_eq!(files(&volume, "").len(), 1);
}

#[test]
fn damage_costs_only_what_it_touched_and_the_damaged_file_is_kept() {
    for (file, at_end, lost) in [(MANIFEST, true, 0..1), (LOG, true, 1..2), (TABLE, false, 1..60)] {
        let volume = closed_store();
        let path = files(&volume, file).pop().unwrap();
        let damaged = flip(&volume, &path, |len| if at_end { len - 1 } else { len / 3 });
        let warnings = repair(&volume).unwrap().warnings;
        assert!(warnings[0].starts_with(path.to_str().unwrap()), "{warnings:?}");

        let (found, all) = (reopened(&volume), rows(0..310, 0));
        assert!(found.iter().all(|(key, value)| all[key] == value));
        assert!(lost.contains(&(all.len() - found.len())), "{file}: {} are left", found.len());
        assert!(volume.contents(path.with_added_extension("damaged")) == Some(damaged));
    }
}

#[test]
fn a_missing_table_or_log_is_named_and_the_rest_comes_back() {
    for (file, left) in [(TABLE, 300..310), (LOG, 0..300)] {
        let volume = closed_store();
        let path = files(&volume, file).pop().unwrap();
        volume.remove(&path).unwrap();
        let warnings = repair(&volume).unwrap().warnings;
        assert!(matches!(&warnings[..], [only] if only.starts_with(path.to_str().unwrap())));
        assert!(reopened(&volume) == rows(left, 0));
    }
}

#[test]
fn values_whose_order_the_tables_do_not_show_are_counted() {
    let volume = closed_store();
    let path = files(&volume, TABLE).pop().unwrap();
    let replaced = volume.contents(&path).unwrap();
    let store = open(&volume, &no_cache()).unwrap();
    put_all(&store, &rows(0..7, 1));
    store.compact().unwrap();
    let expected = contents(&store).unwrap();
    drop(store);

    volume.set_contents(&path, replaced);
    volume.remove(Path::new("db/MANIFEST")).unwrap();
    assert!(repair(&volume).unwrap().warnings[0].starts_with("for 7 of the keys"));
    assert!(reopened(&volume) == expected);
}

#[test]
fn a_table_that_was_written_elsewhere_is_taken_with_a_warning_that_names_it() {
    let volume = closed_store();
    let other = open_on(tiny(&no_cache()), &volume, "other").unwrap();
    put_all(&other, &rows(500..510, 0));
    other.flush().unwrap();
    let mut listed = volume.list(Path::new("other")).unwrap();
    listed.retain(|path| path.extension().is_some_and(|it| it == "sst"));
    volume.set_contents("db/000100.sst", volume.contents(&listed[0]).unwrap());

    volume.remove(Path::new("db/MANIFEST")).unwrap();
    let warnings = repair(&volume).unwrap().warnings;
    assert!(warnings[0].starts_with("db/000100.sst: was written at another path"), "{warnings:?}");
    assert!(reopened(&volume) == rows(0..310, 0).into_iter().chain(rows(500..510, 0)).collect());
}
