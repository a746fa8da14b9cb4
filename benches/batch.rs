//! `get_many` of 32 blocks, beside fio's io_uring at depth 32 on the cache's own file.
//!
//! The file is in `NVTIER_BENCH_DIR`, by default the build directory. It needs `fio` on the path.

#![allow(missing_docs, clippy::unwrap_used)]

mod common;

use std::hint::black_box;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use common::{PAGE, Spread};
use nvtier::{Admission, Cache};

const BLOCKS: u64 = 50_000;
const DEPTH: usize = 32;
const ROUNDS: usize = 11;
const SLICE: Duration = Duration::from_millis(300);

/// fio replaces each read as it ends. With these flags it waits for all 32, as `get_many` must.
const IN_BATCHES: &str = "--iodepth_batch_submit=32 --iodepth_batch_complete_min=32";

fn ours(cache: &Cache) -> f64 {
    let (start, before) = (Instant::now(), cache.stats().nvm_hits);
    while start.elapsed() < SLICE {
        black_box(cache.get_many(&[(); DEPTH].map(|()| common::random_key(BLOCKS))));
    }
    (cache.stats().nvm_hits - before) as f64 / start.elapsed().as_secs_f64()
}

fn fio(path: &Path, flags: &str) -> f64 {
    let job = format!(
        "--name=batch --readonly --rw=randread --direct=1 --ioengine=io_uring --iodepth={DEPTH} \
         --bs={PAGE} --offset={} --size={} --norandommap --randrepeat=0 \
         --time_based --runtime={}ms --output-format=terse {flags} --filename",
        common::first_segment(path.metadata().unwrap().len()),
        BLOCKS * PAGE as u64,
        SLICE.as_millis(),
    );
    let run = Command::new("fio").args(job.split_whitespace()).arg(path).output().expect("fio");
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    // The eighth field is the reads per second.
    String::from_utf8(run.stdout).unwrap().split(';').nth(7).unwrap().parse().unwrap()
}

fn main() {
    let dir = common::scratch(env!("CARGO_TARGET_TMPDIR"));
    let path = dir.path().join("cache.nv");
    let builder = Cache::builder().dram(256 << 10).nvm(&path, 210 << 20);
    let cache = builder.admission(Admission::All).open().unwrap();
    common::fill(&cache, BLOCKS);

    let registered = format!("{IN_BATCHES} --registerfiles --fixedbufs");
    let round = |_| [fio(&path, ""), ours(&cache), fio(&path, IN_BATCHES), fio(&path, &registered)];
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let stats = cache.stats();
    assert!(stats.misses == 0 && stats.fallbacks.is_empty(), "{stats:?}");

    let rate = |side: usize| Spread::of(&rounds, |rates| rates[side]);
    let ratio = |one: usize, other: usize| Spread::of(&rounds, |rates| rates[one] / rates[other]);
    println!("{}: get_many {:.0} reads/s, fio {:.0}", stats.nvm.unwrap().medium, rate(1), rate(0));
    println!("get_many over fio: {}", ratio(1, 0));
    println!("get_many over fio in batches: {}", ratio(1, 2));
    println!("fio in batches, with registered files and buffers over without: {}", ratio(3, 2));
}
