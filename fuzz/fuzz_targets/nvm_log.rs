//! The input is a byte of options, and an image of a cache's device.

#![no_main]

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use nvtier::{Admission, Cache, CacheDevice, IoMode, Key, Ledger, Result};
use nvtier_fuzz::image::Sample;
use nvtier_fuzz::{TempDir, accepted, scratch, seed};

const FILE: &str = "cache.nv";
const MAPPED: u8 = 1;
const BUDGET: u8 = 2;
const RESIZE: u8 = 4;
/// Writing through the whole device is slow, so it takes all of these bits.
const EVICT: u8 = 0x78;
const CLEAR: u8 = 0x88;
/// A second device joins.
const PAIR: u8 = 0x90;
const SUPERBLOCKS: [usize; 2] = [0, 64 << 10];

/// Between them they have every structure of the format, and each mark of the journal that can be read.
static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(|| {
    // The segment that was being filled is the first in one, and the second in the other.
    let mut samples = Vec::from([0, 6].map(|large_blocks| {
        let (dir, cache) = used(large_blocks);
        drop(cache);
        Sample::of(dir.path())
    }));

    // What a kill leaves: a journal that only this boot may trust.
    let (dir, cache) = used(6);
    samples.push(Sample::of(dir.path()));
    drop(cache);

    // A seal that is amended, as closing does to one with dead entries.
    open(dir.path(), 0).unwrap().remove(Key::mutable(1)).unwrap();
    samples.push(Sample::of(dir.path()));

    // A list of retired segments: the next opening finds the first one's seal gone.
    let device = CacheDevice::at(dir.path().join(FILE));
    let seal = (192 << 10) + device.info().unwrap().segment_bytes as usize - 4096;
    edit(dir.path(), |bytes| bytes[seal..][..8].fill(0));
    open(dir.path(), 0).unwrap().remove(Key::mutable(2)).unwrap();
    assert_eq!(device.info().unwrap().retired_segments, 1);
    samples.push(Sample::of(dir.path()));

    // Format 1 has no extension, and its segments start where the journal does now.
    let (dir, cache) = used(0);
    drop(cache);
    edit(dir.path(), |bytes| {
        bytes.copy_within(192 << 10.., 128 << 10);
        for copy in SUPERBLOCKS {
            bytes[copy + 8] = 1;
            bytes[copy + 12] -= EXTENSION_BYTES;
        }
    });
    assert_eq!(CacheDevice::at(dir.path().join(FILE)).info().unwrap().format_version, 1);
    samples.push(Sample::of(dir.path()));
    samples
});
/// With a clean mark and no retired segment.
const EXTENSION_BYTES: u8 = 81;

fn used(large_blocks: u128) -> (TempDir, Cache) {
    let dir = scratch();
    let cache = open(dir.path(), BUDGET).unwrap();
    keys().take(4).for_each(|key| cache.insert(key, "old").unwrap());
    fill(&cache, large_blocks);
    keys().skip(4).for_each(|key| cache.insert(key, "old").unwrap());
    cache.flush().unwrap();
    cache.remove(Key::mutable(3)).unwrap();
    (dir, cache)
}

fn edit(dir: &Path, change: impl FnOnce(&mut [u8])) {
    let mut bytes = fs::read(dir.join(FILE)).unwrap();
    change(&mut bytes);
    fs::write(dir.join(FILE), bytes).unwrap();
}

fn keys() -> impl Iterator<Item = Key> {
    (0..4).flat_map(|id| [Key::immutable(id), Key::mutable(id)])
}

fn open(dir: &Path, options: u8) -> Result<Cache> {
    let bytes = if options & RESIZE == 0 { 2 << 20 } else { 3 << 20 };
    let mode = if options & MAPPED == 0 { IoMode::Sync } else { IoMode::Mmap };
    let builder = Cache::builder().dram(0).nvm(dir.join(FILE), bytes).io(mode);
    let second = if options & PAIR == PAIR { 2 << 20 } else { 0 };
    let builder = builder.add_nvm(dir.join("second.nv"), second).admission(Admission::All);
    if options & BUDGET == 0 { builder } else { builder.write_budget(1 << 30) }.open()
}

fn fill(cache: &Cache, blocks: u128) {
    static BLANK: [u8; 100_000] = [0; _];
    (0..blocks).for_each(|id| cache.insert(Key::immutable(100 + id), &BLANK[..]).unwrap());
    accepted(cache.flush());
}

/// Whatever the device held, a value that was replaced or removed never comes back.
fn check(dir: &Path, options: u8) -> Option<()> {
    let (replaced, removed) = (Key::mutable(0), Key::mutable(2));
    let assert_changed = |cache: &Cache| {
        assert!(cache.get(replaced).is_none_or(|value| value == "new"));
        assert_eq!(cache.get(removed), None);
    };
    accepted(Ledger::read(dir.join(FILE)));
    let device = CacheDevice::at(dir.join(FILE));
    accepted(device.info());
    accepted(device.verify());
    let is_cleared = options & CLEAR == CLEAR && accepted(device.clear()).is_some();
    let cache = accepted(open(dir, options))?;
    assert!(!is_cleared || keys().all(|key| cache.get(key).is_none()));
    keys().chain(keys()).for_each(|key| drop(cache.get(key)));
    accepted(cache.insert(replaced, "new"))?;
    accepted(cache.remove(removed))?;
    fill(&cache, if options & EVICT == EVICT { 20 } else { 0 });
    assert_changed(&cache);
    assert!(cache.stats().nvm.unwrap().entries <= (5 << 20) / 256);
    drop(cache);
    assert_changed(&open(dir, options).unwrap());
    Some(())
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let with_options = |sample: &'static Sample| {
        [0, MAPPED | BUDGET, RESIZE, EVICT, CLEAR, PAIR]
            .map(|options| [&[options], &sample.image[..]].concat())
    };
    SAMPLES.iter().flat_map(with_options)
}

libfuzzer_sys::fuzz_target!(init: seed("nvm_log", seeds()), |input: &[u8]| {
    if let Some((&options, image)) = input.split_first() {
        let dir = scratch();
        SAMPLES[0].unpack(image, dir.path());
        check(dir.path(), options);
    }
});
