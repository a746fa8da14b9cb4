//! What the benchmarks of records share: YCSB's data, and sides that take turns.

#![allow(dead_code, unused_imports, reason = "each benchmark uses a part")]

#[path = "../../src/workload/ycsb.rs"]
pub(crate) mod ycsb;
#[path = "../../src/workload/zipf.rs"]
mod zipf;

use fastrand::Rng;
use tempfile::TempDir;
use ycsb::{Chooser, Distribution, Mix, Operation};
use zipf::Zipf;

pub(crate) const RECORDS: u64 = 500_000;
pub(crate) const VALUE_BYTES: usize = ycsb::FIELDS * ycsb::FIELD_BYTES;
/// With keys of 23 bytes.
pub(crate) const DATA_BYTES: u64 = RECORDS * (VALUE_BYTES as u64 + 23);
const ROUNDS: usize = 11;

/// A directory on the disk, which plays flash, and one on tmpfs, which plays NVM.
pub(crate) fn media() -> [TempDir; 2] {
    [env!("CARGO_TARGET_TMPDIR"), "/dev/shm"].map(|dir| tempfile::tempdir_in(dir).unwrap())
}

/// Every record, with text of six random bits a byte as in `nvtier bench`.
pub(crate) fn data() -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    (0..RECORDS).map(|id| {
        let mut value = vec![0; VALUE_BYTES];
        Rng::with_seed(id).fill(&mut value);
        value.iter_mut().for_each(|byte| *byte = b' ' + *byte % 64);
        (ycsb::key(id), value)
    })
}

/// A key, and whether it is updated.
pub(crate) type Step = (Vec<u8>, bool);

/// Runs steps, and returns the seconds that they took.
pub(crate) type Side<'a> = &'a dyn Fn(&[Step]) -> f64;

/// Zipf 0.99 over the records. The ranks are scattered, so that the order of loading favours no side.
pub(crate) fn steps(mix: Mix, count: usize) -> Vec<Step> {
    let (chooser, mut rng) = (Chooser::new(Distribution::Zipf, RECORDS), Rng::new());
    let step = |_| {
        let record = chooser.sample(RECORDS, &mut rng) * 7_368_787 % RECORDS;
        (ycsb::key(record), mix.sample(&mut rng) == Operation::Update)
    };
    (0..count).map(step).collect()
}

/// Times two sides in turn on the same steps, and describes the first one's speed against the other's.
pub(crate) fn compare(mix: Mix, count: usize, sides: [Side<'_>; 2]) -> String {
    median_ratio(mix, count, sides).1
}

/// As [`compare`], with the ratio as a number too.
pub(crate) fn median_ratio(mix: Mix, count: usize, sides: [Side<'_>; 2]) -> (f64, String) {
    let round = |round: usize| {
        let (steps, mut seconds) = (steps(mix, count), [0.0; 2]);
        for side in [round % 2, 1 - round % 2] {
            seconds[side] = sides[side](&steps);
        }
        seconds
    };
    let mut rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let ratio = |[ours, theirs]: [f64; 2]| theirs / ours;
    rounds.sort_by(|one, other| ratio(*one).total_cmp(&ratio(*other)));
    let [low, median, high] = [0, ROUNDS / 2, ROUNDS - 1].map(|at| ratio(rounds[at]));
    let [ours, theirs] = rounds[ROUNDS / 2].map(|seconds| count as f64 / seconds / 1e3);
    let range = format!("{median:.2} ({low:.2} to {high:.2})");
    (median, format!("{range}; {ours:.0}k against {theirs:.0}k a second"))
}

/// The seconds that `threads` take over equal shares of `steps`.
pub(crate) fn in_threads(threads: usize, steps: &[Step], work: impl Fn(&[Step]) + Sync) -> f64 {
    let started = std::time::Instant::now();
    std::thread::scope(|scope| {
        steps
            .chunks(steps.len().div_ceil(threads))
            .for_each(|share| drop(scope.spawn(|| work(share))));
    });
    started.elapsed().as_secs_f64()
}

/// The anonymous memory that a process has resident.
pub(crate) fn resident_bytes(process: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
}
