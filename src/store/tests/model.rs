//! One seeded list of operations against a `BTreeMap`, under every cache configuration.
//!
//! `NVTIER_SEEDS` sets the number of lists.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use futures_lite::future::block_on;

use super::*;
use crate::{Snapshot, StoreScan};

const STEPS_PER_SESSION: u32 = 175;

type Pairs = VecDeque<(Bytes, Bytes)>;

/// Makes one random read of a store or a snapshot, or begins a scan and gives what it must yield.
macro_rules! read {
    ($reader:expr, $model:expr, $rng:expr) => {{
        let (reader, model, rng): (_, &Model, &mut Rng) = ($reader, $model, $rng);
        let keys: Vec<_> = (0..rng.usize(1..8)).map(|_| random_key(rng)).collect();
        let values: Vec<_> = keys.iter().map(|key| model.get(key).cloned()).collect();
        assert!(reader.get(&keys[0]).unwrap() == values[0], "get {:?}", keys[0]);
        assert!(reader.get_many(&keys).unwrap() == values, "get_many {keys:?}");
        assert!(block_on(reader.get_async(&keys[0])).unwrap() == values[0], "async {:?}", keys[0]);
        assert!(block_on(reader.get_many_async(&keys)).unwrap() == values, "async {keys:?}");

        let bounds = (random_bound(rng), random_bound(rng));
        let prefix = keys[0].slice(..keys[0].len().min(rng.usize(1..5)));
        match rng.u8(..16) {
            0 => Some((reader.iter(), select(model, |_| true))),
            1..3 => Some((reader.prefix(&prefix), select(model, |key| key.starts_with(&prefix)))),
            3..5 => {
                let expected = select(model, |key| bounds.contains(key));
                Some((reader.range::<Bytes>(bounds), expected))
            }
            _ => None,
        }
    }};
}

fn random_bound(rng: &mut Rng) -> Bound<Bytes> {
    match rng.u8(..5) {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(random_key(rng)),
        _ => Bound::Excluded(random_key(rng)),
    }
}

fn select(model: &Model, wanted: impl Fn(&Bytes) -> bool) -> Pairs {
    model.iter().filter(|(key, _)| wanted(key)).map(|(k, v)| (k.clone(), v.clone())).collect()
}

/// Drains a scan forwards, backwards, or from both ends until they meet.
fn finish((mut scan, mut expected): (StoreScan, Pairs), rng: &mut Rng) {
    let forwards = rng.u8(..3);
    loop {
        let (found, wanted) = match rng.u8(..2) < forwards {
            true => (scan.next(), expected.pop_front()),
            false => (scan.next_back(), expected.pop_back()),
        };
        let found = found.transpose().unwrap();
        assert_eq!(found.as_ref().map(|it| &it.0), wanted.as_ref().map(|it| &it.0));
        assert!(found == wanted, "a scan gave a wrong value");
        if wanted.is_none() {
            return assert!(scan.next().is_none() && scan.next_back().is_none());
        }
    }
}

/// Two tables whose keys do not overlap.
fn random_tables(rng: &mut Rng) -> [Model; 2] {
    [b'a', b'c'].map(|first| {
        let row = |rng: &mut Rng| ([&[first], &random_key(rng)[..]].concat(), random_value(rng));
        let rows = (0..rng.usize(1..20)).map(|_| row(rng));
        rows.map(|(key, value)| (key.into_iter().take(4).collect(), value)).collect()
    })
}

/// What happens between an opening and a close.
fn session(volume: &FaultyVolume, store: &Store, model: &mut Model, rng: &mut Rng) {
    let mut snapshots: Vec<(Snapshot, Model)> = Vec::new();
    let mut scans = Vec::new();
    for _ in 0..STEPS_PER_SESSION {
        match rng.u32(..200) {
            0..30 => {
                let (key, value) = (random_key(rng), random_value(rng));
                store.put(&key, &value).unwrap();
                model.insert(key, value);
            }
            30..40 => {
                let key = random_key(rng);
                store.delete(&key).unwrap();
                model.remove(&key);
            }
            40..100 => {
                let length = rng.usize(..30);
                let change = random_change(rng, length);
                write(store, &change).unwrap();
                apply(model, &change);
            }
            100..103 => {
                let tables = random_tables(rng);
                ingest(volume, store, &tables).unwrap();
                model.extend(tables.into_iter().flatten());
            }
            103..105 => store.flush().unwrap(),
            105..108 => store.settle().unwrap(),
            108 => store.compact().unwrap(),
            109..115 => snapshots.push((store.snapshot(), model.clone())),
            115..118 if !snapshots.is_empty() => {
                snapshots.swap_remove(rng.usize(..snapshots.len()));
            }
            118..145 if !snapshots.is_empty() => {
                let (snapshot, then) = &snapshots[rng.usize(..snapshots.len())];
                scans.extend(read!(snapshot, then, &mut *rng));
            }
            _ => scans.extend(read!(store, model, &mut *rng)),
        }
        // A scan waits for a while, so that writes and compactions come between its start and end.
        if !scans.is_empty() && rng.u8(..8) == 0 {
            finish(scans.swap_remove(rng.usize(..scans.len())), rng);
        }
    }
    scans.into_iter().for_each(|scan| finish(scan, rng));
}

