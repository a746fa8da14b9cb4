//! Every version of a store that was ever written must still open.
//!
//! A fixture is never changed. For a new version, add one: run this test with `NVTIER_NEW_GOLDEN`
//! set to its directory.

#![cfg(test)]

use std::fs;
use std::path::Path;

use nvtier::{Batch, Cache, Store, TableOptions, TableWriter};

const ROWS: u32 = 1000;

fn key(id: u32) -> String {
    format!("key{id:04}")
}

fn value(id: u32, source: &str) -> String {
    format!("row {id} from {source}; ").repeat(id as usize % 5)
}

fn open(dir: &Path, create: bool) -> Store {
    Store::builder().cache(&Cache::builder().open().unwrap()).create(create).open(dir).unwrap()
}

/// Rows in the last level, in an ingested table, in a flushed one and in the log.
fn write_store(dir: &Path) {
    let store = open(dir, true);
    (0..ROWS).for_each(|id| store.put(key(id), value(id, "the last level")).unwrap());
    store.compact().unwrap();

    let outside = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let table = outside.path().join("rows.sst");
    let mut writer = TableWriter::create(&table, &TableOptions::default()).unwrap();
    (0..ROWS).step_by(7).for_each(|id| writer.put(key(id), value(id, "outside")).unwrap());
    writer.finish().unwrap();
    store.ingest(&[table]).unwrap();

    (0..ROWS).step_by(11).for_each(|id| store.delete(key(id)).unwrap());
    store.flush().unwrap();

    for id in (0..ROWS).step_by(52) {
        let mut batch = Batch::new();
        batch.put(key(id), value(id, "the log"));
        batch.delete(key(id + 1));
        store.write(&batch).unwrap();
    }
}

fn assert_whole(store: &Store) {
    let expected = (0..ROWS).filter_map(|id| {
        let source = match (id % 52, id % 11, id % 7) {
            (0, ..) => "the log",
            (1, ..) | (_, 0, _) => return None,
            (.., 0) => "outside",
            _ => "the last level",
        };
        Some((key(id).into(), value(id, source).into()))
    });
    assert!(store.iter().map(Result::unwrap).eq(expected));
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

#[test]
fn a_version_1_store_opens_whole_and_compacts() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/store-v1"), dir.path());
    let store = open(dir.path(), false);
    assert_whole(&store);
    store.compact().unwrap();
    assert_whole(&store);
}

#[test]
fn a_version_1_store_is_read_in_place_and_repaired_without_its_manifest() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/store-v1");
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    copy(&fixture, dir.path());
    assert_whole(&Store::builder().read_only(true).open(&dir).unwrap());
    let count = |dir: &Path| fs::read_dir(dir).unwrap().count();
    assert_eq!(count(dir.path()), count(&fixture));

    fs::remove_file(dir.path().join("MANIFEST")).unwrap();
    let warnings = Store::builder().repair(&dir).unwrap().warnings;
    assert!(warnings.iter().any(|it| it.contains("which value is the newest")), "{warnings:?}");
    assert_whole(&open(dir.path(), false));
}

#[test]
fn a_store_of_this_version_opens_whole() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    write_store(dir.path());
    if let Some(fixture) = std::env::var_os("NVTIER_NEW_GOLDEN") {
        copy(dir.path(), fixture.as_ref());
    }
    assert_whole(&open(dir.path(), false));
}
