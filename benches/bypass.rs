//! What an NVM tier costs a workload that has no use for it, with the bypass rules on.
//!
//! `cargo bench --bench bypass`. The sides take turns in short slices, as the machine's speed drifts.
//! A second side without NVM shows how far two equal sides differ.

#![allow(missing_docs, clippy::unwrap_used)]

use std::hint::black_box;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nvtier::{Cache, Key, Loaded, Store};
use tempfile::TempDir;

const DRAM_BYTES: u64 = 64 << 20;
const NVM_BYTES: u64 = 256 << 20;
const ROWS: u64 = 100_000;
const BLOCKS: u64 = 8_000;
/// Where a side's memory happens to lie is worth a few percent, so each is set up several times.
const SETUPS: usize = 6;
const ROUNDS: usize = 12;

/// One slice of a workload: the same operations on every side.
type Slice = Box<dyn FnMut(&mut Rng)>;

fn main() {
    println!("Time against no NVM tier, as the median of the slices. A RAM stand-in is the NVM.");
    println!("{:<28}{:>10}{:>15}{:>14}", "", "bypass on", "no NVM, again", "NVM written");
    compare("store, write-only", store_writes);
    compare("store, reads fit in DRAM", store_reads);
    compare("cache, insert-only", cache_inserts);
    compare("cache, reads fit in DRAM", cache_reads);
}

fn compare(name: &str, workload: fn(&Cache) -> Slice) {
    let mut rounds = Vec::new();
    let written: u64 = (0..SETUPS).map(|first| measure(workload, first, &mut rounds)).sum();
    let [tiered, again] = [1, 2].map(|side| {
        let mut ratios: Vec<_> = rounds.iter().map(|seconds| seconds[side] / seconds[0]).collect();
        ratios.sort_by(f64::total_cmp);
        (ratios[ratios.len() / 2] - 1.0) * 100.0
    });
    println!("{name:<28}{tiered:>+9.1}%{again:>+14.1}%{written:>12} B");
}

/// Adds each side's seconds for some rounds, and returns the bytes that those wrote to NVM.
fn measure(workload: fn(&Cache) -> Slice, first: usize, rounds: &mut Vec<[f64; 3]>) -> u64 {
    let plain = Cache::builder().dram(DRAM_BYTES);
    // Admission on write would send everything to NVM, if the rules let it.
    let tiered = plain.clone().nvm_stand_in(NVM_BYTES, Duration::from_micros(10));
    let tiered = tiered.admit_on_write(true).overhead_bypass(0.1).small_bypass(true);
    let caches = [&plain, &tiered, &plain].map(|builder| builder.open().unwrap());
    let written = || caches[1].stats().nvm.unwrap().bytes_written;
    let by_formatting = written();

    let mut sides = [None, None, None];
    for round in first..first + ROUNDS {
        let mut seconds = [0.0; 3];
        for side in (round..round + 3).map(|turn| turn % 3) {
            let slice = sides[side].get_or_insert_with(|| workload(&caches[side]));
            let start = Instant::now();
            slice(&mut Rng::with_seed(round as u64));
            seconds[side] = start.elapsed().as_secs_f64();
        }
        rounds.push(seconds);
    }
    written() - by_formatting
}

fn open_store(cache: &Cache) -> (Store, TempDir) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    (Store::open(dir.path(), cache).unwrap(), dir)
}

/// Ends with the store at rest, so that no side pays for another's compactions.
fn put_rows(store: &Store, rows: impl Iterator<Item = u64>, rng: &mut Rng) {
    let mut value = [0; 200];
    for row in rows {
        rng.fill(&mut value[..100]);
        store.put(row.to_be_bytes(), value).unwrap();
    }
    store.flush().unwrap();
    store.settle().unwrap();
}

fn store_writes(cache: &Cache) -> Slice {
    let opened = open_store(cache);
    Box::new(move |rng| {
        let ((store, _dir), mut rows) = (&opened, rng.fork());
        put_rows(store, (0..10_000).map(|_| rows.u64(..ROWS)), rng);
    })
}

fn store_reads(cache: &Cache) -> Slice {
    let opened = open_store(cache);
    put_rows(&opened.0, 0..ROWS, &mut Rng::with_seed(0));
    Box::new(move |rng| {
        let (store, _dir) = &opened;
        for _ in 0..10_000 {
            black_box(store.get(rng.u64(..ROWS).to_be_bytes()).unwrap().unwrap());
        }
    })
}

fn cache_inserts(cache: &Cache) -> Slice {
    let cache = cache.clone();
    Box::new(move |rng| {
        for _ in 0..20_000 {
            cache.insert(Key::mutable(rng.u64(..ROWS).into()), vec![1; 4096]).unwrap();
        }
    })
}

fn cache_reads(cache: &Cache) -> Slice {
    let cache = cache.clone();
    let load = || Ok::<_, ()>(Loaded::new(vec![1; 4096]));
    Box::new(move |rng| {
        for _ in 0..200_000 {
            black_box(cache.get_or_load(Key::immutable(rng.u64(..BLOCKS).into()), load).unwrap());
        }
    })
}
