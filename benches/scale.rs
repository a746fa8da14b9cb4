//! DRAM per block, time per hit and time to open, at 100,000 and at a million blocks.
//!
//! The cache is a file of up to 4.2 GB in `NVTIER_BENCH_DIR`, by default `/dev/shm`.

#![allow(missing_docs, clippy::unwrap_used)]

mod common;

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use common::{Spread, fill, micros, random_key, random_pread};
use nvtier::{Admission, Cache, CacheBuilder};

const HITS: u32 = 20_000;

fn options(path: &Path, blocks: u64) -> CacheBuilder {
    Cache::builder().dram(0).nvm(path, blocks * 4096 / 100 * 102)
}

/// Opens the full cache with the default admission, and gives that filter as many keys again.
fn reopen(path: &Path, blocks: u64) -> Cache {
    // This thread's read buffer is no part of any one cache, so it is made before the count.
    drop(options(path, blocks).open());
    let mut opened = None;
    let heap = allocation_counter::measure(|| {
        let start = Instant::now();
        let cache = options(path, blocks).write_budget(0).open().unwrap();
        let (time, nvm) = (start.elapsed(), cache.stats().nvm.unwrap());
        println!(
            "{} blocks, {}: opens in {:.0} ms, reading {:.2}% of the device",
            nvm.recovered,
            nvm.medium,
            time.as_secs_f64() * 1e3,
            nvm.bytes_read as f64 * 100.0 / nvm.capacity as f64,
        );
        // These are cached already, so the filter sees them and nothing is written.
        fill(&cache, blocks);
        opened = Some(cache);
    });
    let cache = opened.unwrap();
    let nvm = cache.stats().nvm.unwrap();
    let each = |bytes: u64| bytes as f64 / blocks as f64;
    println!(
        "  DRAM per block: {:.2} bytes by the allocator (index {:.2}, admission {:.2} by stats)",
        each(heap.bytes_current as u64),
        each(nvm.index_bytes),
        each(nvm.admission_bytes),
    );
    cache
}

fn main() {
    let dir = common::scratch("/dev/shm");
    let mut sizes = [100_000, 1_000_000].map(|blocks| {
        let path = dir.path().join(format!("{blocks}.nv"));
        fill(&options(&path, blocks).admission(Admission::All).open().unwrap(), blocks);
        (reopen(&path, blocks), random_pread(&path, blocks), blocks)
    });
    let round = |_| {
        sizes.each_mut().map(|(cache, pread, blocks)| {
            let hit = micros(HITS, || drop(black_box(cache.get(random_key(*blocks)))));
            assert!(cache.stats().misses < 10, "only keys that share a signature may miss");
            [hit, micros(HITS, pread)]
        })
    };
    let rounds: Vec<_> = (0..15).map(round).collect();
    let show = |name: &str, figure: fn([f64; 2]) -> f64| {
        println!(
            "{name}: {} and {}, a ratio of {}",
            Spread::of(&rounds, |&[small, _]| figure(small)),
            Spread::of(&rounds, |&[_, large]| figure(large)),
            Spread::of(&rounds, |&[small, large]| figure(large) / figure(small)),
        );
    };
    show("a hit, µs", |[hit, _]| hit);
    show("a bare pread, µs", |[_, pread]| pread);
    show("a hit less a pread, µs", |[hit, pread]| hit - pread);
}
