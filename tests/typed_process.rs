//! What only a whole process shows of tasks and large values: its memory, its CPU time and its death.

#![cfg(test)]
#![cfg(target_os = "linux")]

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use futures_lite::future::block_on;
use nix::time::{ClockId, clock_gettime};
use nvtier::{Admission, Bytes, Cache, IoMode, TypedCache};
use parking_lot::Mutex;
use tempfile::TempDir;

const MIB: usize = 1 << 20;
/// The ring reads for tasks in the first, and the pool in the second.
const MODES: [IoMode; 2] = [IoMode::Uring, IoMode::Sync];
/// Set for the process that is to be killed: its round, and the cache's directory.
const VICTIM: &str = "NVTIER_VICTIM";

/// Each test needs the process to itself.
static TURN: Mutex<()> = Mutex::new(());

fn directory() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn open(dir: &Path, bytes: usize, mode: IoMode) -> TypedCache<u8, Bytes> {
    let builder = Cache::builder().dram(MIB as u64).nvm(dir.join("cache.nv"), bytes as u64);
    let cache = builder.io(mode).admission(Admission::All).open_typed().unwrap();
    while cache.cache().stats().nvm.unwrap().recovery_progress < 1.0 {
        thread::sleep(Duration::from_millis(1));
    }
    cache
}

/// Each page begins with the version and its own number.
fn value(version: u64, length: usize) -> Bytes {
    let mut value = vec![1; length];
    for (number, page) in (0u64..).zip(value.chunks_mut(4096)) {
        page[..16].copy_from_slice([version, number].map(u64::to_le_bytes).as_flattened());
    }
    value.into()
}

/// How far resident memory rises while `work` runs.
fn peak_growth<T>(work: impl FnOnce() -> T) -> (usize, T) {
    let peak = || {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    };
    fs::write("/proc/self/clear_refs", "5").unwrap();
    let (before, output) = (peak(), work());
    (peak().saturating_sub(before), output)
}

#[test]
fn the_largest_value_takes_little_memory_on_its_way() {
    let (_turn, dir, value) = (TURN.lock(), directory(), value(0, 256 * MIB));
    let cache = open(dir.path(), 520 * MIB, IoMode::Uring);
    let (writing, ()) = peak_growth(|| block_on(cache.insert_async(0, value.clone())).unwrap());
    drop(cache);
    println!("writing takes {} KiB", writing >> 10);
    assert!(writing < 16 * MIB);
    for (mode, is_task) in [(IoMode::Uring, true), (IoMode::Sync, true), (IoMode::Uring, false)] {
        let cache = open(dir.path(), 520 * MIB, mode);
        let (reading, found) =
            peak_growth(|| if is_task { block_on(cache.get_async(&0)) } else { cache.get(&0) });
        println!("reading takes {} KiB beside it", reading.saturating_sub(value.len()) >> 10);
        assert!(found.as_ref() == Some(&value) && reading < value.len() + 16 * MIB);
    }
}

#[test]
fn an_idle_cache_uses_no_cpu() {
    let _turn = TURN.lock();
    let _caches = MODES.map(|mode| {
        let dir = directory();
        let cache = open(dir.path(), 32 * MIB, mode);
        block_on(cache.insert_async(0, value(0, 8 * MIB))).unwrap();
        assert!(block_on(cache.get_async(&0)).is_some());
        (cache, dir)
    });
    let used = || Duration::from(clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).unwrap());
    let in_a_second = |_| {
        let before = used();
        thread::sleep(Duration::from_secs(1));
        used() - before
    };
    // The log needs some ten seconds to come to rest.
    // A thread that woke every 10 ms would take more than this.
    let quiet = (0..60).map(in_a_second).find(|time| *time < Duration::from_micros(200));
    println!("an idle second takes {:?}", quiet.expect("no second was quiet"));
}

#[test]
fn a_kill_between_the_parts_of_a_value_leaves_it_whole_or_a_miss() {
    const TEST: &str = "a_kill_between_the_parts_of_a_value_leaves_it_whole_or_a_miss";
    let open = |dir: &Path, round: u64| open(dir, 64 * MIB, MODES[round as usize % 2]);
    if let Ok(order) = env::var(VICTIM) {
        let (round, dir) = order.split_once(' ').unwrap();
        let round = round.parse().unwrap();
        let cache = open(dir.as_ref(), round);
        for version in round * 1000.. {
            block_on(cache.insert_async((version % 3) as u8, value(version, 6 * MIB))).unwrap();
            println!("changed {version}");
        }
    }
    let (_turn, dir) = (TURN.lock(), directory());
    let (mut oldest, mut hits) = ([0; 3], 0);
    for round in 0..8 {
        let mut victim = Command::new(env::current_exe().unwrap())
            .args([TEST, "--nocapture", "--quiet"])
            .env(VICTIM, format!("{round} {}", dir.path().display()))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
        let versions = lines.filter_map(|it| it.strip_prefix("changed ")?.parse::<u64>().ok());
        for version in versions {
            oldest[version as usize % 3] = version;
            if version % 1000 == 3 {
                thread::sleep(Duration::from_micros(fastrand::Rng::with_seed(round).u64(..30_000)));
                victim.kill().unwrap();
            }
        }
        assert_eq!(victim.wait().unwrap().code(), None, "it must end by the signal");

        let found = block_on(open(dir.path(), round).get_many_async(&[&0, &1, &2]));
        for (found, oldest) in found.iter().zip(oldest) {
            let Some(found) = found else { continue };
            let version = u64::from_le_bytes(*found.first_chunk().unwrap());
            assert!(*found == value(version, 6 * MIB) && version >= oldest, "round {round}");
            hits += 1;
        }
    }
    assert!(hits > 0, "a cache that restarts cold proves nothing");
}
