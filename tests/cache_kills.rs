//! A real process changes keys on a real file and is killed. `NVTIER_KILLS` sets how often.

#![cfg(test)]

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, thread};

use fastrand::Rng;
use nvtier::{Admission, Cache, ErrorKind, IoMode, Key};

const TEST: &str = "no_kill_brings_a_wrong_or_stale_value_or_leaves_the_lock_taken";
/// Set for the process that is to be killed: its round, and the cache's path.
const VICTIM: &str = "NVTIER_VICTIM";
const KEYS: u64 = 2000;

/// The I/O modes take turns.
fn open(path: &Path, round: u64) -> nvtier::Result<Cache> {
    Cache::builder()
        .io(IoMode::ALL[round as usize % IoMode::ALL.len()])
        .dram(256 << 10)
        .nvm(path, 8 << 20)
        .admission(Admission::All)
        .open()
}

fn value(id: u64, version: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(id ^ version << 12);
    [version.to_le_bytes().to_vec(), rng.u64(..).to_le_bytes().repeat(rng.usize(..1000))].concat()
}

/// Prints each change once it has succeeded.
fn change_keys(cache: &Cache, round: u64, parity: u64) {
    let mut rng = Rng::with_seed(round * 2 + parity);
    for version in round << 32.. {
        // Keys change in turn, mostly, which leaves some segments unmarked for a restart to find.
        let turn = if rng.u32(..300) == 0 { rng.u64(..KEYS) } else { round * 97 + version % KEYS };
        let id = (turn * 2 + parity) % KEYS;
        match rng.u32(..8) {
            0 => cache.remove(Key::mutable(id.into())).unwrap(),
            _ => cache.insert(Key::mutable(id.into()), value(id, version)).unwrap(),
        }
        println!("changed {id} {version}");
        thread::yield_now();
    }
}

#[test]
fn no_kill_brings_a_wrong_or_stale_value_or_leaves_the_lock_taken() {
    if let Ok(order) = env::var(VICTIM) {
        let (round, path) = order.split_once(' ').unwrap();
        let round = round.parse().unwrap();
        let cache = open(path.as_ref(), round).unwrap();
        return thread::scope(|scope| {
            scope.spawn(|| change_keys(&cache, round, 0));
            change_keys(&cache, round, 1);
        });
    }
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("cache.nv");
    let kills = env::var("NVTIER_KILLS").map_or(10, |kills| kills.parse().unwrap());
    let mut floors: HashMap<u64, u64> = HashMap::new();
    let mut checked = 0;
    for round in 0..kills {
        let mut victim = Command::new(env::current_exe().unwrap())
            .args([TEST, "--nocapture", "--quiet"])
            .env(VICTIM, format!("{round} {}", path.display()))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
        let changes = lines.filter_map(|line| {
            let (id, version) = line.strip_prefix("changed ")?.split_once(' ')?;
            Some((id.parse().unwrap(), version.parse().unwrap()))
        });
        let last_words = Rng::with_seed(round).usize(..3000);
        for (count, (id, version)) in changes.enumerate() {
            floors.insert(id, version);
            if count == last_words {
                let refusal = open(&path, round).map(drop);
                victim.kill().unwrap();
                assert_eq!(refusal.unwrap_err().kind(), ErrorKind::InUse);
            }
        }
        assert_eq!(victim.wait().unwrap().code(), None, "it must end by the signal");

        let cache = open(&path, round + 3).unwrap();
        for id in 0..KEYS {
            let Some(found) = cache.get(Key::mutable(id.into())) else { continue };
            let version = u64::from_le_bytes(*found.first_chunk().unwrap());
            assert!(found == value(id, version), "round {round}: key {id} is wrong");
            assert!(Some(&version) >= floors.get(&id), "round {round}: key {id} is stale");
            checked += 1;
        }
    }
    println!("{kills} kills, {checked} blocks checked after them");
    assert!(checked > kills, "a cache that restarts cold proves nothing");
}
