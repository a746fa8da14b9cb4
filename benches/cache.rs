//! What a hit costs in each tier, beside a bare `pread` of the same medium.
//!
//! The NVM tier is a file in `NVTIER_BENCH_DIR`, by default `/dev/shm`. Criterion times each side
//! alone. On a noisy machine the figures to quote are the last ones, which alternate the two.

#![allow(missing_docs, clippy::unwrap_used)]

mod common;

use std::hint::black_box;

use common::{Spread, fill, micros, random_key, random_pread};
use criterion::{Criterion, criterion_group, criterion_main};
use nvtier::{Admission, Cache, IoMode};

const BLOCKS: u64 = 12_000;

fn random_hit(cache: &Cache) -> impl FnMut() {
    move || drop(black_box(cache.get(random_key(BLOCKS)).unwrap()))
}

fn dram_hit(criterion: &mut Criterion) {
    let cache = Cache::builder().dram(128 << 20).open().unwrap();
    fill(&cache, BLOCKS);
    let mut hit = random_hit(&cache);
    criterion.bench_function("dram hit", |bencher| bencher.iter(&mut hit));
}

fn nvm_hit(criterion: &mut Criterion) {
    let dir = common::scratch("/dev/shm");
    for mode in [IoMode::Uring, IoMode::Mmap] {
        let path = dir.path().join(mode.name());
        // A little DRAM, so that each hit also pays for a promotion and an eviction.
        let builder = Cache::builder().dram(256 << 10).nvm(&path, 60 << 20).io(mode);
        let cache = builder.admission(Admission::All).open().unwrap();
        if let Some(fallback) = cache.stats().fallbacks.first() {
            println!("{mode} is left out: {fallback}");
            continue;
        }
        fill(&cache, BLOCKS);

        let (mut hit, mut pread) = (random_hit(&cache), random_pread(&path, BLOCKS));
        criterion.bench_function(&format!("nvm hit, {mode}"), |bencher| bencher.iter(&mut hit));
        if mode == IoMode::Uring {
            criterion.bench_function("bare pread", |bencher| bencher.iter(&mut pread));
        }

        // A hit in DRAM saves a read, which must not flatter the cache.
        let mut per_nvm_hit = || {
            let before = cache.stats().nvm_hits;
            micros(500, &mut hit) * 500.0 / (cache.stats().nvm_hits - before) as f64
        };
        let rounds: Vec<_> = (0..101).map(|_| (per_nvm_hit(), micros(500, &mut pread))).collect();
        println!(
            "nvm hit, {mode}, {}: {} µs; over a bare pread {} µs, or {:.3} times",
            cache.stats().nvm.unwrap().medium,
            Spread::of(&rounds, |(hit, _)| *hit),
            Spread::of(&rounds, |(hit, pread)| hit - pread),
            Spread::of(&rounds, |(hit, pread)| hit / pread),
        );
    }
}

criterion_group!(benches, dram_hit, nvm_hit);
criterion_main!(benches);
