//! Every version of a record store that was ever written must still open.
//!
//! A fixture is never changed. For a new version, add one: run this test with `NVTIER_NEW_GOLDEN`
//! set to its directory. Its files are compressed, as segments are mostly empty.

#![cfg(test)]

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use nvtier::{Bytes, Ledger, Records};

const FILES: [&str; 4] = ["db/RECORDS", "db/flash.seg", "db/000002.log", "records.nv"];

fn key(id: u32) -> String {
    format!("key{id:04}")
}

fn value(id: u32, source: &str) -> String {
    format!("record {id} from {source}; ").repeat(id as usize % 5)
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn open(dir: &Path) -> Records {
    Records::builder().nvm(dir.join("records.nv"), 2 << 20).open(dir.join("db")).unwrap()
}

/// Records on flash, on NVM and in the log, as a kill would leave them.
fn write_fixture(to: &Path) {
    let dir = tempfile::tempdir().unwrap();
    let put_every = |records: &Records, step, source| {
        (0..500).step_by(step).for_each(|id| records.put(key(id), value(id, source)).unwrap());
    };
    let records = Records::builder().log(false).open(dir.path().join("db")).unwrap();
    put_every(&records, 1, "flash");
    drop(records);
    for _ in 0..2 {
        let records = open(dir.path());
        put_every(&records, 3, "NVM");
        (0..500).step_by(11).for_each(|id| records.delete(key(id)).unwrap());
    }
    let records = open(dir.path());
    put_every(&records, 50, "the log");
    (1..500).step_by(50).for_each(|id| records.delete(key(id)).unwrap());

    fs::create_dir_all(to.join("db")).unwrap();
    for name in FILES {
        let packed = File::create(to.join(format!("{name}.zst"))).unwrap();
        zstd::stream::copy_encode(File::open(dir.path().join(name)).unwrap(), packed, 9).unwrap();
    }
}

/// Returns the ledger that the fixture had, if any.
fn assert_opens_whole(fixture: &Path) -> Option<Ledger> {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("db")).unwrap();
    for name in FILES {
        let packed = File::open(fixture.join(format!("{name}.zst"))).unwrap();
        fs::write(dir.path().join(name), zstd::decode_all(packed).unwrap()).unwrap();
    }
    let ledger = || Ledger::read(dir.path().join("records.nv"));
    let before = ledger().ok();
    let expected = (0..500).filter_map(|id| {
        let source = match (id % 50, id % 11, id % 3) {
            (0, ..) => "the log",
            (1, ..) | (_, 0, _) => return None,
            (.., 0) => "NVM",
            _ => "flash",
        };
        Some((key(id).into(), value(id, source).into()))
    });
    let expected: BTreeMap<Bytes, Bytes> = expected.collect();
    for _ in 0..2 {
        assert_eq!(BTreeMap::from_iter(open(dir.path()).iter().map(Result::unwrap)), expected);
    }
    assert!(ledger().unwrap().bytes_written > before.as_ref().map_or(0, |it| it.bytes_written));
    before
}

#[test]
fn version_1_records_open_whole() {
    assert_eq!(assert_opens_whole(&fixture("records-v1")), None);
}

#[test]
fn version_1_records_with_a_ledger_open_whole_and_keep_it() {
    let ledger = assert_opens_whole(&fixture("records-v1-ledger")).unwrap();
    assert_eq!((ledger.capacity, ledger.bytes_written, ledger.days.len()), (2 << 20, 45_056, 1));
}

#[test]
fn records_of_this_version_open_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let fixture =
        std::env::var_os("NVTIER_NEW_GOLDEN").map_or(scratch.path().into(), PathBuf::from);
    write_fixture(&fixture);
    assert_opens_whole(&fixture);
}
