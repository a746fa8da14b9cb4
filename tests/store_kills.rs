//! A real process writes to a real store and is killed. `NVTIER_KILLS` sets how often.

#![cfg(test)]

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, thread};

use fastrand::Rng;
use nvtier::{Admission, Batch, Bytes, Cache, Dictionary, ErrorKind, Store, TableOptions};

const TEST: &str = "no_kill_loses_an_acknowledged_batch_or_leaves_the_lock_taken";
/// Set for the process that is to be killed: the directory of its store and cache.
const VICTIM: &str = "NVTIER_VICTIM";
const WRITERS: usize = 2;

fn open(dir: &Path) -> Store {
    let cache = Cache::builder().dram(64 << 10).nvm(dir.join("cache.nv"), 4 << 20);
    let cache = cache.admission(Admission::All).open().unwrap();
    let tables = TableOptions::default().dictionary(Dictionary::None);
    Store::builder().cache(&cache).memtable(64 << 10).tables(tables).open(dir.join("db")).unwrap()
}

/// A writer's batch: puts, deletions, and the count of its batches so far.
fn changes(writer: usize, number: u64) -> Vec<(Bytes, Option<Bytes>)> {
    let mut rng = Rng::with_seed(number << 8 | writer as u64);
    let change = |_| {
        let value = rng.u64(..).to_le_bytes().repeat(rng.usize(..60));
        (format!("{writer}/{}", rng.u32(..1000)).into(), (rng.u8(..5) > 0).then(|| value.into()))
    };
    let count = (format!("{writer}/count").into(), Some((number + 1).to_string().into()));
    (0..number % 7).map(change).chain([count]).collect()
}

fn count(store: &Store, writer: usize) -> u64 {
    let count = store.get(format!("{writer}/count")).unwrap();
    count.map_or(0, |count| str::from_utf8(&count).unwrap().parse().unwrap())
}

/// Prints each count once its batch is acknowledged.
fn write_for_ever(store: &Store, writer: usize) {
    for number in count(store, writer).. {
        let mut batch = Batch::new();
        for (key, value) in changes(writer, number) {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        store.write(&batch).unwrap();
        println!("wrote {writer} {}", number + 1);
    }
}

#[test]
fn no_kill_loses_an_acknowledged_batch_or_leaves_the_lock_taken() {
    if let Some(dir) = env::var_os(VICTIM) {
        let store = &open(dir.as_ref());
        return thread::scope(|scope| {
            for writer in 0..WRITERS {
                scope.spawn(move || write_for_ever(store, writer));
            }
        });
    }
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let kills = env::var("NVTIER_KILLS").map_or(10, |kills| kills.parse().unwrap());
    let mut model = BTreeMap::new();
    let (mut acknowledged, mut modelled) = ([0; WRITERS], [0; WRITERS]);
    for round in 0..kills {
        let mut victim = Command::new(env::current_exe().unwrap())
            .args([TEST, "--nocapture", "--quiet"])
            .env(VICTIM, dir.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
        let counts = lines.filter_map(|line| {
            let (writer, count) = line.strip_prefix("wrote ")?.split_once(' ')?;
            Some((writer.parse::<usize>().unwrap(), count.parse().unwrap()))
        });
        let last_words = Rng::with_seed(round).usize(..800);
        for (line, (writer, count)) in counts.enumerate() {
            assert!(count > acknowledged[writer], "round {round} began too far back");
            acknowledged[writer] = count;
            if line == last_words {
                let refusal = Store::builder().open(dir.path().join("db")).map(drop);
                victim.kill().unwrap();
                assert_eq!(refusal.unwrap_err().kind(), ErrorKind::InUse);
            }
        }
        assert_eq!(victim.wait().unwrap().code(), None, "it must end by the signal");

        let store = open(dir.path());
        for writer in 0..WRITERS {
            let found = count(&store, writer);
            let in_flight = found.checked_sub(acknowledged[writer]);
            assert!(matches!(in_flight, Some(0 | 1)), "round {round}: {found}, {acknowledged:?}");
            for (key, value) in (modelled[writer]..found).flat_map(|n| changes(writer, n)) {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            (acknowledged[writer], modelled[writer]) = (found, found);
        }
        assert!(store.iter().map(Result::unwrap).eq(model.clone()), "round {round}");
    }
    println!("{kills} kills, {} batches", modelled.iter().sum::<u64>());
}
