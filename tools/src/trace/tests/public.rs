//! Published traces, against counts and simulations that were made elsewhere.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use lru::LruCache;
use nvtier::{Admission, Cache, CacheBuilder, Candidate, Eviction, Filter, Overheads, Simulator};

use super::*;

fn open(file: &str) -> Trace {
    let path = format!("{}/../../shared/data/traces/{file}", env!("CARGO_MANIFEST_DIR"));
    let flags = if file.starts_with("OLTP") { "--unit 4KiB" } else { "" };
    Trace::open(&args(&path, flags)).unwrap()
}

#[test]
#[ignore = "needs ../shared"]
fn the_readers_give_the_known_counts() {
    for (file, accesses, distinct) in [
        ("OLTP.lis.zst", 914_145, 186_880),
        ("P3.lis.zst", 611_918, 102_348),
        ("P6.lis.zst", 2_021_684, 101_903),
        ("orm-busy.trace.xz", 5_000_000, 76_349),
        ("cloudPhysicsIO.csv.zst", 1_141_869, 269_210),
        ("cloudPhysicsIO.oracleGeneral.zst", 113_872, 48_974),
        ("rocksdb-mixgraph.trace.zst", 481_885, 22_610),
    ] {
        let (mut count, mut keys) = (0, HashSet::new());
        let note = |step: Step| {
            count += 1;
            keys.insert(step.access.key.id());
            Ok(())
        };
        open(file).for_each(note).unwrap();
        assert_eq!((count, keys.len()), (accesses, distinct), "{file}");
    }
}

const POLICIES: [(Admission, Eviction); 3] = [
    (Admission::All, Eviction::Fifo),
    (Admission::All, Eviction::Lru),
    (Admission::SimLru, Eviction::Lru),
];

/// A trace, the blocks in DRAM, and the flash reads under each of [`POLICIES`]. NVM is eight times DRAM.
const REFERENCE: [(&str, usize, [u32; 3]); 4] = [
    ("OLTP.lis.zst", 2336, [332_481, 346_512, 320_313]),
    ("P3.lis.zst", 1272, [448_474, 424_496, 370_829]),
    ("P6.lis.zst", 1272, [1_236_405, 1_212_602, 970_560]),
    ("orm-busy.trace.xz", 952, [660_032, 665_356, 585_772]),
];

fn builders(dram_blocks: usize, nvm_blocks: usize) -> [CacheBuilder; 3] {
    let [dram, nvm] = [dram_blocks, nvm_blocks].map(|blocks| blocks as u64 * 4096);
    let sized = Cache::builder().dram(dram).nvm_stand_in(nvm, Duration::ZERO);
    POLICIES.map(|(admission, eviction)| sized.clone().admission(admission).eviction(eviction))
}

#[track_caller]
fn assert_near(file: &str, simulators: &[Simulator; 3], reference: [u32; 3], bounds: [f64; 3]) {
    for (n, policy) in POLICIES.iter().enumerate() {
        let ratio = simulators[n].stats().flash_reads as f64 / f64::from(reference[n]);
        println!("{file}, {policy:?}: {ratio:.4}");
        assert!((ratio - 1.0).abs() <= bounds[n], "{file}, {policy:?}: {ratio}");
    }
}

/// Admits whatever the test has last decided.
struct Verdict(Arc<AtomicBool>);

impl Filter for Verdict {
    fn admits(&self, _: &Candidate) -> bool {
        self.0.load(Relaxed)
    }
}

/// As in the reference, DRAM and the simulated LRU are exact, and NVM sees only what DRAM misses.
#[test]
#[ignore = "needs ../shared"]
fn the_logs_flash_reads_are_within_3_percent_of_the_reference_simulation() {
    for (file, blocks, reference) in REFERENCE {
        let was_seen = Arc::new(AtomicBool::new(false));
        let [fifo, lru, filtered] = builders(0, 8 * blocks);
        let mut simulators = [fifo, lru, filtered.filter(Verdict(Arc::clone(&was_seen)))]
            .map(|builder| builder.simulate(Overheads::Ignored).unwrap());
        let [mut dram, mut ghost] =
            [blocks, 8 * blocks].map(|blocks| LruCache::new(blocks.try_into().unwrap()));
        let replay = |Step { access, .. }| {
            was_seen.store(ghost.put(access.key, ()).is_some(), Relaxed);
            if dram.put(access.key, ()).is_none() {
                simulators.iter_mut().for_each(|cache| cache.replay(&access, Duration::ZERO));
            }
            Ok(())
        };
        open(file).for_each(replay).unwrap();
        assert_near(file, &simulators, reference, [0.03; 3]);
    }
}

/// The whole cache differs from the reference in two ways, to which the LRU order of segments is
/// sensitive. It passes some of DRAM's hits on to NVM, so as to be warm after a restart. And its
/// simulated LRU is split into sets.
#[test]
#[ignore = "needs ../shared"]
fn the_whole_caches_flash_reads_are_near_the_reference_simulation() {
    for (file, blocks, reference) in REFERENCE {
        let mut simulators =
            builders(blocks, 8 * blocks).map(|it| it.simulate(Overheads::Ignored).unwrap());
        let replay = |step: Step| {
            simulators.iter_mut().for_each(|cache| cache.replay(&step.access, Duration::ZERO));
            Ok(())
        };
        open(file).for_each(replay).unwrap();
        assert_near(file, &simulators, reference, [0.01, 0.04, 0.08]);
    }
}
