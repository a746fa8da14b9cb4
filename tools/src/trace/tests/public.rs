//! Published traces, against counts and simulations that were made elsewhere.

use std::collections::HashSet;
use std::time::Duration;

use nvtier::{Admission, Cache, Eviction, Overheads};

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

#[test]
#[ignore = "needs ../shared"]
fn flash_reads_are_within_3_percent_of_the_reference_simulation() {
    let policies = [
        (Admission::All, Eviction::Fifo),
        (Admission::All, Eviction::Lru),
        (Admission::SimLru, Eviction::Lru),
    ];
    for (file, dram_blocks, reference) in [
        ("OLTP.lis.zst", 2336, [332_481, 346_512, 320_313]),
        ("P3.lis.zst", 1272, [448_474, 424_496, 370_829]),
        ("P6.lis.zst", 1272, [1_236_405, 1_212_602, 970_560]),
        ("orm-busy.trace.xz", 952, [660_032, 665_356, 585_772]),
    ] {
        let dram = dram_blocks * 4096;
        let sized = Cache::builder().dram(dram).nvm_stand_in(8 * dram, Duration::ZERO);
        let mut simulators = policies.map(|(admission, eviction)| {
            sized
                .clone()
                .admission(admission)
                .eviction(eviction)
                .simulate(Overheads::Ignored)
                .unwrap()
        });
        let replay = |step: Step| {
            simulators.iter_mut().for_each(|cache| cache.replay(&step.access, Duration::ZERO));
            Ok(())
        };
        open(file).for_each(replay).unwrap();
        for ((simulator, reference), policy) in simulators.iter().zip(reference).zip(policies) {
            let ratio = simulator.stats().flash_reads as f64 / f64::from(reference);
            println!("{file}, {policy:?}: {ratio:.4}");
            assert!((0.97..=1.03).contains(&ratio), "{file}, {policy:?}: {ratio}");
        }
    }
}
