//! What the benchmarks of the device share.

#![allow(dead_code, reason = "each benchmark uses a part")]

pub(crate) mod image;

use std::fmt;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use nvtier::{Cache, Key, NvmStats};
use tempfile::TempDir;

pub(crate) const PAGE: usize = 4096;
/// Such a block has a page to itself.
pub(crate) const BLOCK_BYTES: usize = 3500;

#[repr(align(4096))]
struct Page([u8; PAGE]);

/// A directory in `NVTIER_BENCH_DIR`, or else in `default`.
pub(crate) fn scratch(default: &str) -> TempDir {
    tempfile::tempdir_in(std::env::var_os("NVTIER_BENCH_DIR").unwrap_or(default.into())).unwrap()
}

/// The parts that the command line names, or else all.
pub(crate) fn wanted<'a>(parts: &[&'a str]) -> Vec<&'a str> {
    let find = |name: String| match parts.iter().find(|&&part| part == name) {
        Some(part) => *part,
        None => panic!("{name} is none of {parts:?}"),
    };
    let named = Vec::from_iter(std::env::args().skip(1).filter(|it| it != "--bench").map(find));
    if named.is_empty() { parts.to_vec() } else { named }
}

/// Inserts that many blocks, slowly enough that none is skipped.
pub(crate) fn fill(cache: &Cache, blocks: u64) {
    for id in 0..blocks {
        cache.insert(Key::immutable(id.into()), vec![id as u8; BLOCK_BYTES]).unwrap();
        if id.is_multiple_of(128) {
            keep_pace(cache);
        }
    }
    cache.flush().unwrap();
}

/// Waits until half of the default write buffer is free.
pub(crate) fn keep_pace(cache: &Cache) {
    while cache.stats().nvm.is_some_and(|nvm| nvm.buffer_bytes > 2 << 20) {
        std::thread::sleep(Duration::from_micros(100));
    }
}

pub(crate) fn wait_for_recovery(cache: &Cache) -> NvmStats {
    while cache.stats().nvm.unwrap().recovery_progress < 1.0 {
        std::thread::sleep(Duration::from_millis(5));
    }
    cache.stats().nvm.unwrap()
}

pub(crate) fn random_key(blocks: u64) -> Key {
    Key::immutable(fastrand::u64(..blocks).into())
}

/// Where the blocks of a cache of this size start: after its superblocks and its journal.
pub(crate) fn first_segment(device_bytes: u64) -> u64 {
    (2 + (device_bytes >> 26).clamp(1, 1024)) << 16
}

/// Direct reads of the pages on which a cache has its first `blocks`.
pub(crate) fn random_pread(path: &Path, blocks: u64) -> impl FnMut() + use<> {
    let file = File::options().read(true).custom_flags(nix::libc::O_DIRECT).open(path).unwrap();
    let first_segment = first_segment(file.metadata().unwrap().len());
    let mut page = Box::new(Page([0; PAGE]));
    move || {
        let offset = first_segment + fastrand::u64(..blocks) * PAGE as u64;
        file.read_exact_at(&mut page.0, offset).unwrap();
    }
}

/// The mean time of `work`, in µs.
pub(crate) fn micros(times: u32, mut work: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..times).for_each(|_| work());
    start.elapsed().as_secs_f64() * 1e6 / f64::from(times)
}

/// A figure from each round, shown as their median and range. The range of more than 20 rounds
/// leaves out a twentieth at each end.
pub(crate) struct Spread(Vec<f64>);

impl Spread {
    pub(crate) fn of<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> Self {
        let mut figures: Vec<f64> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        Self(figures)
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (last, digits) = (self.0.len() - 1, f.precision().unwrap_or(2));
        let [low, median, high] = [last / 20, last / 2, last - last / 20].map(|at| self.0[at]);
        write!(f, "{median:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}
