//! The binary formats, compression, and the recorder.

use std::fs;
use std::io::Write;

use nvtier::{Access, AccessKind, Key};

use super::*;

fn rocksdb_record(micros: u64, kind: u8, payload: &[u8]) -> Vec<u8> {
    [&micros.to_le_bytes()[..], &[kind], &(payload.len() as u32).to_le_bytes(), payload].concat()
}

fn rocksdb() -> Vec<u8> {
    let access = |micros, key: u8, uncached: u8| {
        let parts: [&[u8]; 7] =
            [&[1, key], &900u64.to_le_bytes(), &[0; 8], b"\x02cf", &[0; 12], &[1, 0], &[uncached]];
        rocksdb_record(micros, 9, &parts.concat())
    };
    let header = rocksdb_record(0, 1, b"\x10feedcafedeadbeef\x07\0\0\0\x08\0\0\0");
    [header, access(1000, 1, 0), access(2000, 2, 1), access(4000, 1, 0)].concat()
}

fn oracle_general() -> Vec<u8> {
    let record = |seconds: u32, id: u64, bytes: u32, next: i64| {
        [&seconds.to_le_bytes()[..], &id.to_le_bytes(), &bytes.to_le_bytes(), &next.to_le_bytes()]
            .concat()
    };
    [record(50, 7, 512, 2), record(51, 8, 9000, -1), record(51, 7, 512, -1)].concat()
}

fn accesses() -> [Access; 4] {
    [
        Access::new(AccessKind::Read, Key::immutable(u128::MAX - 1), 6000, 3000),
        Access::new(AccessKind::Insert, Key::mutable(2), 100, 100),
        Access::new(AccessKind::Remove, Key::mutable(2), 0, 0),
        Access::new(AccessKind::Inherit, Key::immutable(3), 0, 4000),
    ]
}

fn recorded(rounds: usize) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let recorder = Recorder::create(file.path()).unwrap();
    let observer = recorder.observer();
    accesses().iter().for_each(&observer);
    recorder.end_warm_up();
    accesses().repeat(rounds).iter().for_each(&observer);
    recorder.finish().unwrap();
    accesses().iter().for_each(&observer);
    fs::read(file.path()).unwrap()
}

#[test]
fn a_recording_reads_back_with_its_warm_up() {
    let (format, steps) = read(recorded(5000), "").unwrap();
    assert_eq!(format, Format::Nvtier);
    assert!(steps.iter().map(|step| step.access).eq(accesses().repeat(5001)));
    assert_eq!(steps.iter().rposition(|step| !step.measured), Some(3));
    assert!(steps.is_sorted_by_key(|step| step.time) && steps[0].time < steps[20_000].time);
}

#[test]
fn version_1_keeps_its_bytes() {
    let record = b"\x0d\xe8\x03\0\0\x07\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x80\x00\x18\0\0\x00\x0c\0\0";
    let access = Access::new(AccessKind::Insert, Key::mutable(1 << 127 | 7), 6144, 3072);
    let mut encoded = Vec::new();
    native::encode(&access, 1000, false, &mut encoded);
    assert_eq!(encoded, record);

    let frame = zstd::encode_all(&record.repeat(2)[..], 0).unwrap();
    let expected = [(7, 3072, Some(0)), (7, 3072, Some(1))];
    reads_as([b"nvtierTR\x01\0\0\0", &frame[..]].concat(), "", Format::Nvtier, &expected);
    refused([b"nvtierTR\x02\0\0\0", &frame[..]].concat(), "", "version 2");
}

#[test]
fn a_recording_that_is_cut_or_changed_is_never_misread() {
    let whole = recorded(2);
    for at in 0..whole.len() {
        assert!(read(&whole[..at], "--format nvtier").is_err(), "cut at {at}");
        let mut changed = whole.clone();
        changed[at] ^= 0x20;
        if let Ok(found) = read(changed, "--format nvtier") {
            assert_eq!(found, read(&whole, "").unwrap(), "changed at {at}");
        }
    }
}

