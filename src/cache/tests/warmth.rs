//! What a restart keeps, and how soon it serves.

use std::thread;
use std::time::Duration;

use super::*;
use crate::Placement;
use crate::device::faulty::{Effect, Fault, Gate, Op};

const KEYS: u64 = 20_000;

fn holding_mutable_keys() -> (FaultyVolume, CacheBuilder) {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB));
    fill_mutable(&builder.open_on(&volume).unwrap(), 0..KEYS);
    (volume, builder)
}

fn all_but_each(nth: u64) -> Vec<u64> {
    (0..KEYS).filter(|id| !id.is_multiple_of(nth)).collect()
}

#[test]
fn ten_updates_a_second_and_a_kill_lose_only_the_changed_keys() {
    let (volume, builder) = holding_mutable_keys();
    let (cache, runtime) = stepped(&builder, &volume);
    runtime.settle();
    let syncs = volume.counts(PATH).syncs;
    for id in (0..KEYS).step_by(80) {
        cache.insert(mutable(id), "new").unwrap();
        runtime.pass(Duration::from_millis(100));
        runtime.settle();
    }
    assert!(volume.counts(PATH).syncs - syncs < 15, "250 changes share a few syncs");
    crash(&volume, cache, Crash::Kill);
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS), all_but_each(80));
}

#[test]
fn one_removal_in_each_segment_and_a_close_lose_only_the_removed_keys() {
    let (volume, builder) = holding_mutable_keys();
    let cache = recovered(&builder, &volume);
    let before = volume.counts(PATH).bytes_written;
    (0..KEYS).step_by(1000).for_each(|id| cache.remove(mutable(id)).unwrap());
    drop(cache);
    assert!(volume.counts(PATH).bytes_written - before <= 8 * 4096, "no footer is written again");
    volume.crash(Crash::PowerCutLosingAll);
    volume.restart();
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS), all_but_each(1000));
}

#[test]
fn more_changes_than_the_journal_holds_lose_nothing_else() {
    let (volume, builder) = holding_mutable_keys();
    let (cache, runtime) = stepped(&builder, &volume);
    runtime.settle();
    (0..KEYS).step_by(2).for_each(|id| cache.remove(mutable(id)).unwrap());
    crash(&volume, cache, Crash::Kill);
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS), all_but_each(2));
}

#[test]
fn a_power_cut_keeps_mutable_keys_once_they_have_been_still_for_a_while() {
    for (idle_seconds, kept) in [(0, Vec::new()), (12, all_but_each(KEYS))] {
        let (volume, builder) = holding_mutable_keys();
        let (cache, runtime) = stepped(&builder, &volume);
        cache.remove(mutable(0)).unwrap();
        for _ in 0..idle_seconds {
            runtime.pass(Duration::from_secs(1));
            runtime.settle();
        }
        crash(&volume, cache, Crash::PowerCut);
        assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS), kept);
    }
}

#[test]
fn a_journal_that_fails_once_is_relied_on_again() {
    let (volume, builder) = holding_mutable_keys();
    let (cache, runtime) = stepped(&builder, &volume);
    runtime.settle();
    let journal = Geometry::new(16 * MIB, 512).journal_offset(0);
    volume.inject(Fault::on(Op::Write, Effect::Error).at(journal).nth(0));
    for id in (0..KEYS).step_by(1000) {
        cache.remove(mutable(id)).unwrap();
        runtime.pass(Duration::from_secs(1));
        runtime.settle();
    }
    assert_eq!(nvm(&cache).write_errors, 1);
    crash(&volume, cache, Crash::Kill);
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS), all_but_each(1000));
}

/// Uses a page of the journal's 16 for each key, as a flush lies between the removals.
fn remove_and_flush(cache: &Cache, ids: Range<u64>) {
    for id in ids {
        cache.flush().unwrap();
        cache.remove(mutable(id)).unwrap();
    }
}

