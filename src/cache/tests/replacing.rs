//! An earlier value never comes back.

use std::collections::HashMap;
use std::sync::mpsc;
use std::thread;

use super::*;
use crate::device::faulty::{Effect, Fault, Gate, Op};
use crate::{Candidate, Filter};

const KEY: Key = Key::mutable(1);
const ENDINGS: [Option<Crash>; 3] = [None, Some(Crash::Kill), Some(Crash::PowerCutLosingAll)];

/// A cache whose device durably holds `KEY` as "old".
fn holding_old(builder: &CacheBuilder) -> (FaultyVolume, Cache) {
    let volume = FaultyVolume::new(0);
    let cache = builder.clone().admission(Admission::All).open_on(&volume).unwrap();
    cache.insert(KEY, "old").unwrap();
    cache.flush().unwrap();
    crash(&volume, cache, Crash::PowerCutLosingAll);
    let cache = builder.open_on(&volume).unwrap();
    assert_eq!(nvm(&cache).recovered, 1);
    (volume, cache)
}

fn restart(volume: &FaultyVolume, cache: Cache, ending: Option<Crash>) -> Cache {
    match ending {
        Some(how) => crash(volume, cache, how),
        None => drop(cache),
    }
    recovered(&nvm_only(nvm_bytes(volume)), volume)
}

fn nvm_bytes(volume: &FaultyVolume) -> u64 {
    volume.contents(PATH).unwrap().len() as u64
}

#[test]
fn a_key_is_overwritten_and_admission_refuses_the_new_value() {
    for ending in ENDINGS {
        let (volume, cache) = holding_old(&nvm_only(2 * MIB).admission(Admission::SimLru));
        cache.insert(KEY, "new").unwrap();
        assert_eq!((cache.get(KEY), nvm(&cache).skipped.admission), (None, 1));
        assert_eq!(restart(&volume, cache, ending).get(KEY), None);
    }
}

#[test]
fn a_key_is_removed_while_the_writer_is_stalled() {
    let (volume, cache) = holding_old(&nvm_only(4 * MIB).dram(MIB));
    let (gate, queued) = (Gate::default(), Key::mutable(2));
    cache.insert(queued, "queued").unwrap();
    assert_eq!(cache.get(KEY).unwrap(), "old");
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())));
    (0..100).for_each(|id| cache.insert(immutable(id), page_block(id)).unwrap());
    gate.wait_until_reached();

    cache.remove(queued).unwrap();
    thread::scope(|scope| {
        assert_eq!(scope.spawn(|| cache.get(queued)).join().unwrap(), None);
        // This one has to wait for the device, but readers miss before it returns.
        let removal = scope.spawn(|| cache.remove(KEY));
        while cache.get(KEY).is_some() {
            thread::yield_now();
        }
        assert!(!removal.is_finished());
        gate.open();
    });
    let cache = restart(&volume, cache, None);
    assert_eq!((cache.get(KEY), cache.get(queued), hits(&cache, 0..100)), (None, None, 100));
}

#[test]
fn a_slow_nvm_read_finishes_after_an_overwrite() {
    let (volume, cache) = holding_old(&nvm_only(2 * MIB).dram(MIB));
    let gate = Gate::default();
    volume.inject(Fault::on(Op::Read, Effect::StallAfter(gate.clone())).nth(0));
    thread::scope(|scope| {
        let slow = scope.spawn(|| cache.get(KEY));
        gate.wait_until_reached();
        cache.insert(KEY, "new").unwrap();
        gate.open();
        assert_eq!(slow.join().unwrap().unwrap(), "old");
    });
    assert_eq!(cache.get(KEY).unwrap(), "new");
}

#[test]
fn a_slow_load_from_flash_finishes_after_a_removal() {
    let cache = &nvm_only(2 * MIB).dram(MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let ((started, has_started), (resume, may_resume)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || {
            cache.get_or_load(KEY, || {
                started.send(()).unwrap();
                may_resume.recv().map(|()| Loaded::new("old"))
            })
        });
        has_started.recv().unwrap();
        cache.remove(KEY).unwrap();
        resume.send(()).unwrap();
    });
    assert_eq!((cache.get(KEY), nvm(cache).offered), (None, 0));
}

#[test]
fn a_removed_keys_segment_outlives_the_record_of_its_removal() {
    for ending in ENDINGS {
        let (volume, cache) = holding_old(&nvm_only(2 * MIB));
        fill(&cache, 0..200);
        cache.remove(KEY).unwrap();
        for round in 4..30 {
            assert_eq!(hits(&cache, 0..1), 1, "hits keep the key's segment");
            fill(&cache, round * 50..(round + 1) * 50);
        }
        let cache = restart(&volume, cache, ending);
        assert_eq!((cache.get(KEY), hits(&cache, 0..1)), (None, 1));
    }
}

/// The index has no limit of room, so eviction and damage are its only ways to forget a key.
#[test]
fn the_index_drops_a_key_and_then_it_is_removed_and_the_process_crashes() {
    let evict: fn(&FaultyVolume, &Cache) = |_, cache| fill(cache, 0..400);
    let misread: fn(&FaultyVolume, &Cache) = |volume, _| {
        volume.inject(Fault::on(Op::Read, Effect::Zeros).nth(0));
    };
    for forget in [evict, misread] {
        let (volume, cache) = holding_old(&nvm_only(2 * MIB));
        forget(&volume, &cache);
        assert_eq!((cache.get(KEY), cache.get(KEY)), (None, None));
        cache.remove(KEY).unwrap();
        assert_eq!(restart(&volume, cache, Some(Crash::PowerCutLosingAll)).get(KEY), None);
    }
}

