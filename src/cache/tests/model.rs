//! Seeded operations on a real file in every I/O mode, against a `BTreeMap`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use proptest::prelude::*;

use super::*;
use crate::device::tests::forbid_io_uring;
use crate::{Eviction, IoMode, Placement};

static CASES: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Debug)]
enum Step {
    Insert(u64, usize),
    Remove(u64),
    Get(u64),
    ReadThrough(Vec<u64>),
    Flush,
    Reopen(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let id = || 0..120u64;
    let length = prop_oneof![0..200usize, 3900..4200usize, 0..100_000usize];
    prop_oneof![
        40 => (id(), length).prop_map(|(id, length)| Step::Insert(id, length)),
        8 => id().prop_map(Step::Remove),
        30 => id().prop_map(Step::Get),
        15 => prop::collection::vec(id(), 1..6).prop_map(Step::ReadThrough),
        4 => Just(Step::Flush),
        1 => (2 * MIB..5 * MIB).prop_map(Step::Reopen),
    ]
}

fn config() -> ProptestConfig {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2);
    ProptestConfig { cases: 12, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_hit_is_always_the_latest_value(
        dram in prop::sample::select(vec![0, MIB / 4]),
        admission in prop::sample::select(Admission::ALL),
        eviction in prop::sample::select(Eviction::ALL),
        placement in prop::sample::select(Placement::ALL),
        steps in prop::collection::vec(step(), 600),
    ) {
        let builder = Cache::builder().dram(dram).admission(admission).eviction(eviction);
        let builder = builder.placement(placement);
        // Twelve cases are each mode twice: with io_uring, and with it blocked.
        let case = CASES.fetch_add(1, Ordering::Relaxed);
        let run = move || {
            if case % 2 == 1 {
                forbid_io_uring();
            }
            follow(&builder.io(IoMode::ALL[case / 2 % IoMode::ALL.len()]), steps)
        };
        std::thread::spawn(run).join().unwrap()?;
    }
}

fn follow(builder: &CacheBuilder, steps: Vec<Step>) -> Result<(), TestCaseError> {
    let dir = disk_dir();
    let open = |size| builder.clone().nvm(dir.path().join(PATH), size).open().unwrap();
    let mut cache = open(2 * MIB);
    let is_buffered = cache.stats().fallbacks.iter().any(|line| line.starts_with("no O_DIRECT"));
    prop_assert!(!is_buffered || cfg!(not(linux_io)));

    let key = |id: u64| Key::mutable(id.into());
    let mut model = BTreeMap::new();
    let mut nvm_hits = 0;
    for (number, step) in (0..).zip(steps) {
        match step {
            Step::Insert(id, length) => {
                cache.insert(key(id), block(number, length)).unwrap();
                model.insert(id, block(number, length));
            }
            Step::Remove(id) => {
                cache.remove(key(id)).unwrap();
                model.remove(&id);
            }
            Step::Get(id) => {
                let found = cache.get(key(id));
                prop_assert!(found.is_none() || found.as_ref() == model.get(&id));
            }
            Step::ReadThrough(ids) => {
                let flash = |&id: &u64| model.entry(id).or_insert(block(number, 900)).clone();
                let expected: Vec<_> = ids.iter().map(flash).collect();
                let keys: Vec<_> = ids.iter().copied().map(key).collect();
                let load = |&position: &usize| Loaded::new(expected[position].clone());
                let found = cache.get_or_load_many(&keys, |misses| {
                    Ok::<_, Infallible>(misses.iter().map(load).collect())
                });
                prop_assert!(found.unwrap() == expected);
            }
            Step::Flush => cache.flush().unwrap(),
            Step::Reopen(size) => {
                nvm_hits += cache.stats().nvm_hits;
                drop(cache);
                cache = open(size);
            }
        }
    }
    prop_assert!(nvm_hits + cache.stats().nvm_hits > 20, "a cache that never hits proves nothing");
    prop_assert_eq!((nvm(&cache).read_errors, nvm(&cache).write_errors), (0, 0));
    Ok(())
}
