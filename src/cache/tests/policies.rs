//! What the admission rules make of whole workloads. Most run in the simulator, which is quick and
//! repeats exactly, and the last two hold that to the cache.

use std::sync::mpsc;
use std::time::Duration;

use fastrand::Rng;

use super::*;
use crate::{Access, AccessKind, CacheStats, Eviction, Overheads, Placement, Simulator};

const BLOCKS: u64 = 2048;
const NVM_BYTES: u64 = BLOCKS * 4096;

struct Replay {
    simulator: Simulator,
    steps: u64,
}

/// As shares of the accesses.
#[derive(Debug)]
struct Outcome {
    hits: f64,
    writes: f64,
}

impl Replay {
    fn new(builder: CacheBuilder) -> Self {
        Self { simulator: builder.simulate(Overheads::Ignored).unwrap(), steps: 0 }
    }

    fn of(admission: Admission) -> Self {
        Self::new(nvm_only(NVM_BYTES).admission(admission))
    }

    /// Makes a thousand accesses a second.
    fn run(&mut self, kind: AccessKind, ids: impl IntoIterator<Item = u64>) -> Outcome {
        let (before, first) = (self.simulator.stats(), self.steps);
        for id in ids {
            self.steps += 1;
            let access = Access::new(kind, immutable(id), 4096, 4096);
            self.simulator.replay(&access, Duration::from_millis(self.steps));
        }
        let (after, steps) = (self.simulator.stats(), (self.steps - first) as f64);
        let written = after.nvm.unwrap().bytes_written - before.nvm.unwrap().bytes_written;
        Outcome {
            hits: (after.nvm_hits - before.nvm_hits) as f64 / steps,
            writes: written as f64 / 4096.0 / steps,
        }
    }

    fn read(&mut self, ids: impl IntoIterator<Item = u64>) -> Outcome {
        self.run(AccessKind::Read, ids)
    }
}

/// Skewed reads of twenty times the blocks that NVM holds, with ids from `first`.
fn skewed(first: u64, turns: u64) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(first + turns);
    (0..turns * BLOCKS).map(move |_| first + (rng.f64().powi(5) * (20 * BLOCKS) as f64) as u64)
}

#[test]
fn auto_hits_more_than_admitting_everything_on_a_fraction_of_the_writes() {
    let [all, auto] =
        [Admission::All, Admission::Auto].map(|it| Replay::of(it).read(skewed(0, 40)));
    assert!(auto.hits > all.hits * 1.1 && auto.writes < all.writes * 0.25, "{auto:?} {all:?}");
}

#[test]
fn auto_lets_a_scan_pass() {
    let mut replay = Replay::of(Admission::Auto);
    replay.read(skewed(0, 20));
    let before = replay.read(skewed(0, 2));
    let scan = replay.read(1 << 30..(1 << 30) + 20 * BLOCKS);
    let after = replay.read(skewed(0, 1));
    assert!(scan.writes < 0.02 && after.hits > before.hits * 0.9, "{before:?} {scan:?} {after:?}");
}

#[test]
fn auto_follows_a_change_of_hot_set() {
    let [all, auto] = [Admission::All, Admission::Auto].map(|admission| {
        let mut replay = Replay::of(admission);
        replay.read(skewed(0, 30));
        let before = replay.read(skewed(0, 2)).hits;
        let mut moved = skewed(1 << 30, 17);
        let after = [5, 2, 8, 2]
            .map(|turns| replay.read(moved.by_ref().take(turns * BLOCKS as usize)).hits);
        [before, after[1], after[3]]
    });
    // It has caught up with admitting everything after five turns, and nearly with itself after 15.
    assert!(auto[1] > all[1] * 0.95 && auto[2] > auto[0] * 0.9, "{auto:?} {all:?}");
}

