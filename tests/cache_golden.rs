//! Every version of the device format that was ever written must still open.
//!
//! A fixture is never changed. For a new version, add one: run this test with `NVTIER_NEW_GOLDEN`
//! set to its path.

#![cfg(test)]

use std::fs;
use std::path::Path;

use nvtier::{Admission, Cache, Key, Ledger};

const BLOCKS: u128 = 300;

fn open(path: &Path) -> Cache {
    Cache::builder().dram(0).nvm(path, 2 << 20).admission(Admission::All).open().unwrap()
}

fn key(id: u128) -> Key {
    if id.is_multiple_of(2) { Key::immutable(id << 100 | id) } else { Key::mutable(id) }
}

fn block(id: u128) -> Vec<u8> {
    vec![id as u8; id as usize * 19]
}

/// Blocks of both kinds over two segments, with some of the mutable ones removed.
fn write_image(path: &Path) {
    let cache = open(path);
    (0..BLOCKS).for_each(|id| cache.insert(key(id), block(id)).unwrap());
    cache.flush().unwrap();
    (1..BLOCKS).step_by(14).for_each(|id| cache.remove(key(id)).unwrap());
}

fn assert_whole(path: &Path) {
    let cache = open(path);
    for id in 0..BLOCKS {
        let expected = (id % 14 != 1).then(|| block(id));
        assert!(cache.get(key(id)).map(Vec::from) == expected, "block {id}");
    }
}

#[test]
fn a_version_1_image_opens_whole_with_its_ledger() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("cache.nv");
    fs::write(&path, zstd::decode_all(&include_bytes!("fixtures/cache-v1.nv.zst")[..]).unwrap())
        .unwrap();
    let ledger = Ledger::read(&path).unwrap();
    assert_eq!((ledger.capacity, ledger.bytes_written, ledger.days.len()), (2 << 20, 1_130_496, 1));
    assert_whole(&path);
}

#[test]
fn a_version_2_image_opens_whole_with_its_journal() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("cache.nv");
    fs::write(&path, zstd::decode_all(&include_bytes!("fixtures/cache-v2.nv.zst")[..]).unwrap())
        .unwrap();
    assert_eq!(Ledger::read(&path).unwrap().capacity, 2 << 20);
    assert_whole(&path);
}

#[test]
fn an_image_of_this_version_opens_whole() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("cache.nv");
    write_image(&path);
    assert_whole(&path);
    if let Some(fixture) = std::env::var_os("NVTIER_NEW_GOLDEN") {
        fs::write(fixture, zstd::encode_all(&*fs::read(path).unwrap(), 19).unwrap()).unwrap();
    }
}