#[test]
fn every_cache_configuration_gives_the_answers_of_a_btree_map() {
    let seeds = std::env::var("NVTIER_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    let (mut dram_hits, mut nvm_hits) = (0, 0);
    for seed in 0..seeds {
        for configuration in cache_configurations() {
            println!("seed {seed} under {configuration:?}");
            let (volume, mut rng) = (FaultyVolume::new(seed), Rng::with_seed(seed));
            let mut model = Model::new();
            for _ in 0..4 {
                let cache = configuration.open_on(&volume).unwrap();
                let store = open(&volume, &cache).unwrap();
                assert!(contents(&store).unwrap() == model);
                session(&volume, &store, &mut model, &mut rng);
                assert!(contents(&store).unwrap() == model);
                dram_hits += cache.stats().dram_hits;
                nvm_hits += cache.stats().nvm_hits;
            }
        }
    }
    assert!(dram_hits > 1000 && nvm_hits > 1000, "a cache that never hits proves nothing");
}

#[test]
fn readers_see_each_batch_whole_while_writers_and_compactions_run() {
    let volume = FaultyVolume::new(0);
    let store = &open(&volume, &with_nvm(32 * KIB).open_on(&volume).unwrap()).unwrap();
    let keys: &Vec<_> = &(0..12).map(key).collect();
    let set_all = |seed| {
        let change = keys.iter().map(|key| (key.clone(), Some(value(seed, 100)))).collect();
        write(store, &change).unwrap();
    };
    set_all(0);
    std::thread::scope(|scope| {
        let writers =
            [1, 2].map(|id| scope.spawn(move || (0..300).for_each(|n| set_all(id << 32 | n))));
        while !writers.iter().all(|writer| writer.is_finished()) {
            let snapshot = store.snapshot();
            let views: [Vec<_>; 3] = [
                store.get_many(keys).unwrap().into_iter().flatten().collect(),
                store.iter().rev().map(|pair| pair.unwrap().1).collect(),
                keys.iter().filter_map(|key| snapshot.get(key).unwrap()).collect(),
            ];
            for view in views {
                assert!(view.len() == keys.len() && view.iter().all(|value| *value == view[0]));
            }
        }
    });
}

#[test]
fn a_reader_that_starts_during_an_ingestion_sees_no_later_write_without_it() {
    let (volume, manifest) = (FaultyVolume::new(0), Gate::default());
    let store = open(&volume, &no_cache()).unwrap();
    volume.inject(Fault::on(Op::Write, Effect::Stall(manifest.clone())).path(MANIFEST));
    // A snapshot takes the view and then its watermark, and may be preempted in between.
    let view = std::thread::scope(|scope| {
        scope.spawn(|| ingest(&volume, &store, &[rows(0..1, 0)]).unwrap());
        manifest.wait_until_reached();
        let view = store.engine().view.load_full();
        manifest.open();
        view
    });
    store.put("later", "").unwrap();
    assert_eq!(Snapshot::new(view).iter().count(), 0);
}

#[test]
fn overwrites_and_deletions_keep_their_order_on_the_way_down_several_levels() {
    let (volume, mut rng) = (FaultyVolume::new(0), Rng::with_seed(0));
    let (cache, mut model, mut most_levels) = (no_cache(), rows(0..6000, 0), 0);
    let open = || open_on(tiny(&cache).memtable(4 * KIB), &volume, DIR).unwrap();
    ingest(&volume, &open(), std::slice::from_ref(&model)).unwrap();
    for _ in 0..4 {
        let store = open();
        for _ in 0..40 {
            let one =
                |_| (key(rng.u64(..6100)), (rng.u8(..3) > 0).then(|| value(rng.u64(..), 200)));
            let change = (0..15).map(one).collect();
            write(&store, &change).unwrap();
            apply(&mut model, &change);
            store.settle().unwrap();
            let levels = store.stats().tables[1..].iter().filter(|&&count| count > 0).count();
            most_levels = levels.max(most_levels);
        }
        let keys: Vec<_> = (0..6100).step_by(7).map(key).collect();
        let values = store.get_many(&keys).unwrap();
        assert!(values.iter().map(Option::as_ref).eq(keys.iter().map(|key| model.get(key))));
        finish((store.iter(), select(&model, |_| true)), &mut rng);
    }
    assert!(most_levels >= 3, "only {most_levels} levels were in use");
}