#[test]
fn the_recorder_replaces_only_a_trace() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "precious").unwrap();
    assert!(Recorder::create(file.path()).is_err());
    assert_eq!(fs::read(&file).unwrap(), b"precious");
    fs::write(&file, recorded(1)).unwrap();
    Recorder::create(file.path()).unwrap().finish().unwrap();
    refused(fs::read(&file).unwrap(), "", "holds no accesses");
}

#[test]
fn rocksdb_blocks_are_told_by_their_keys() {
    let (format, steps) = read(rocksdb(), "").unwrap();
    assert_eq!((format, steps.len(), steps[2].access.block_bytes), (Format::Rocksdb, 3, 900));
    assert!(steps[0].access == steps[2].access && steps[0].access != steps[1].access);
    assert_eq!(steps[2].time.unwrap().as_millis(), 3);
    assert_eq!(read(rocksdb(), "--skip-uncached").unwrap().1, [steps[0], steps[2]]);
}

#[test]
fn formats_without_a_signature_are_detected() {
    let expected = [(7, 512, Some(0)), (8, 9000, Some(1000)), (7, 512, Some(1000))];
    reads_as(oracle_general(), "", Format::OracleGeneral, &expected);
    let expected: Vec<_> = (0..300).map(|id| (id, 4096, None)).collect();
    let ids = |bytes: fn(u32) -> [u8; 4]| (0..300).flat_map(bytes).collect::<Vec<_>>();
    reads_as(ids(u32::to_le_bytes), "", Format::U32le, &expected);
    reads_as(ids(u32::to_be_bytes), "", Format::U32be, &expected);
}

#[test]
fn compression_changes_nothing_even_in_joined_files() {
    let gzip = |bytes: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
    };
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 0).unwrap();
    let xz = |bytes: &[u8]| liblzma::encode_all(bytes, 0).unwrap();
    for compress in [gzip, zstd, xz] {
        for plain in [rocksdb(), b"1\n2\n3\n".to_vec()] {
            let joined = [compress(&plain[..3]), compress(&plain[3..])].concat();
            assert_eq!(read(&joined, "").unwrap(), read(&plain, "").unwrap());
            refused(&joined[..joined.len() - 2], "", "in: cannot read");
        }
    }
}

#[test]
fn what_is_no_trace_is_refused_with_the_reason() {
    let mut noise = [0; 4096];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    refused(noise, "", "cannot tell the format");
    refused([0; 4096], "", "cannot tell the format");
    refused("", "", "is empty");
    refused("BZh91AY&SY", "", "bzip2");
    refused("12345\n".repeat(20), "--format u32le", "is text");
    refused([0; 9], "--format u32be", "record 3 is cut short");
    refused(rocksdb(), "--format arc", "in the rocksdb format");
    refused(rocksdb_record(0, 1, b"feedcafedeadbeef\tTrace"), "", "trace of queries");
    refused([rocksdb(), rocksdb_record(0, 9, b"\x01k")].concat(), "", "record 5 is too short");
    refused([rocksdb(), vec![9; 13]].concat(), "", "record 5 is longer than the limit");
}

#[test]
fn ids_of_64_bits_are_not_taken_for_pairs_of_32() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (bits, base) in [(12, 0), (20, 7 << 40), (40, 0), (48, 0), (64, 0)] {
        let pool: Vec<_> = (0..2000).map(|_| base + (rng.u64(..) >> (64 - bits))).collect();
        let ids: Vec<_> = (0..9000).map(|_| pool[rng.usize(..2000)]).collect();
        let expected: Vec<_> = ids.iter().map(|&id| (id, 4096, None)).collect();
        let file =
            |bytes: fn(u64) -> [u8; 8]| ids.iter().copied().flat_map(bytes).collect::<Vec<_>>();
        reads_as(file(u64::to_le_bytes), "", Format::U64le, &expected);
        // Nothing shows the byte order of a hash.
        let flags = if bits == 64 { "--format u64be" } else { "" };
        reads_as(file(u64::to_be_bytes), flags, Format::U64be, &expected);
    }
}
