//! The input is an image of a record store: its segments on both tiers, its log and its manifest.

#![no_main]

use nvtier_fuzz::records::{self, SAMPLE};
use nvtier_fuzz::{scratch, seed};

libfuzzer_sys::fuzz_target!(init: seed("record_log", [&SAMPLE.image]), |input: &[u8]| {
    let dir = scratch();
    SAMPLE.unpack(input, dir.path());
    records::check(dir.path());
});
