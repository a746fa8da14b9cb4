//! Damaged and unsupported tables give an error with file and offset, and never a wrong answer.

use std::fmt::Debug;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nvtier_sst::builder::Dictionary;
use nvtier_sst::compression::ZSTD;
use nvtier_sst::filter::BloomBuilder;

use futures_lite::future::block_on;

use super::*;
use crate::{Error, ErrorKind};

fn small_table() -> (Vec<Entry>, Vec<u8>) {
    let entries = rows(12, "a");
    let options = Options {
        block_size: 256,
        aligned: false,
        dictionary: Dictionary::None,
        ..Options::default()
    };
    let unused_range = Entry::new("x", 5, Kind::RANGE_DELETE, "y");
    let bytes = Image::built(&entries, options).with_range_deletions(&[unused_range]).finish();
    (entries, bytes)
}

fn assert_located(error: &Error, path: &Path) {
    assert!(matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Unsupported), "{error}");
    assert_eq!(error.path(), Some(path));
    let line = error.to_string();
    assert!(
        line.contains(&format!("offset {}", error.offset().unwrap())) && !line.contains('\n'),
        "{line}"
    );
}

/// Reads the table in every way. Returns whether opening or verifying it found the damage.
fn is_right_or_refused(path: &Path, cache: &Cache, entries: &[Entry]) -> bool {
    fn check<T: PartialEq + Debug>(answer: Result<T>, right: T, path: &Path) -> bool {
        answer
            .map(|answer| assert_eq!(answer, right))
            .inspect_err(|error| assert_located(error, path))
            .is_err()
    }
    let Ok(table) = Table::open(path, cache).inspect_err(|error| assert_located(error, path))
    else {
        return true;
    };
    let pairs = pairs_of(entries);
    let (keys, values): (Vec<_>, Vec<_>) =
        pairs.iter().map(|(key, value)| (key, Some(value.clone()))).unzip();
    check(table.get(keys[5]), values[5].clone(), path);
    check(block_on(table.get_async(keys[5])), values[5].clone(), path);
    check(block_on(table.get_many_async(&keys)), values.clone(), path);
    check(table.get_many(&keys), values, path);
    check(table.iter().rev().collect(), pairs.iter().rev().cloned().collect::<Vec<_>>(), path);
    check(scan(&table), pairs, path);
    check(table.info().map(|info| info.range_deletions), 1, path);
    check(table.verify(), (), path)
}

#[test]
fn a_flipped_bit_in_any_byte_is_found_or_harmless() {
    let (entries, bytes) = small_table();
    let (shelf, cache) = (Shelf::new(), dram(0));
    let path = shelf.put("table.sst", &bytes);
    assert!(!is_right_or_refused(&path, &cache, &entries));
    let file = fs::File::options().write(true).open(&path).unwrap();
    let mut unnoticed = 0;
    for (offset, &byte) in (0..).zip(&bytes) {
        file.write_all_at(&[byte ^ 1 << (offset % 8)], offset).unwrap();
        let found = is_right_or_refused(&path, &cache, &entries);
        unnoticed += usize::from(!found && offset < (bytes.len() - Footer::LEN) as u64);
        file.write_all_at(&[byte], offset).unwrap();
    }
    assert!(unnoticed <= 8, "only the global sequence number lies outside the checksums");
}

#[test]
fn a_table_cut_at_any_length_is_refused() {
    let (entries, bytes) = small_table();
    let (shelf, cache) = (Shelf::new(), dram(0));
    let path = shelf.put("table.sst", &bytes);
    let opened_whole = Table::open(&path, &cache).unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    for len in (0..bytes.len() as u64).rev() {
        file.set_len(len).unwrap();
        assert!(is_right_or_refused(&path, &cache, &entries));
    }
    assert_located(&opened_whole.get(&entries[0].user).unwrap_err(), &path);
    assert_located(&opened_whole.verify().unwrap_err(), &path);
}

#[test]
fn a_scan_ends_after_its_first_error() {
    let (_, mut bytes) = small_table();
    bytes[3] ^= 1;
    let shelf = Shelf::new();
    let path = shelf.put("table.sst", &bytes);
    let results: Vec<_> = Table::open(&path, &dram(0))
        .unwrap()
        .iter()
        .map(|pair| pair.map_err(|error| error.to_string()))
        .collect();
    assert_eq!(results, [Err(format!("{}: block at offset 0 fails its checksum", path.display()))]);
}

