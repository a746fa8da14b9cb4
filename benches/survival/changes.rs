//! How many mutable keys hit after some have changed, and the process is killed or closes.
//!
//! The cache of 1 GiB is filled through the library. That of 64 GiB is an [`image`].

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use nvtier::{Admission, Cache, Key};

use crate::common::image::{self, Entries, SEGMENT_KEYS, value};
use crate::common::{keep_pace, wait_for_recovery};

pub(crate) const VICTIM: &str = "change-keys";
/// All changed keys are read back, and of the others all or this many.
const SAMPLE: u64 = 250_000;

#[derive(Clone, Copy)]
enum Change {
    OneInAHundred,
    TenASecond,
    RemoveOnePerSegment,
}

struct Case {
    gib: u64,
    change: Change,
    is_killed: bool,
}

const CASES: [Case; 6] = [
    Case { gib: 1, change: Change::OneInAHundred, is_killed: true },
    Case { gib: 1, change: Change::OneInAHundred, is_killed: false },
    Case { gib: 1, change: Change::TenASecond, is_killed: true },
    Case { gib: 64, change: Change::OneInAHundred, is_killed: true },
    Case { gib: 64, change: Change::OneInAHundred, is_killed: false },
    Case { gib: 64, change: Change::RemoveOnePerSegment, is_killed: false },
];

impl Case {
    fn value(&self, id: u64, version: u64) -> Vec<u8> {
        value(id, version, if self.gib == 1 { 4000 } else { image::VALUE_BYTES })
    }

    /// One key from each of so many equal runs, in no order.
    fn changed(&self, keys: u64) -> Vec<u64> {
        let run = match self.change {
            Change::OneInAHundred => 100,
            Change::TenASecond => keys / 250,
            Change::RemoveOnePerSegment => SEGMENT_KEYS,
        };
        one_of_each(run, keys, 1)
    }

    /// What a changed key has now.
    fn new_value(&self, id: u64) -> Option<Vec<u8>> {
        (!matches!(self.change, Change::RemoveOnePerSegment)).then(|| self.value(id, 1))
    }

    /// Returns the number of keys.
    fn create(&self, path: &Path) -> u64 {
        if self.gib > 1 {
            return image::write(path, self.gib << 30, Entries::All);
        }
        let builder = Cache::builder().dram(0).nvm(path, self.gib << 30);
        let cache = builder.admission(Admission::All).open().unwrap();
        for id in 0..SAMPLE {
            cache.insert(key(id), self.value(id, 0)).unwrap();
            if id.is_multiple_of(128) {
                keep_pace(&cache);
            }
        }
        SAMPLE
    }

    fn name(&self) -> String {
        let change = match self.change {
            Change::OneInAHundred => "one key in a hundred overwritten",
            Change::TenASecond => "ten updates a second for 25 s",
            Change::RemoveOnePerSegment => "one removal in each segment",
        };
        format!(
            "{} GiB, {change}, {}",
            self.gib,
            if self.is_killed { "kill -9" } else { "a close" }
        )
    }
}

fn key(id: u64) -> Key {
    Key::mutable(id.into())
}

fn one_of_each(run: u64, keys: u64, seed: u64) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut ids = Vec::from_iter((0..keys / run).map(|at| at * run + rng.u64(..run)));
    rng.shuffle(&mut ids);
    ids
}

/// With the default settings.
fn open(path: &Path) -> Cache {
    let cache = Cache::builder().nvm_whole(path).open().unwrap();
    wait_for_recovery(&cache);
    cache
}

/// Reads the case and the number of keys, says when it has made the changes, and closes when its
/// input ends. It never flushes.
pub(crate) fn victim(path: &Path) {
    let mut input = io::stdin().lines().map(|line| line.unwrap().parse::<u64>().unwrap());
    let (case, keys) = (&CASES[input.next().unwrap() as usize], input.next().unwrap());
    let cache = open(path);
    for id in case.changed(keys) {
        if let Change::TenASecond = case.change {
            thread::sleep(Duration::from_millis(100));
        }
        match case.new_value(id) {
            Some(value) => cache.insert(key(id), value).unwrap(),
            None => cache.remove(key(id)).unwrap(),
        }
    }
    println!("done");
    input.next();
}

/// Runs the cases whose name has `filter` in it.
pub(crate) fn measure(dir: &Path, filter: &str) {
    for (number, case) in CASES.iter().enumerate().filter(|(_, it)| it.name().contains(filter)) {
        let path = dir.join("changes.nv");
        let keys = case.create(&path);
        let mut victim = super::victim::spawn(VICTIM, &path);
        let input = format!("{number}\n{keys}\n");
        io::Write::write_all(victim.stdin.as_mut().unwrap(), input.as_bytes()).unwrap();
        BufReader::new(victim.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        if case.is_killed {
            victim.kill().unwrap();
        }
        assert_eq!(victim.wait().unwrap().success(), !case.is_killed);
        check(case, keys, &open(&path));
        fs::remove_file(path).unwrap();
    }
}

fn check(case: &Case, keys: u64, cache: &Cache) {
    let nvm = cache.stats().nvm.unwrap();
    let hit_share = |ids: &[u64], expected: &dyn Fn(u64) -> Option<Vec<u8>>| {
        let mut hits = 0;
        for ids in ids.chunks(64) {
            let blocks = cache.get_many(&Vec::from_iter(ids.iter().copied().map(key)));
            for (&id, block) in ids.iter().zip(blocks).filter(|(_, block)| block.is_some()) {
                assert!(block.as_deref() == expected(id).as_deref(), "key {id} is stale");
                hits += 1;
            }
        }
        f64::from(hits) * 100.0 / ids.len() as f64
    };
    let (mut changed, mut others) = (case.changed(keys), one_of_each(keys / SAMPLE, keys, 2));
    changed.sort_unstable();
    others.retain(|id| changed.binary_search(id).is_err());
    let of_changed = hit_share(&changed, &|id| case.new_value(id));
    let of_others = hit_share(&others, &|id| Some(case.value(id, 0)));
    let weight = changed.len() as f64 / keys as f64;
    println!(
        "{}, {}: {:.2}% of {keys} keys hit ({of_changed:.2}% of the {} changed, {of_others:.2}% of \
         {} others), none stale; {} recovered",
        case.name(),
        nvm.medium,
        of_changed * weight + of_others * (1.0 - weight),
        changed.len(),
        others.len(),
        nvm.recovered,
    );
}
