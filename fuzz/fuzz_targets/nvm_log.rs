//! The input is a byte of options, and an image of a cache's device.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use nvtier::{Admission, Cache, IoMode, Key, Ledger, Result};
use nvtier_fuzz::image::Sample;
use nvtier_fuzz::{accepted, scratch, seed};

const FILE: &str = "cache.nv";
const MAPPED: u8 = 1;
const BUDGET: u8 = 2;
const RESIZE: u8 = 4;
/// Writing through the whole device is slow, so it takes all of these bits.
const EVICT: u8 = 0x78;

/// The segment that was being filled is the first in one, and the second in the other.
static SAMPLES: LazyLock<[Sample; 2]> = LazyLock::new(|| {
    [0, 6].map(|large_blocks| {
        let dir = scratch();
        let cache = open(dir.path(), BUDGET).unwrap();
        keys().take(4).for_each(|key| cache.insert(key, "old").unwrap());
        fill(&cache, large_blocks);
        keys().skip(4).for_each(|key| cache.insert(key, "old").unwrap());
        cache.flush().unwrap();
        cache.remove(Key::mutable(3)).unwrap();
        drop(cache);
        Sample::of(dir.path())
    })
});

fn keys() -> impl Iterator<Item = Key> {
    (0..4).flat_map(|id| [Key::immutable(id), Key::mutable(id)])
}

fn open(dir: &Path, options: u8) -> Result<Cache> {
    let bytes = if options & RESIZE == 0 { 2 << 20 } else { 3 << 20 };
    let mode = if options & MAPPED == 0 { IoMode::Sync } else { IoMode::Mmap };
    let builder = Cache::builder().dram(0).nvm(dir.join(FILE), bytes).io(mode);
    let builder = builder.admission(Admission::All);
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
    let cache = accepted(open(dir, options))?;
    keys().chain(keys()).for_each(|key| drop(cache.get(key)));
    accepted(cache.insert(replaced, "new"))?;
    accepted(cache.remove(removed))?;
    fill(&cache, if options & EVICT == EVICT { 20 } else { 0 });
    assert_changed(&cache);
    assert!(cache.stats().nvm.unwrap().entries <= (3 << 20) / 256);
    drop(cache);
    assert_changed(&open(dir, options).unwrap());
    Some(())
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let with_options = |sample: &'static Sample| {
        [0, MAPPED | BUDGET, RESIZE, EVICT].map(|options| [&[options], &sample.image[..]].concat())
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
