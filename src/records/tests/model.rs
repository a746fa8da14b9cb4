//! Records give a `BTreeMap`'s answers, whatever moves beneath them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use super::*;
use crate::{IoMode, OrderedIndex};

/// Their values take over five times DRAM and NVM together.
const KEYS: u64 = 6000;

fn run_model(open: impl Fn() -> Records, is_ordered: bool) {
    let (mut rng, mut model, mut records) = (Rng::with_seed(7), Model::new(), open());
    let new_value = |rng: &mut Rng| match rng.u8(..100) {
        0 => value(rng.u64(..), rng.usize(..60_000)),
        1..20 => value(rng.u64(..), rng.usize(..20)),
        _ => value(rng.u64(..), rng.usize(..5000)),
    };
    for step in 0..KEYS + 12_000 {
        let id = if step < KEYS { step } else { rng.u64(..KEYS) >> rng.u8(..8) };
        match if step < KEYS { 0 } else { rng.u32(..2000) } {
            0..700 => {
                model.insert(key(id), new_value(&mut rng));
                records.put(key(id), &model[&key(id)]).unwrap();
            }
            700..800 => {
                model.remove(&key(id));
                records.delete(key(id)).unwrap();
            }
            800..830 if is_ordered => {
                let range = key(id)..=key(id + rng.u64(..80));
                let expected = model.range(range.clone()).map(|(k, v)| (k.clone(), v.clone()));
                assert!(records.range(range).map(Result::unwrap).eq(expected), "step {step}");
            }
            830 => {
                drop(records);
                records = open();
            }
            831..900 => {
                let keys: Vec<_> = (0..rng.u8(..80)).map(|_| key(rng.u64(..KEYS + 99))).collect();
                let expected: Vec<_> = keys.iter().map(|key| model.get(key).cloned()).collect();
                assert!(records.get_many(&keys).unwrap() == expected, "step {step}");
            }
            _ => assert_eq!(records.get(key(id)).unwrap().as_ref(), model.get(&key(id)), "{step}"),
        }
    }
    let bytes = model.iter().map(|(key, value)| (14 + key.len() + value.len()) as u64).sum();
    assert!(bytes > 5 * (128 * KIB + 2 * MIB), "{bytes}");
    assert_eq!((records.stats().records, records.stats().bytes), (model.len() as u64, bytes));
    assert!(contents(&records).unwrap() == model);
}

#[test]
fn the_hash_index_agrees_with_a_btree_map_on_five_times_the_memory() {
    let volume = FaultyVolume::new(0);
    run_model(|| open(tiny(), &volume).unwrap(), false);
    let records = open(tiny(), &volume).unwrap();
    let kinds: Vec<_> = records.prefix("key").map(|pair| pair.unwrap_err().kind()).collect();
    assert_eq!(kinds, [ErrorKind::Unsupported]);
}

#[test]
fn the_ordered_index_agrees_too_on_mapped_files_and_without_the_log() {
    let dir = tempfile::tempdir().unwrap();
    let open = || {
        let builder = without_nvm().nvm(dir.path().join(NVM), 2 * MIB).io(IoMode::Mmap).log(false);
        builder.index(OrderedIndex::default()).open(dir.path().join(DIR)).unwrap()
    };
    run_model(open, true);
}

#[test]
fn a_reader_never_sees_a_stale_value_or_another_keys_while_threads_write() {
    const SHARED_KEYS: u64 = 1600;
    let records = &open(tiny(), &FaultyVolume::new(0)).unwrap();
    // Each key has one writer, which counts its changes. Every fifth is a deletion.
    let versions: &Vec<_> = &(0..SHARED_KEYS).map(|_| AtomicU64::new(0)).collect();
    let stamped =
        |id: u64, version: u64| value(id << 32 | version, 8 + (id * version % 5000) as usize);
    let work = move |thread: u64| {
        let mut rng = Rng::with_seed(thread);
        for _ in 0..4000 {
            let id = rng.u64(..SHARED_KEYS / 8) * 8 + thread;
            match versions[id as usize].load(SeqCst) + 1 {
                version if version % 5 == 0 => records.delete(key(id)).unwrap(),
                version => records.put(key(id), stamped(id, version)).unwrap(),
            }
            versions[id as usize].fetch_add(1, SeqCst);

            let id = rng.u64(..SHARED_KEYS) >> rng.u8(..6);
            let first = versions[id as usize].load(SeqCst);
            let found = match rng.bool() {
                true => records.get(key(id)).unwrap(),
                false => records.get_many(&[key(id ^ 1), key(id)]).unwrap().remove(1),
            };
            let mut possible = first..=versions[id as usize].load(SeqCst) + 1;
            assert!(
                possible.any(|version| found == (version % 5 > 0).then(|| stamped(id, version)))
            );
        }
    };
    thread::scope(|scope| (0..8).for_each(|thread| drop(scope.spawn(move || work(thread)))));
    let stats = records.stats();
    assert!(stats.dram_hits > 0 && stats.nvm_hits > 0 && stats.flash_reads > 0, "{stats:?}");
}

#[test]
fn the_largest_record_passes_through_the_smallest_dram_and_a_larger_one_is_refused() {
    let volume = FaultyVolume::new(0);
    let reopen = || open(Records::builder().dram(64 * KIB).nvm(NVM, 2 * MIB), &volume).unwrap();
    let (long_key, large) = (value(1, 65_535), value(2, 4 << 20));
    let records = reopen();
    records.put(&long_key, &large).unwrap();
    records.put("", "").unwrap();
    for refused in [records.put(value(1, 65_536), ""), records.put("k", value(2, (4 << 20) + 1))] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    drop(records);
    assert!(contents(&reopen()).unwrap() == [(long_key, large), Default::default()].into());
}
