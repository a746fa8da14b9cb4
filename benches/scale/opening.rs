//! How soon a cache that is full of 4 KiB blocks serves, and how fast it recovers them.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use nvtier::{Cache, Key};

use crate::common::image::{self, Entries};
use crate::common::{Spread, wait_for_recovery};

const ROUNDS: usize = 5;

pub(crate) fn measure(dir: &Path) {
    for gib in [16, 128] {
        let path = dir.join(format!("{gib}.nv"));
        let blocks = image::write(&path, gib << 30, Entries::Newest);
        let mut medium = String::new();
        let rounds = [(); ROUNDS].map(|()| {
            let start = Instant::now();
            let cache = Cache::builder().nvm_whole(&path).open().unwrap();
            let opened = start.elapsed();
            while cache.get(Key::mutable((blocks - 1).into())).is_none() {
                assert!(start.elapsed().as_secs() < 60, "the newest block never hits");
                thread::sleep(Duration::from_millis(1));
            }
            let served = start.elapsed();
            let nvm = wait_for_recovery(&cache);
            let times = [opened, served, start.elapsed()];
            assert_eq!(nvm.recovered, blocks);
            medium = nvm.medium;
            times.map(|time| time.as_secs_f64())
        });
        println!(
            "{gib} GiB, {blocks} blocks, {medium}: opens in {} s, has an NVM hit by {} s, \
             and is recovered in {} s, at {:.1} million blocks a second",
            Spread::of(&rounds, |times| times[0]),
            Spread::of(&rounds, |times| times[1]),
            Spread::of(&rounds, |times| times[2]),
            Spread::of(&rounds, |times| blocks as f64 / times[2] / 1e6),
        );
    }
}
