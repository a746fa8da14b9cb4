//! What must not get worse as the device grows, and how much of it blocks fill.
//!
//! `cargo bench --bench scale [-- hits | misses | opening | packing]`. The files go in
//! `NVTIER_BENCH_DIR`. By default `hits` has 4.9 GB in `/dev/shm`, and the others up to 2 GB in
//! Cargo's target directory, whose file system must allow a sparse file of 4 TiB.

#![allow(missing_docs, clippy::unwrap_used)]

#[path = "../common/mod.rs"]
mod common;
mod hits;
mod misses;
mod opening;
mod packing;

use std::path::Path;

const DISK: &str = env!("CARGO_TARGET_TMPDIR");

fn main() {
    let parts = [
        ("hits", "/dev/shm", hits::measure as fn(&Path)),
        ("misses", DISK, misses::measure),
        ("opening", DISK, opening::measure),
        ("packing", DISK, packing::measure),
    ];
    let wanted = common::wanted(&parts.map(|(name, ..)| name));
    for (_, dir, measure) in parts.into_iter().filter(|(name, ..)| wanted.contains(name)) {
        measure(common::scratch(dir).path());
    }
}