#[test]
fn auto_admits_everything_while_new_blocks_are_read_again_soon_and_then_stops() {
    let latest = || {
        let mut rng = Rng::with_seed(1);
        (0..60 * BLOCKS).map(move |step| (1 << 30) + step / 3 - rng.u64(..BLOCKS / 2))
    };
    let all = Replay::new(nvm_only(NVM_BYTES).eviction(Eviction::Fifo)).read(latest());
    let mut replay = Replay::of(Admission::Auto);
    let auto = replay.read(latest());
    assert!(1.0 - auto.hits < (1.0 - all.hits) * 1.03, "{auto:?} {all:?}");

    replay.read(skewed(0, 40));
    let [all, auto] = [Replay::of(Admission::All), replay].map(|mut it| it.read(skewed(0, 20)));
    assert!(auto.writes < all.writes * 0.25, "{auto:?} {all:?}");
}

#[test]
fn auto_writes_little_when_a_steady_workload_nearly_fits() {
    for seed in 0..3 {
        let [all, auto] = [Admission::All, Admission::Auto].map(|admission| {
            let mut rng = Rng::with_seed(seed);
            let mut replay = Replay::new(nvm_only(NVM_BYTES).admission(admission).seed(seed));
            replay.read((0..25 * BLOCKS).map(|_| (rng.f64().powi(3) * 2.5 * BLOCKS as f64) as u64))
        });
        assert!(auto.hits > all.hits && auto.writes < all.writes * 0.25, "{auto:?} {all:?}");
    }
}

#[test]
fn under_auto_a_large_block_needs_more_misses_than_a_small_one() {
    let mut replay = Replay::of(Admission::Auto);
    replay.read(skewed(0, 20));
    let [small, large] = [4096, 32_768].map(|bytes| {
        let access = Access::new(AccessKind::Read, immutable(bytes << 20), bytes as _, bytes as _);
        let before = replay.simulator.stats().flash_reads;
        (0..10).for_each(|_| replay.simulator.replay(&access, Duration::ZERO));
        replay.simulator.stats().flash_reads - before
    });
    assert!(small <= 4 && large == 7, "{small} {large}");
}

#[test]
fn the_first_scan_after_a_restart_leaves_a_warm_cache_alone() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(NVM_BYTES).seed(1));
    fill(&builder.open_on(&volume).unwrap(), 0..2 * BLOCKS);
    let cache = recovered(&builder.admission(Admission::Auto), &volume);
    let warm = nvm(&cache).entries;
    for id in 1 << 30..(1 << 30) + 4 * BLOCKS {
        read_through(&cache, immutable(id), page_block(id));
        keep_pace(&cache, id);
    }
    cache.flush().unwrap();
    let kept = hits(&cache, 0..2 * BLOCKS);
    assert!(warm > BLOCKS * 3 / 4 && kept > warm * 9 / 10, "{kept} of {warm}");
}

#[test]
fn auto_keeps_a_part_of_a_loop_that_is_larger_than_the_cache() {
    for length in [BLOCKS * 3 / 2, BLOCKS * 3] {
        let passes = || (0..20).flat_map(|_| 0..length);
        let best = BLOCKS as f64 / length as f64 * 19.0 / 20.0;
        assert!(Replay::of(Admission::All).read(passes()).hits < best * 0.15);
        assert!(Replay::of(Admission::Auto).read(passes()).hits > best * 0.7);
    }
}

#[test]
fn under_one_budget_auto_spends_better_than_chance() {
    let [random, auto] = [Admission::Random, Admission::Auto].map(|admission| {
        let mut replay =
            Replay::new(nvm_only(NVM_BYTES).admission(admission).write_budget(30 * 4096));
        let whole = replay.read(skewed(0, 40));
        assert!(whole.writes <= 0.03 + 1.0 / 40.0, "{admission}: {whole:?}");
        replay.read(skewed(0, 10))
    });
    assert!(random.writes > 0.028 && auto.hits > random.hits * 1.1, "{auto:?} {random:?}");
}

#[test]
fn random_admits_its_share() {
    let builder = nvm_only(NVM_BYTES).admission(Admission::Random).random_share(0.2);
    let writes = Replay::new(builder).read(0..20_000).writes;
    assert!((0.19..0.21).contains(&writes), "{writes}");
}