/// After `before`, removes keys until the journal has wrapped. A kill at any point keeps the others.
fn assert_the_journal_makes_room(before: impl Fn(&Cache, &FaultyVolume)) {
    for removed in 1..20 {
        let (volume, builder) = (FaultyVolume::new(0), nvm_only(2 * MIB));
        let (cache, runtime) = stepped(&builder, &volume);
        runtime.settle();
        fill_mutable(&cache, 100..120);
        before(&cache, &volume);
        fill_mutable(&cache, 0..20);
        remove_and_flush(&cache, 0..removed);
        crash(&volume, cache, Crash::Kill);
        assert_eq!(unchanged(&recovered(&builder, &volume), 0..20), Vec::from_iter(removed..20));
    }
}

#[test]
fn the_journal_makes_room_straight_after_a_clearing() {
    for removed in 7..11 {
        assert_the_journal_makes_room(|cache, _| {
            remove_and_flush(cache, 100..100 + removed);
            cache.clear().unwrap();
        });
    }
}

#[test]
fn the_journal_makes_room_straight_after_a_flush_has_mended_it() {
    assert_the_journal_makes_room(|cache, volume| {
        let journal = Geometry::new(2 * MIB, 512).journal_offset(0);
        volume.inject(Fault::on(Op::Write, Effect::Error).at(journal).nth(0));
        cache.remove(mutable(100)).unwrap();
        assert_eq!(nvm(cache).write_errors, 1);
    });
}

#[test]
fn opening_serves_before_recovery_ends_and_a_change_made_meanwhile_holds() {
    let (volume, builder) = holding_mutable_keys();
    let gate = Gate::default();
    let first_seal = Geometry::new(16 * MIB, 512).seal_offset(0);
    volume.inject(Fault::on(Op::Read, Effect::Stall(gate.clone())).at(first_seal));
    let cache = builder.open_on(&volume).unwrap();
    let NvmStats { recovery_progress, opening, .. } = nvm(&cache);
    assert!(recovery_progress < 1.0 && opening.starts_with("recovering"), "{opening}");
    assert_eq!(cache.get(mutable(1)), None);
    cache.insert(mutable(0), "new").unwrap();
    assert_eq!(cache.get(mutable(0)).unwrap(), "new");

    gate.open();
    wait_for_recovery(&cache);
    assert_eq!(nvm(&cache).opening, format!("kept {} blocks", KEYS - 1));
    assert_eq!(unchanged(&cache, 0..KEYS), all_but_each(KEYS));
    crash(&volume, cache, Crash::Kill);
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS), all_but_each(KEYS));
}

#[test]
fn blocks_that_never_leave_dram_are_warm_after_a_restart() {
    for placement in Placement::ALL {
        for (reads, ending) in [(2, None), (100, Some(Crash::Kill))] {
            let volume = FaultyVolume::new(0);
            let builder = Cache::builder().dram(MIB).nvm(PATH, 4 * MIB).placement(*placement);
            // Once the tier is full, a block's first miss is not enough to get it in.
            fill(&nvm_only(4 * MIB).open_on(&volume).unwrap(), 1000..3000);
            let cache = recovered(&builder, &volume);
            for id in (0..reads).flat_map(|_| 0..100) {
                read_through(&cache, immutable(id), page_block(id));
            }
            assert_eq!(cache.stats().flash_reads, 100);
            match ending {
                Some(how) => {
                    cache.flush().unwrap();
                    crash(&volume, cache, how);
                }
                None => drop(cache),
            }
            assert_eq!(hits(&recovered(&builder, &volume), 0..100), 100, "{placement} {reads}");
        }
    }
}

#[test]
fn blocks_that_nobody_flushes_survive_a_kill_a_moment_later() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(256 * MIB));
    let (cache, runtime) = stepped(&builder, &volume);
    (0..300).for_each(|id| cache.insert(immutable(id), page_block(id)).unwrap());
    for _ in 0..2 {
        runtime.settle();
        runtime.pass(Duration::from_secs(1));
    }
    crash(&volume, cache, Crash::Kill);
    assert_eq!(hits(&recovered(&builder, &volume), 0..300), 300);
}