#[test]
fn a_block_that_claims_a_wrong_or_huge_size_is_refused() {
    let frame = [0x28, 0xb5, 0x2f, 0xfd, 0x20, 0, 1, 0, 0];
    for (size, kind) in [
        (&[0xff, 0xff, 0xff, 0xff, 0x0f][..], ErrorKind::Unsupported),
        (&[100], ErrorKind::Corrupt),
    ] {
        let shelf = Shelf::new();
        let table = shelf.open(Image::of_block(&[size, &frame].concat(), ZSTD), &dram(0)).unwrap();
        let error = table.get("a").unwrap_err();
        assert_eq!((error.kind(), error.offset()), (kind, Some(0)), "{error}");
    }
}

#[test]
fn a_handle_past_the_end_is_refused_before_memory_is_taken() {
    for handle in [Handle { offset: 0, size: 1 << 50 }, Handle { offset: u64::MAX, size: u64::MAX }]
    {
        let image = Image { index: handle, ..Image::of_block(&block_of(&[]), NONE) };
        let error = Shelf::new().open(image, &dram(0)).unwrap_err();
        assert_eq!((error.kind(), error.offset()), (ErrorKind::Corrupt, Some(handle.offset)));
    }
}

#[test]
fn verify_finds_faults_behind_sound_checksums() {
    let table_of = |keys: &[&str]| {
        let entries: Vec<_> = keys.iter().map(|key| Entry::new(key, 1, Kind::VALUE, "")).collect();
        Image::of_block(&block_of(&entries), NONE)
    };
    let filter = format!("{}{}", metaindex::FULL_FILTER, metaindex::FILTER_POLICY);
    for (image, complaint) in [
        (table_of(&["b", "a"]), "out of order"),
        (table_of(&["a", "zz"]), "the index does not lead"),
        (
            table_of(&["a"]).with_meta(&filter, &BloomBuilder::default().finish()),
            "the filter rules out",
        ),
        (table_of(&["a"]).with_property(properties::ENTRIES, [2]), "rocksdb.num.entries as 2"),
        (
            table_of(&["a"]).with_property(properties::RANGE_DELETIONS, [2]),
            "rocksdb.num.range-deletions as 2",
        ),
    ] {
        let shelf = Shelf::new();
        let error = shelf.open(image, &dram(0)).unwrap().verify().unwrap_err();
        assert!(
            error.kind() == ErrorKind::Corrupt && error.to_string().contains(complaint),
            "{error}"
        );
    }
}

#[test]
fn what_the_file_alone_cannot_answer_is_unsupported_by_name() {
    let assert_names = |error: Error, name| {
        assert!(
            error.kind() == ErrorKind::Unsupported && error.to_string().contains(name),
            "{error}"
        )
    };
    let shelf = Shelf::new();
    for (kind, name) in [(2, "merge operands"), (0x11, "blob references"), (0x16, "wide columns")] {
        let entries = [
            Entry::new("a", 2, Kind::VALUE, "new"),
            Entry::new("a", 1, Kind(kind), ""),
            Entry::new("b", 1, Kind(kind), ""),
        ];
        let table = shelf.open(Image::of_block(&block_of(&entries), NONE), &dram(0)).unwrap();
        assert_names(table.get("b").unwrap_err(), name);
        assert_names(scan(&table).unwrap_err(), name);
        assert_names(table.iter().next_back().unwrap().unwrap_err(), name);
        assert_eq!(table.range(.."b").next_back().unwrap().unwrap().1, "new");
        table.verify().unwrap();

        let raw = table.reopen_raw(&dram(0)).unwrap();
        assert_eq!(scan(&raw).unwrap(), [("a".into(), "new".into()), ("b".into(), "".into())]);
        assert_eq!(raw.get("b").unwrap().unwrap(), "");
    }
    let image =
        Image::of_block(&block_of(&[]), NONE).with_property(properties::COMPARATOR, "my.order");
    assert_names(shelf.open(image, &dram(0)).unwrap_err(), "my.order");
    let xpress = shelf.open(Image::of_block(b"?", 6), &dram(0)).unwrap();
    assert_names(xpress.get("a").unwrap_err(), "compression type 6");
}
