//! Ways in which caches of tables have failed their users.

use std::path::Path;
use std::time::Duration;

use nvtier_sst::builder::Dictionary;

use super::*;
use crate::device::faulty::{Effect, Fault, FaultyVolume, Op};
use crate::{Admission, ErrorKind};

const PLAIN: Options = Options {
    block_size: 1000,
    aligned: true,
    partitioned: true,
    dictionary: Dictionary::None,
    order: nvtier_sst::key::Order::Bytewise,
};

#[test]
fn two_stores_with_equal_file_numbers_share_no_blocks() {
    let cache = dram(8 << 20);
    // With an identity of their own, and with none.
    for sessions in [["A", "B"], ["", ""]] {
        for session in sessions.into_iter().zip(["a", "b"]) {
            let (shelf, entries) = (Shelf::new(), rows(100, session.1));
            let image = Image::of_block(&block_of(&entries), NONE)
                .with_property(properties::SESSION_IDENTITY, session.0)
                .with_property(properties::FILE_NUMBER, [7]);
            assert_eq!(scan(&shelf.open(image, &cache).unwrap()).unwrap(), pairs_of(&entries));
        }
    }
}

#[test]
fn a_file_replaced_under_the_same_name_gets_none_of_the_old_blocks() {
    let (shelf, cache) = (Shelf::new(), dram(8 << 20));
    for entries in [rows(500, "a"), rows(500, "b")] {
        assert_eq!(
            scan(&shelf.open(Image::built(&entries, PLAIN), &cache).unwrap()).unwrap(),
            pairs_of(&entries)
        );
    }
}

#[test]
fn tables_reopened_in_another_order_and_under_other_names_are_still_warm() {
    let (shelf, cache) = (Shelf::new(), dram(8 << 20));
    let [a, b] = ["a", "b"].map(|tag| Image::built(&rows(500, tag), PLAIN).finish());
    let read = |name, bytes| scan(&Table::open(shelf.put(name, bytes), &cache).unwrap()).unwrap();
    let first = (read("1.sst", &a), read("2.sst", &b));
    let flash_reads = cache.stats().flash_reads;
    assert_eq!((read("1.sst", &b), read("2.sst", &a)), (first.1, first.0));
    assert!(flash_reads > 0 && cache.stats().flash_reads == flash_reads);
}

#[test]
fn closing_one_table_leaves_another_on_the_same_cache_hitting_and_admitting() {
    let (shelves, cache, entries) = ([Shelf::new(), Shelf::new()], dram(8 << 20), rows(500, "a"));
    let [closed, kept] =
        shelves.each_ref().map(|shelf| shelf.open(Image::built(&entries, PLAIN), &cache).unwrap());
    let flash_reads_for = |row: usize| {
        let before = cache.stats().flash_reads;
        assert_eq!(kept.get(&entries[row].user).unwrap().unwrap(), entries[row].value);
        cache.stats().flash_reads - before
    };
    flash_reads_for(0);
    drop(closed);
    assert_eq!([0, 499, 499].map(flash_reads_for), [0, 1, 0]);
}

#[test]
fn a_newer_version_or_checksum_type_is_unsupported_not_corrupt() {
    let (shelf, bytes) = (Shelf::new(), Image::built(&rows(5, "a"), PLAIN).finish());
    for (in_footer, name) in [(0, "checksum type 9"), (41, "format version 9")] {
        let mut newer = bytes.clone();
        newer[bytes.len() - Footer::LEN + in_footer] = 9;
        let error = Table::open(shelf.put("table.sst", &newer), &dram(0)).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.to_string().contains(name),
            "{error}"
        );
    }
}

