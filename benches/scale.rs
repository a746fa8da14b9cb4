//! DRAM per block, time per hit and time to open, at 100,000 and at a million blocks.
//!
//! The cache is a file of up to 4.2 GB in `NVTIER_BENCH_DIR`, by default `/dev/shm`.

#![allow(missing_docs, clippy::unwrap_used)]

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use nvtier::{Admission, Bytes, Cache, CacheBuilder, Key};

const HITS: u32 = 20_000;

fn options(path: &Path, blocks: u64) -> CacheBuilder {
    Cache::builder().dram(0).nvm(path, blocks * 4096 / 100 * 102)
}

fn fill(cache: &Cache, blocks: u64) {
    let block = Bytes::from(vec![1; 3500]);
    for id in 0..blocks {
        cache.insert(Key::immutable(id.into()), block.clone()).unwrap();
        while id.is_multiple_of(128) && cache.stats().nvm.unwrap().buffer_bytes > 2 << 20 {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

fn hit_micros(cache: &Cache, blocks: u64) -> f64 {
    let start = Instant::now();
    for _ in 0..HITS {
        black_box(cache.get(Key::immutable(fastrand::u64(..blocks).into())));
    }
    assert!(cache.stats().misses < 10, "only keys that share a signature may miss");
    start.elapsed().as_secs_f64() * 1e6 / f64::from(HITS)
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
    let parent = std::env::var_os("NVTIER_BENCH_DIR").unwrap_or("/dev/shm".into());
    let dir = tempfile::tempdir_in(parent).unwrap();
    let caches = [100_000, 1_000_000].map(|blocks| {
        let path = dir.path().join(format!("{blocks}.nv"));
        fill(&options(&path, blocks).admission(Admission::All).open().unwrap(), blocks);
        (reopen(&path, blocks), blocks)
    });
    let round = |_| caches.each_ref().map(|(cache, blocks)| hit_micros(cache, *blocks));
    let mut rounds: Vec<[f64; 2]> = (0..11).map(round).collect();
    rounds.sort_by(|one, other| (one[1] / one[0]).total_cmp(&(other[1] / other[0])));
    let [low, median, high] = [0, 5, 10].map(|rank| rounds[rank][1] / rounds[rank][0]);
    let [small, large] = rounds[5];
    println!("a hit: {small:.2} and {large:.2} µs, a ratio of {median:.2} ({low:.2} to {high:.2})");
}
