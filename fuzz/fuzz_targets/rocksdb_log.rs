//! The input is a file in RocksDB's log framing, read both as a manifest and as a write-ahead log.

#![no_main]

use nvtier_fuzz::seed;
use nvtier_sst::Result;
use nvtier_sst::database::batch::for_each_write;
use nvtier_sst::database::log::{BLOCK_LEN, LogReader};
use nvtier_sst::database::manifest::Manifest;

fn fragment(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&[1; 4][..], &(payload.len() as u16).to_le_bytes(), &[kind], payload].concat()
}

fn seeds() -> [Vec<u8>; 3] {
    let key = b"\x09k\x01\x05\0\0\0\0\0\0";
    let table = [&b"\x67\x00\x07\x64"[..], key, key, b"\x05\x05\x06\x01\x00\x01"].concat();
    let family = b"\xc8\x01\x01\xc9\x01\x01f\xac\x02\x00";
    let edits = [&b"\x02\x04\x03\x08"[..], &table, family, b"\x06\x00\x07"];
    let batch = [&[0; 12][..], b"\x01\x01k\x01v\x04\x01\x01k"].concat();
    [
        edits.map(|edit| fragment(1, edit)).concat(),
        [fragment(1, &batch), fragment(2, &batch[..14]), fragment(4, &batch[14..])].concat(),
        [fragment(2, &[3; BLOCK_LEN - 7]), fragment(4, &[3])].concat(),
    ]
}

/// The records up to the end or the first damage.
fn records(file: &[u8]) -> Vec<Vec<u8>> {
    let (mut reader, mut records) = (LogReader::new(1), Vec::new());
    let _: Result<()> = file.chunks(BLOCK_LEN).try_for_each(|block| {
        reader.read(block, |record| {
            records.push(record.to_vec());
            Ok(())
        })
    });
    records
}

libfuzzer_sys::fuzz_target!(init: seed("rocksdb_log", seeds()), |input: &[u8]| {
    let all = records(input);
    assert!(all.starts_with(&records(&input[..input.len() / 2])));

    let mut manifest = Manifest::default();
    if all.iter().try_for_each(|record| manifest.apply(record)).is_ok() {
        let _ = manifest.finish();
    }
    for record in &all {
        let mut writes = 0;
        let _ = for_each_write(record, |_| writes += 1);
        assert!(2 * writes <= record.len());
    }
});