/// Closes the cache, and opens the gate when that has had to wait for a while.
fn close_behind(gate: &Gate, cache: Cache) {
    thread::scope(|scope| {
        scope.spawn(|| drop(cache));
        gate.wait_until_reached();
        thread::sleep(Duration::from_millis(100));
        gate.open();
    });
}

#[test]
fn a_close_keeps_the_mutable_keys_if_the_journal_has_just_failed_during_a_compaction() {
    let (volume, builder) = holding_mutable_keys();
    let (cache, gate) = (recovered(&builder, &volume), Gate::default());
    let geometry = Geometry::new(16 * MIB, 512);
    volume.inject(Fault::on(Op::Read, Effect::Stall(gate.clone())).at(geometry.seal_offset(0)));
    volume.inject(Fault::on(Op::Write, Effect::Error).at(geometry.journal_offset(9)).nth(0));
    (0..KEYS).step_by(4).for_each(|id| cache.remove(mutable(id)).unwrap());
    assert_eq!(nvm(&cache).write_errors, 1);
    close_behind(&gate, cache);
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..KEYS).len(), all_but_each(4).len());
}

#[test]
fn one_slow_sync_does_not_make_a_close_drop_the_blocks_in_dram() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    let builder =
        nvm_only(16 * MIB).dram(4 * MIB).placement(Placement::DramFirst).write_buffer(MIB);
    let cache = builder.open_on(&volume).unwrap();
    (0..400).for_each(|id| cache.insert(immutable(id), page_block(id)).unwrap());
    volume.inject(Fault::on(Op::Sync, Effect::Stall(gate.clone())));
    close_behind(&gate, cache);
    assert_eq!(hits(&recovered(&builder, &volume), 0..400), 400);
}

#[test]
fn new_blocks_that_spend_the_whole_budget_do_not_cost_the_mutable_keys() {
    // The journal has to be compacted, or it fails once.
    for (removals_per_step, fails) in [(10, false), (3, true)] {
        let (volume, builder) = (FaultyVolume::new(0), nvm_only(100 * MIB));
        // A device that has grown keeps its small segments, and so has many.
        drop(stepped(&nvm_only(2 * MIB), &volume));
        let (cache, runtime) = stepped(&builder, &volume);
        for id in 0..KEYS {
            cache.insert(mutable(id), page_block(id)).unwrap();
            runtime.settle();
        }
        drop(cache);
        let budgeted = builder.clone().write_budget(250_000).write_burst(2 * MIB);
        let (cache, runtime) = stepped(&budgeted, &volume);
        runtime.settle();
        let journal = Geometry::new(100 * MIB, 512).journal_offset(0);
        if fails {
            volume.inject(Fault::on(Op::Write, Effect::Error).at(journal).nth(10));
        }
        let mut scattered = (0..KEYS).map(|step| mutable(step * 127 % KEYS));
        for step in 0..500 {
            for id in 500 * step..500 * step + if step == 0 { 500 } else { 10 } {
                cache.insert(immutable(id), page_block(id)).unwrap();
            }
            scattered.by_ref().take(removals_per_step).for_each(|key| cache.remove(key).unwrap());
            runtime.pass(Duration::from_millis(100));
            runtime.settle();
        }
        let NvmStats { skipped, write_errors, evicted, .. } = nvm(&cache);
        assert_eq!((skipped.budget > 1000, write_errors, evicted), (true, fails.into(), 0));
        crash(&volume, cache, Crash::Kill);
        let cache = recovered(&builder, &volume);
        let kept = (0..KEYS).filter(|&id| cache.may_contain(mutable(id))).count();
        assert_eq!(kept, scattered.count(), "fails: {fails}");
    }
}
