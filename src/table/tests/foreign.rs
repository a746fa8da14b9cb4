//! Another engine's file is unsupported, by name, and a damaged one of ours is still damaged.

use nvtier_sst::coding::put_varint;

use super::*;
use crate::device::faulty::FaultyVolume;
use crate::{Error, ErrorKind};

fn image() -> Image {
    Image::of_block(&block_of(&rows(20, "a")), NONE)
}

fn open(name: &str, bytes: Vec<u8>) -> Result<Table> {
    let volume = FaultyVolume::new(0);
    volume.set_contents(name, bytes);
    Table::open_on(&volume, name.as_ref(), &dram(0))
}

#[track_caller]
fn assert_unsupported(error: Error, name: &str) {
    let line = error.to_string();
    assert!(error.kind() == ErrorKind::Unsupported && line.contains(name), "{name}: {line}");
    assert!(!line.contains("damaged"), "{line}");
}

/// A table whose last `cut` bytes have given way to `ending`.
fn ending_in(cut: usize, ending: &[&[u8]]) -> Vec<u8> {
    let bytes = image().finish();
    [&bytes[..bytes.len() - cut], &ending.concat()].concat()
}

#[test]
fn each_of_pebbles_footers_is_named_with_its_version() {
    // Version 6 adds a checksum, and version 7 a word of attributes too.
    for (version, added) in [(1u32, 0), (4, 0), (5, 0), (6, 4), (7, 8)] {
        let bytes = ending_in(12, &[&vec![9; added], &version.to_le_bytes(), "🪳🪳".as_bytes()]);
        let name = format!("Pebble's table format (version {version})");
        assert_unsupported(open("1.sst", bytes).unwrap_err(), &name);
    }
}

#[test]
fn a_known_magic_number_is_named_and_an_unknown_one_is_quoted() {
    for (magic, name) in [
        (0xdb47_7524_8b80_fb57_u64, "LevelDB"),
        (0x8242_2296_63bf_9564, "plain table"),
        (0x4f34_18eb_7a8f_13b8, "plain table"),
        (0x9267_89d0_c5f1_7873, "cuckoo table"),
        (0x1122_3344_5566_7788, "TerarkDB"),
        (0x7473_6146_6c67_6e53, "ToplingDB"),
        (0x7472_6f53_4163_6556, "ToplingDB"),
        (0x80a6_9ff0_b3aa_9ff0, "Pebble's blob file"),
        (0x0123_4567_89ab_cdef, "magic number 0x0123456789abcdef"),
    ] {
        let bytes = ending_in(8, &[&magic.to_le_bytes()]);
        assert_unsupported(open("1.sst", bytes).unwrap_err(), name);
    }
}

#[test]
fn a_fork_of_leveldb_with_a_magic_number_of_its_own_is_unsupported() {
    let image = image();
    let mut footer = vec![0, 0];
    image.index.put(&mut footer);
    footer.resize(40, 0);
    let bytes = [&image.bytes[..], &footer, b"ITS_OWN!"].concat();
    assert_unsupported(open("1.ldb", bytes).unwrap_err(), "an unknown table format");
}

#[test]
fn files_that_end_in_no_magic_number_are_known_by_their_shape() {
    let badger = |algorithm: &[u8], sum| {
        let mut checksum = [algorithm, &[0x10]].concat();
        put_varint(&mut checksum, sum);
        [&200u32.to_be_bytes()[..], &checksum, &(checksum.len() as u32).to_be_bytes()].concat()
    };
    let titan = 0x2be0_a614_8e39_edc6_u64.to_le_bytes();
    for (ending, name) in [
        (badger(&[], 0x9e37_79b9), "Badger"),
        (badger(&[0x08, 1], u64::MAX), "Badger"),
        ([&b"crc."[..], &900u64.to_be_bytes(), &[0, 1]].concat(), "SlateDB"),
        ([&[0; 20][..], &titan, b"crc."].concat(), "Titan's blob file"),
        ([&0x0024_8f37_u32.to_le_bytes()[..], &[0; 24], b"crc."].concat(), "RocksDB's blob file"),
    ] {
        assert_unsupported(open("1.sst", ending_in(53, &[&ending])).unwrap_err(), name);
    }
}

#[test]
fn both_files_of_a_yugabyte_table_are_named() {
    let base = image().with_property("rocksdb.data.index.size", [20]).finish();
    assert_unsupported(open("1.sst", base).unwrap_err(), "YugabyteDB");
    assert_unsupported(open("1.sst.sblock.0", image().bytes).unwrap_err(), "YugabyteDB");
}

#[test]
fn a_sound_table_without_properties_is_unsupported() {
    let mut image = image();
    let metaindex = image.append(&Metaindex::default().encode(), NONE);
    let bytes = [image.bytes, Footer::encode(metaindex, image.index)].concat();
    assert_unsupported(open("1.sst", bytes).unwrap_err(), "no properties block");
}

#[test]
fn a_table_with_speedbs_filter_is_read_without_it() {
    let image = image().with_meta("fullfilter.speedb_paired_bloom_filter", &[0; 69]);
    let table = open("1.sst", image.finish()).unwrap();
    assert!(table.get("key000007").unwrap().is_some());
    table.verify().unwrap();
}

#[test]
fn a_table_of_ours_that_is_cut_or_has_a_spoilt_magic_number_is_not_taken_for_foreign() {
    let sound = image().finish();
    let cut = (0..sound.len()).map(|len| sound[..len].to_vec());
    let flipped = (0..64).map(|bit| {
        let mut bytes = sound.clone();
        bytes[sound.len() - 1 - bit / 8] ^= 1 << (bit % 8);
        bytes
    });
    for bytes in cut.chain(flipped).chain([ending_in(8, &[&[0; 8]])]) {
        let error = open("1.sst", bytes).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
    }
}
