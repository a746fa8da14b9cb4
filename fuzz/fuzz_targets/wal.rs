//! The input is the log of a store.

#![no_main]

use std::fs;

use nvtier_fuzz::store::{self, SAMPLE};
use nvtier_fuzz::{TempDir, scratch, seed};

fn unpacked() -> TempDir {
    let dir = scratch();
    SAMPLE.unpack(&SAMPLE.image, dir.path());
    dir
}

libfuzzer_sys::fuzz_target!(
    init: seed("wal", [fs::read(unpacked().path().join(SAMPLE.name(".log"))).unwrap()]),
    |input: &[u8]| {
        let dir = unpacked();
        fs::write(dir.path().join(SAMPLE.name(".log")), input).unwrap();
        store::check(dir.path());
    }
);