#[test]
fn eio_and_zeros_are_errors_with_file_and_offset_and_are_not_cached() {
    let (volume, path, entries) = (FaultyVolume::new(1), Path::new("table.sst"), rows(500, "a"));
    volume.set_contents(
        path,
        Image::built(&entries, Options { partitioned: false, ..PLAIN }).finish(),
    );
    for (effect, kind) in [(Effect::Error, ErrorKind::Io), (Effect::Zeros, ErrorKind::Corrupt)] {
        let table = Table::open_on(&volume, path, &dram(8 << 20)).unwrap();
        volume.inject(Fault::on(Op::Read, effect));
        let first = &entries[0].user;
        for error in [
            table.get(first).unwrap_err(),
            table.get_many(&[first]).unwrap_err(),
            scan(&table).unwrap_err(),
        ] {
            assert_eq!((error.kind(), error.path(), error.offset()), (kind, Some(path), Some(0)));
        }
        volume.heal();
        assert_eq!(scan(&table).unwrap(), pairs_of(&entries));
    }
}

#[test]
fn a_filesystem_that_needs_16_kib_alignment_is_read_rightly_and_streamed_in_few_reads() {
    let (volume, entries) = (FaultyVolume::new(1).aligned(16 << 10), rows(4000, "a"));
    volume.set_contents(
        "table.sst",
        Image::built(&entries, Options { partitioned: false, ..PLAIN }).finish(),
    );
    let table = Table::open_on(&volume, Path::new("table.sst"), &dram(0)).unwrap();
    let reads = volume.counts("").reads;
    table.verify().unwrap();
    assert!(volume.counts("").reads - reads < 12 && table.info().unwrap().data_blocks > 100);
    assert_eq!(scan(&table).unwrap(), pairs_of(&entries));
}

#[test]
fn range_deletions_with_a_dictionary_and_partitioned_filters_under_tiny_dram_answer_as_with_no_cache()
 {
    let (shelf, entries) = (Shelf::new(), rows(8000, "a"));
    let image = Image::built(&entries, Options { dictionary: Dictionary::Sampled, ..PLAIN })
        .with_range_deletions(&[Entry::new(
            &entries[100].user,
            2,
            Kind::RANGE_DELETE,
            &entries[4000].user,
        )]);
    let path = shelf.put("table.sst", &image.finish());
    let live = [&entries[..100], &entries[4000..]].concat();
    let keys: Vec<_> = entries.iter().step_by(37).map(|entry| &entry.user).collect();

    let uncached = Table::open(&path, &dram(0)).unwrap();
    assert!(uncached.info().unwrap().dictionary_bytes > 0);
    let values = uncached.get_many(&keys).unwrap();
    let tiny = Cache::builder()
        .dram(2 << 10)
        .nvm_stand_in(16 << 20, Duration::ZERO)
        .admission(Admission::All)
        .open()
        .unwrap();
    let table = Table::open(&path, &tiny).unwrap();
    for _ in 0..2 {
        assert_eq!(scan(&table).unwrap(), pairs_of(&live));
        assert_eq!(keys.iter().map(|key| table.get(key).unwrap()).collect::<Vec<_>>(), values);
        assert_eq!(table.get_many(&keys).unwrap(), values);
        tiny.flush().unwrap();
    }
    assert!(tiny.stats().nvm_hits > 0);
}

#[test]
fn a_long_scan_reads_in_batches_and_nothing_past_its_range() {
    let (shelf, entries) = (Shelf::new(), rows(5000, "a"));
    let path = shelf.put("table.sst", &Image::built(&entries, PLAIN).finish());
    let range = entries[1000].user.clone()..entries[3000].user.clone();
    let cost = |read: &dyn Fn(&Table)| {
        let cache = dram(8 << 20);
        read(&Table::open(&path, &cache).unwrap());
        (cache.stats().flash_reads, cache.stats().flash_latency.samples())
    };
    let (needed, _) = cost(&|table| {
        entries[1000..3000].iter().for_each(|entry| assert!(table.get(&entry.user).is_ok()));
    });
    let forwards = cost(&|table| assert_eq!(table.range(range.clone()).count(), 2000));
    let backwards = cost(&|table| assert_eq!(table.range(range.clone()).rev().count(), 2000));
    for (blocks, waits) in [forwards, backwards] {
        assert!(blocks <= needed && waits * 4 < blocks, "{blocks} of {needed} in {waits} waits");
    }
}
