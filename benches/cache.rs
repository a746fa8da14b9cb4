//! What a hit costs in each tier, beside a bare `pread` of the same medium.
//!
//! The NVM tier is a file in `NVTIER_BENCH_DIR`, by default `/dev/shm`. Criterion times each side
//! alone. On a noisy machine the figure to quote is the last one, which alternates the two.

#![allow(missing_docs, clippy::unwrap_used)]

use std::fs::File;
use std::hint::black_box;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Instant;

use criterion::{Criterion, criterion_group, criterion_main};
use nvtier::{Admission, Cache, Key};

const PAGE: usize = 4096;
const BLOCK_BYTES: usize = 3500;
const BLOCKS: u64 = 12_000;

#[repr(align(4096))]
struct Page([u8; PAGE]);

fn fill(cache: &Cache) {
    for id in 0..BLOCKS {
        cache.insert(Key::immutable(id.into()), vec![id as u8; BLOCK_BYTES]).unwrap();
        if id.is_multiple_of(512) {
            cache.flush().unwrap();
        }
    }
    cache.flush().unwrap();
}

fn random_hit(cache: &Cache) -> impl FnMut() {
    let mut rng = fastrand::Rng::with_seed(1);
    move || drop(black_box(cache.get(Key::immutable(rng.u64(..BLOCKS).into())).unwrap()))
}

fn random_pread(path: &Path) -> impl FnMut() {
    let file = File::options().read(true).custom_flags(nix::libc::O_DIRECT).open(path).unwrap();
    let (mut rng, mut page) = (fastrand::Rng::with_seed(2), Box::new(Page([0; PAGE])));
    move || file.read_exact_at(&mut page.0, rng.u64(..BLOCKS) * PAGE as u64).unwrap()
}

fn dram_hit(criterion: &mut Criterion) {
    let cache = Cache::builder().dram(128 << 20).open().unwrap();
    fill(&cache);
    let mut hit = random_hit(&cache);
    criterion.bench_function("dram hit", |bencher| bencher.iter(&mut hit));
}

fn nvm_hit(criterion: &mut Criterion) {
    let parent = std::env::var_os("NVTIER_BENCH_DIR").unwrap_or("/dev/shm".into());
    let dir = tempfile::tempdir_in(parent).unwrap();
    let path = dir.path().join("cache.nv");
    // A little DRAM, so that each hit also pays for a promotion and an eviction.
    let builder = Cache::builder().dram(256 << 10).nvm(&path, 60 << 20);
    let cache = builder.admission(Admission::All).open().unwrap();
    fill(&cache);

    let (mut hit, mut pread) = (random_hit(&cache), random_pread(&path));
    criterion.bench_function("nvm hit", |bencher| bencher.iter(&mut hit));
    criterion.bench_function("bare pread", |bencher| bencher.iter(&mut pread));

    let micros = |read: &mut dyn FnMut()| {
        let start = Instant::now();
        (0..2000).for_each(|_| read());
        start.elapsed().as_secs_f64() * 1e6 / 2000.0
    };
    let mut extra: Vec<f64> = (0..101).map(|_| micros(&mut hit) - micros(&mut pread)).collect();
    extra.sort_by(f64::total_cmp);
    let (low, median, high) = (extra[5], extra[50], extra[95]);
    let medium = cache.stats().nvm.unwrap().medium;
    println!(
        "nvm hit over bare pread, {medium}: {median:.2} µs ({low:.2} to {high:.2}, p5 to p95)"
    );
}

criterion_group!(benches, dram_hit, nvm_hit);
criterion_main!(benches);
