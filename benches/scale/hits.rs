//! Time per hit at 100,000 and at a million blocks, and DRAM per block at one and at 16 million.

use std::hint::black_box;
use std::path::Path;

use nvtier::{Admission, Bytes, Cache, Key};

use crate::common::image::{self, Entries};
use crate::common::{
    BLOCK_BYTES, Spread, fill, keep_pace, micros, random_key, random_pread, wait_for_recovery,
};

const SIZES: [u64; 2] = [100_000, 1_000_000];
const HITS: u32 = 20_000;

fn create(path: &Path, blocks: u64) {
    let builder = Cache::builder().dram(0).nvm(path, blocks * 4096 / 100 * 102);
    fill(&builder.admission(Admission::All).open().unwrap(), blocks);
}

fn reopen(path: &Path) -> Cache {
    let cache = Cache::builder().dram(0).nvm_whole(path).open().unwrap();
    wait_for_recovery(&cache);
    cache
}

/// The blocks and the heap of a cache with the default admission, once it has been full for a million
/// new keys. Until it is full, that rule need not remember any.
fn memory(path: &Path) -> [f64; 2] {
    let (before, block) = (heap_bytes(), Bytes::from(vec![1; BLOCK_BYTES]));
    let cache = reopen(path);
    for id in SIZES[1]..2 * SIZES[1] {
        cache.insert(Key::immutable(id.into()), block.clone()).unwrap();
        if id.is_multiple_of(128) {
            keep_pace(&cache);
        }
    }
    cache.flush().unwrap();
    let (heap, nvm) = (heap_bytes() - before, cache.stats().nvm.unwrap());
    let each = |bytes: u64| bytes as f64 / nvm.entries as f64;
    println!(
        "{} blocks, {}: {:.2} bytes of DRAM each by the allocator, buffers included \
         (index {:.2}, admission {:.2} by stats)",
        nvm.entries,
        nvm.medium,
        each(heap),
        each(nvm.index_bytes),
        each(nvm.admission_bytes),
    );
    [nvm.entries as f64, heap as f64]
}

/// What glibc has handed out to all threads, with its own headers.
#[allow(unsafe_code)]
fn heap_bytes() -> u64 {
    // SAFETY: it takes no arguments, and locks each arena that it reads.
    let heap = unsafe { nix::libc::mallinfo2() };
    (heap.uordblks + heap.hblkhd) as u64
}

pub(crate) fn measure(dir: &Path) {
    let path = |blocks: u64| dir.join(format!("{blocks}.nv"));
    let mut sizes = SIZES.map(|blocks| {
        let path = path(blocks);
        create(&path, blocks);
        (reopen(&path), random_pread(&path, blocks), blocks)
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

    drop(sizes);
    // Both are large enough that their I/O buffers reach their limits, and so cancel out.
    let sparse = dir.join("sparse.nv");
    image::write(&sparse, 64 << 30, Entries::Newest);
    let [small, large] = [memory(&path(SIZES[1])), memory(&sparse)];
    println!("each further block: {:.2} bytes", (large[1] - small[1]) / (large[0] - small[0]));
}
