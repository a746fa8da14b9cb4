//! `Records` on YCSB, against its index wholly in DRAM (HeterMM's test) and against `Store` (TaC's).
//!
//! `cargo bench --bench records [-- hetermm | tac | memory]`

#![allow(missing_docs, clippy::unwrap_used)]

mod common;

use std::hint::black_box;

use common::ycsb::{FIELD_BYTES, Mix};
use common::{DATA_BYTES, RECORDS, Step, compare, data, in_threads, media, steps};
use nvtier::{Bytes, Cache, HashIndex, Index, IoMode, OrderedIndex, Records, Store};
use parking_lot::Mutex;

const THREADS: usize = 2;
/// What `memory` finds for the hash index, rounded up.
const INDEX_BYTES_PER_RECORD: u64 = 150;

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, part) in [("memory", memory as fn()), ("hetermm", hetermm), ("tac", tac)] {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            part();
        }
    }
}

/// Runs steps as `nvtier bench` does: an update reads the record and writes it back with a new field.
fn side(
    get: impl Fn(&[u8]) -> Bytes + Sync,
    put: impl Fn(&[u8], &[u8]) + Sync,
) -> impl Fn(&[Step]) -> f64 {
    move |steps| {
        in_threads(THREADS, steps, |steps| {
            for (key, updates) in steps {
                let value = black_box(get(key));
                if *updates {
                    let mut value = Vec::from(value);
                    value[..FIELD_BYTES].rotate_left(1);
                    put(key, &value);
                }
            }
        })
    }
}

fn side_of(records: &Records) -> impl Fn(&[Step]) -> f64 {
    side(|key| records.get(key).unwrap().unwrap(), |key, value| records.put(key, value).unwrap())
}

/// Runs `work`, and describes where its reads were served.
fn with_shares(records: &Records, work: impl FnOnce() -> String) -> String {
    let reads = || {
        let stats = records.stats();
        [stats.dram_hits, stats.nvm_hits, stats.flash_reads].map(|count| count as f64)
    };
    let (before, result, after) = (reads(), work(), reads());
    let [dram, nvm, flash] = [0, 1, 2].map(|tier| after[tier] - before[tier]);
    let [dram, upper] = [dram, dram + nvm].map(|count| 100.0 * count / (dram + nvm + flash));
    format!("{result}; reads {dram:.1}% from DRAM, {upper:.1}% from DRAM or NVM")
}

fn hetermm() {
    println!(
        "A quarter of the data in DRAM, the rest mapped on tmpfs, no log; against all in DRAM:"
    );
    let [flash, nvm] = media();
    let builder =
        Records::builder().dram(DATA_BYTES / 4).nvm(nvm.path().join("nv"), 2 * DATA_BYTES);
    let records = builder.io(IoMode::Mmap).log(false).open(&flash).unwrap();
    let (index, mut values) = (HashIndex::default(), Vec::new());
    for (key, value) in data() {
        records.put(&key, &value).unwrap();
        index.insert(&key, values.len() as u64);
        values.push(Mutex::new(value));
    }
    let value = |key: &[u8]| values[index.get(key).unwrap() as usize].lock();
    let plain =
        side(|key| Bytes::copy_from_slice(&value(key)), |key, new| value(key).copy_from_slice(new));
    let ours = side_of(&records);
    for mix in [Mix::C, Mix::B, Mix::A] {
        ours(&steps(mix, 4_000_000));
        println!(
            "{}  {}",
            mix.name,
            with_shares(&records, || compare(mix, 500_000, [&ours, &plain]))
        );
    }
}

fn tac() {
    println!("DRAM, NVM (mapped on tmpfs) and data as 4 : 32 : 50, with logs; against Store:");
    let ([flash, nvm], [dram_bytes, nvm_bytes]) = (media(), [4, 32].map(|it| DATA_BYTES * it / 50));
    let builder = Records::builder().dram(dram_bytes).nvm(nvm.path().join("records"), nvm_bytes);
    let records = builder.io(IoMode::Mmap).open(flash.path().join("records")).unwrap();
    // The store's cache gets the index's memory too, and its memtables come on top.
    let cache = Cache::builder().dram(dram_bytes + RECORDS * INDEX_BYTES_PER_RECORD);
    let cache = cache.nvm(nvm.path().join("cache"), nvm_bytes).io(IoMode::Mmap).open().unwrap();
    let store = Store::open(flash.path().join("store"), &cache).unwrap();
    let mut sorted: Vec<_> =
        data().inspect(|(key, value)| records.put(key, value).unwrap()).collect();
    sorted.sort_unstable();
    sorted.into_iter().for_each(|(key, value)| store.put(key, value).unwrap());
    store.flush().and_then(|()| store.settle()).unwrap();

    let ours = side_of(&records);
    let theirs =
        side(|key| store.get(key).unwrap().unwrap(), |key, new| store.put(key, new).unwrap());
    for mix in [Mix::C, Mix::B] {
        let warm_up = steps(mix, 1_500_000);
        black_box((ours(&warm_up), theirs(&warm_up)));
        println!(
            "{}  {}",
            mix.name,
            with_shares(&records, || compare(mix, 50_000, [&ours, &theirs]))
        );
    }
}

fn memory() {
    println!("Resident DRAM per record beside the records' own, with keys of 23 bytes:");
    let builders = [Records::builder(), Records::builder().index(OrderedIndex::default())];
    // Both stay open, or the second would get the memory that the first had freed.
    let open = builders.into_iter().zip(["hash", "ordered"]).map(|(builder, name)| {
        let [flash, _] = media();
        let records = builder.dram(1 << 20).log(false).open(&flash).unwrap();
        let before = common::resident_bytes(std::process::id());
        print!("{name:<8}");
        for id in 0..4_000_000 {
            records.put(common::ycsb::key(id), "").unwrap();
            if [RECORDS, 1_500_000, 4_000_000].contains(&(id + 1)) {
                let bytes = common::resident_bytes(std::process::id()) - before;
                print!("  {} B at {} records", bytes / id, id + 1);
            }
        }
        println!();
        (records, flash)
    });
    drop(open.collect::<Vec<_>>());
}