#[test]
fn a_segment_is_unreadable_at_one_opening_and_readable_at_the_next() {
    // The seal is read by itself, and then with the summary.
    let seal = Geometry::new(2 * MIB, 512).seal_offset(0);
    for (ordinal, effect) in [(0, Effect::Error), (0, Effect::Zeros), (1, Effect::Zeros)] {
        let (volume, cache) = holding_old(&nvm_only(2 * MIB));
        volume.inject(Fault::on(Op::Read, effect).at(seal).nth(ordinal));
        let cache = restart(&volume, cache, None);
        assert_eq!(nvm(&cache).opening, "kept 0 blocks; dropped 1 unreadable segments");
        cache.remove(KEY).unwrap();
        assert_eq!(restart(&volume, cache, Some(Crash::PowerCutLosingAll)).get(KEY), None);
    }
}

#[test]
fn a_change_that_cannot_be_recorded_fails_until_it_can() {
    for op in [Op::Write, Op::Sync] {
        let (volume, cache) = holding_old(&nvm_only(2 * MIB));
        volume.inject(Fault::on(op, Effect::Error));
        assert!(cache.remove(KEY).unwrap_err().to_string().starts_with("cache.nv: cannot "));
        assert_eq!(cache.get(KEY), None);
        assert!(cache.remove(KEY).is_err());
        cache.remove(Key::mutable(2)).unwrap();
        volume.heal();
        cache.remove(KEY).unwrap();
        assert_eq!(restart(&volume, cache, Some(Crash::PowerCutLosingAll)).get(KEY), None);
    }
}

#[test]
fn changes_share_one_mark_and_immutable_keys_need_none() {
    let (volume, cache) = holding_old(&nvm_only(2 * MIB));
    (2..50).for_each(|id| cache.insert(Key::mutable(id), "value").unwrap());
    fill(&cache, 0..50);
    let before = volume.counts(PATH);
    (0..25).for_each(|id| cache.remove(immutable(id)).unwrap());
    assert_eq!((volume.counts(PATH).writes - before.writes, hits(&cache, 0..50)), (0, 25));
    (1..25).for_each(|id| cache.remove(Key::mutable(id)).unwrap());
    // One for each superblock, and one if a second has passed since the flush.
    assert!((2..=3).contains(&(volume.counts(PATH).syncs - before.syncs)));

    let cache = restart(&volume, cache, None);
    let found = (1..50).filter(|&id| cache.get(Key::mutable(id)).is_some());
    assert_eq!(Vec::from_iter(found), Vec::from_iter(25..50));
}

#[test]
fn two_keys_have_the_same_signature() {
    let cache = nvm_only(2 * MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let mut seen = HashMap::new();
    let twins = (0..).map(Key::mutable).find_map(|key| {
        let hash = cache.hashed(key).hash;
        Some((seen.insert((hash.0 as u32, hash.pick(2)), key)?, key))
    });
    let (one, other) = twins.unwrap();
    cache.insert(one, "one").unwrap();
    cache.flush().unwrap();
    assert_eq!((cache.get(other), nvm(&cache).bytes_read), (None, 4096));
    assert_eq!(cache.get(one).unwrap(), "one");
    cache.insert(other, "other").unwrap();
    cache.flush().unwrap();
    assert_eq!((cache.get(one), cache.get(other).unwrap()), (None, "other".into()));
    assert_eq!(nvm(&cache).read_errors, 0);
}

pub(super) struct RescueAnyHit;

impl Filter for RescueAnyHit {
    fn admits(&self, _: &Candidate) -> bool {
        true
    }

    fn rescue_hits(&self) -> Option<u8> {
        Some(1)
    }
}

#[test]
fn a_segment_with_several_versions_of_a_key_is_reclaimed() {
    let builder = nvm_only(2 * MIB).eviction(crate::Eviction::Fifo).filter(RescueAnyHit);
    let (volume, cache) = holding_old(&builder);
    for version in ["second", "third", "live"] {
        assert!(cache.get(KEY).is_some());
        cache.insert(KEY, version).unwrap();
        cache.flush().unwrap();
    }
    assert_eq!(cache.get(KEY).unwrap(), "live");
    // Only a sealed segment can be the victim, and without a flush a later one may be sealed first.
    fill(&cache, 0..200);
    fill(&cache, 200..450);
    assert_eq!((nvm(&cache).rescued, hits(&cache, 0..100)), (1, 0));
    assert_eq!(restart(&volume, cache, Some(Crash::Kill)).get(KEY).unwrap(), "live");
}

#[test]
fn values_of_0_bytes_the_maximum_one_more_and_more_than_a_segment() {
    let most = nvm(&holding_old(&nvm_only(2 * MIB)).1).max_block_bytes as usize;
    for (length, stored) in [(0, true), (most, true), (most + 1, false), (5 << 20, false)] {
        let (volume, cache) = holding_old(&nvm_only(2 * MIB));
        let expected = stored.then(|| block(0, length));
        cache.insert(KEY, block(0, length)).unwrap();
        assert_eq!(nvm(&cache).skipped.too_large, u64::from(!stored));
        assert!(cache.get(KEY) == expected);
        assert!(restart(&volume, cache, None).get(KEY) == expected);
    }
}
