//! A value that goes to NVM in parts is whole or a miss, wherever its writing stops.

use std::pin::pin;

use bytes::Bytes;
use futures_lite::future::{block_on, poll_once, zip};

use super::rig::{Executor, Medium, cut_at};
use crate::TypedCache;
use crate::cache::tests::nvm;
use crate::device::faulty::{Crash, Effect, Fault, FaultyVolume, Gate, Op};

fn open(medium: &Medium) -> TypedCache<u8, Bytes> {
    medium.open(0).typed("").unwrap()
}

/// No two of its parts are alike.
fn value(seed: u64, length: usize) -> Bytes {
    let mut value = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut value);
    value.into()
}

#[test]
fn a_crash_at_any_write_leaves_it_whole_or_a_miss() {
    let [old, new] = [1, 2].map(|seed| value(seed, 1_500_000));
    for how in [Crash::Kill, Crash::PowerCut, Crash::PowerCutLosingAll] {
        let mut misses = 0;
        for write in 0.. {
            let volume = FaultyVolume::new(write);
            let medium = Medium::Faulty(volume.clone());
            let (cache, value) = (open(&medium), new.clone());
            cache.insert(0, old.clone()).and_then(|()| cache.cache().flush()).unwrap();
            volume.inject(Fault::on(Op::Write, Effect::Crash(how)).nth(write));
            let (report, was_replaced) = std::sync::mpsc::channel();
            Executor::ALL[write as usize % 2].run_one(async move {
                report.send(cache.insert_async(0, value).await.is_ok()).unwrap();
                cache.close_async().await;
            });
            let has_crashed = volume.is_down();
            volume.heal();
            volume.restart();

            let found = open(&medium).get(&0);
            let may_be_old = !was_replaced.recv().unwrap();
            let is_sound = |it: &Bytes| *it == new || may_be_old && *it == old;
            assert!(found.as_ref().is_none_or(is_sound), "{how:?} at write {write}");
            misses += u32::from(found.is_none());
            if !has_crashed {
                assert!(found.is_some() && misses >= 3, "{misses} misses");
                break;
            }
        }
    }
}

#[test]
fn a_writer_that_is_dropped_between_parts_leaves_a_miss_and_does_not_hold_the_device() {
    let [old, new] = [1, 2].map(|seed| value(seed, 3 << 20));
    for executor in Executor::ALL {
        for medium in Medium::all(0) {
            for step in [0, 2, 4, 5, 8, usize::MAX] {
                let (cache, value) = (open(&medium), new.clone());
                cache.insert(0, old.clone()).and_then(|()| cache.cache().flush()).unwrap();
                let (report, has_ended) = std::sync::mpsc::channel();
                executor.run_one(async move {
                    report
                        .send(cut_at(step, cache.insert_async(0, value)).await.is_some())
                        .unwrap();
                    cache.close_async().await;
                });
                let expected = has_ended.recv().unwrap().then(|| new.clone());
                assert!(open(&medium).get(&0) == expected, "{executor:?}, step {step}");
            }
        }
    }
}

#[test]
fn tasks_that_read_it_at_once_share_one_copy() {
    let volume = FaultyVolume::new(0);
    let (cache, value) = (open(&Medium::Faulty(volume.clone())), value(1, 3 << 20));
    cache.insert(0, value.clone()).and_then(|()| cache.cache().flush()).unwrap();
    let gate = Gate::default();
    volume.inject(Fault::on(Op::Read, Effect::Stall(gate.clone())).nth(0));
    let mut first = pin!(cache.get_async(&0));
    assert!(block_on(poll_once(&mut first)).is_none());
    gate.wait_until_reached();

    // The others read the record too, and then wait.
    let mut others = pin!(zip(cache.get_async(&0), cache.get_many_async(&[&0])));
    for _ in 0..100 {
        assert!(block_on(poll_once(&mut others)).is_none());
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert!(nvm(cache.cache()).bytes_read < 64 << 10);
    gate.open();
    let (first, (second, third)) = block_on(zip(first, others));
    assert!([&first, &second, &third[0]].iter().all(|it| it.as_ref() == Some(&value)));
}

#[test]
fn values_on_either_side_of_each_limit_come_back() {
    let medium = Medium::Faulty(FaultyVolume::new(0));
    let cache = open(&medium);
    // A record has five bytes, the length of the view's name, and the key.
    let (largest_block, part) = (nvm(cache.cache()).max_block_bytes as usize - 7, 65_504);
    let lengths = [0, largest_block, largest_block + 1, 9 * part - 1, 9 * part, 9 * part + 1];
    let values = lengths.map(|length| value(length as u64, length));
    for (key, value) in (0..).zip(&values) {
        cache.insert(key, value.clone()).and_then(|()| cache.cache().flush()).unwrap();
    }
    drop(cache);
    assert!(open(&medium).get_many(&[&0, &1, &2, &3, &4, &5]) == values.map(Some));
}