#[test]
fn the_overhead_bypass_holds_changes_to_their_share_of_lookups() {
    let mut replay = Replay::new(nvm_only(NVM_BYTES).overhead_bypass(0.1));
    assert_eq!(replay.run(AccessKind::Insert, 0..5000).writes, 0.0);
    replay.read(0..100_000);
    let nvm = replay.simulator.stats().nvm.unwrap();
    assert!((9900..10_100).contains(&(nvm.written + nvm.evicted)), "{nvm:?}");
    assert_eq!(nvm.skipped.bypass, 105_000 - nvm.written);
}

#[test]
fn small_bypass_admits_nothing_while_the_data_fits_in_dram() {
    let cache =
        nvm_only(4 * MIB).dram(MIB).small_bypass(true).open_on(&FaultyVolume::new(0)).unwrap();
    fill(&cache, 0..240);
    assert_eq!((nvm(&cache).written, nvm(&cache).skipped.bypass), (0, 240));
    fill(&cache, 240..400);
    assert!(nvm(&cache).written > 140);
}

#[test]
fn admission_on_write_spares_inserts_the_filter_but_not_reads() {
    let builder = nvm_only(4 * MIB).admission(Admission::Random).random_share(0.0);
    let cache = builder.admit_on_write(true).open_on(&FaultyVolume::new(0)).unwrap();
    read_through(&cache, immutable(100), page_block(100));
    fill(&cache, 0..50);
    assert_eq!((hits(&cache, 0..50), hits(&cache, 100..101)), (50, 0));
}

/// Reads `ids` through a cache, and replays what it observed. Returns its figures and the prediction.
fn real_and_simulated(builder: CacheBuilder, ids: impl Iterator<Item = u64>) -> [CacheStats; 2] {
    let (record, trace) = mpsc::channel();
    let observed = builder.clone().observer(move |access| record.send(*access).unwrap());
    let cache = observed.open_on(&FaultyVolume::new(0)).unwrap();
    let bytes = block(0, 4000);
    for (step, id) in (0..).zip(ids) {
        read_through(&cache, immutable(id), bytes.slice(..500 + id as usize * 37 % 3500));
        // The simulated device keeps up, so this one must.
        while step % 32 == 0 && nvm(&cache).buffer_bytes > MIB / 2 {
            std::thread::yield_now();
        }
    }
    cache.flush().unwrap();

    let mut simulator = builder.simulate(Overheads::Counted).unwrap();
    trace.try_iter().for_each(|access| simulator.replay(&access, Duration::ZERO));
    [cache.stats(), simulator.stats()]
}

#[test]
fn an_observed_trace_replays_to_the_caches_own_figures() {
    for placement in [Placement::Through, Placement::Bidirectional] {
        let builder = nvm_only(32 * MIB).dram(MIB).admission(Admission::Auto).placement(placement);
        let both = real_and_simulated(builder, skewed(0, 50));
        let evicted = both[0].nvm.as_ref().unwrap().evicted;
        assert!(evicted > 500, "{placement}: {evicted}");
        let [real, simulated] = both.map(|stats| {
            [stats.dram_hits, stats.nvm_hits, stats.flash_reads, stats.nvm.unwrap().bytes_written]
        });
        let close =
            real.iter().zip(simulated).all(|(real, it)| real.abs_diff(it) <= real * 3 / 100);
        assert!(close, "{placement}: {simulated:?} for {real:?}");
    }
}

#[test]
fn hits_on_a_block_that_waits_for_the_writer_earn_its_rescue_in_both() {
    // The first block has all its hits long before a write's worth is queued. Those after it have
    // two misses each, which lets them in, and no hit until the tier is full.
    let later = (1..3000).flat_map(|id| if id < 700 { vec![id] } else { vec![id, id] });
    let builder = nvm_only(2 * MIB).admission(Admission::Auto).eviction(Eviction::Fifo);
    let both = real_and_simulated(builder, [0; 7].into_iter().chain(later));
    // Six hits earn one rescue, and the two that are left of them are too few for another.
    assert_eq!(both.map(|stats| stats.nvm.unwrap().rescued), [1, 1]);
}
