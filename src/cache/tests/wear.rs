//! The write budget and the ledger, against the device's own count.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use super::*;
use crate::device::faulty::{Effect, Fault, Gate, Op};

/// Offers 8 MiB of new mutable blocks, and changes some of them again.
fn press(cache: &Cache, round: u64) {
    for id in round * 2000..(round + 1) * 2000 {
        cache.insert(Key::mutable(id.into()), block(id, 3000 + id as usize % 2000)).unwrap();
        if id.is_multiple_of(50) {
            cache.remove(Key::mutable((id - id.min(300)).into())).unwrap();
        }
        keep_pace(cache, id);
    }
}

fn end(volume: &FaultyVolume, cache: Cache, round: u64) {
    match round % 3 {
        0 => drop(cache),
        1 => crash(volume, cache, Crash::Kill),
        _ => crash(volume, cache, Crash::PowerCut),
    }
}

#[test]
fn restarts_and_crashes_earn_no_second_burst() {
    let volume = FaultyVolume::new(0);
    for round in 0..12 {
        let cache = nvm_only(4 * MIB).write_budget(0).write_burst(20 * MIB);
        let cache = cache.open_on(&volume).unwrap();
        press(&cache, round);
        assert!(round < 6 || nvm(&cache).skipped.budget > 1900);
        end(&volume, cache, round);
    }
    let written = volume.counts(PATH).bytes_written;
    assert!((19 * MIB..=20 * MIB).contains(&written), "{written}");
}

#[test]
fn writes_stay_within_the_rate_at_every_moment() {
    const RATE: u64 = 4 * MIB;
    let (volume, start) = (FaultyVolume::new(0), Instant::now());
    let builder = nvm_only(2 * MIB).write_buffer(MIB).write_budget(RATE).write_burst(MIB);
    for round in 0.. {
        let cache = builder.open_on(&volume).unwrap();
        press(&cache, round);
        let written = volume.counts(PATH).bytes_written;
        assert!(written <= MIB + (start.elapsed().as_secs_f64() * RATE as f64) as u64);
        end(&volume, cache, round);
        if written > 5 * MIB {
            break;
        }
    }
}

#[test]
fn a_clock_that_jumps_grants_at_most_one_burst() {
    static DAYS: AtomicU64 = AtomicU64::new(0);
    let volume = FaultyVolume::new(0);
    let mut builder = nvm_only(2 * MIB).write_budget(100);
    builder.nvm.wall_clock =
        || SystemTime::UNIX_EPOCH + Duration::from_secs(86_400 * DAYS.load(Relaxed));
    let mut written_on = |day| {
        DAYS.store(day, Relaxed);
        let before = volume.counts(PATH).bytes_written;
        press(&builder.open_on(&volume).unwrap(), day);
        (volume.counts(PATH).bytes_written - before) as f64 / (2 * MIB) as f64
    };
    let bursts = [20_000, 30_000, 10_000, 30_000].map(&mut written_on);
    assert!(bursts[..2].iter().all(|share| (0.85..=1.0).contains(share)), "{bursts:?}");
    assert!(
        bursts[1..].iter().sum::<f64>() <= 1.0,
        "going back and forth earns nothing: {bursts:?}"
    );
    let day = |(time, _): &(SystemTime, u64)| time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let days: Vec<_> = ledger(&volume).days.iter().map(|it| day(it).as_secs() / 86_400).collect();
    assert!(days.ends_with(&[20_000, 30_000]), "{days:?}");
}

#[test]
fn the_ledger_misses_no_write_after_a_close_and_is_within_a_percent_after_crashes() {
    let volume = FaultyVolume::new(0);
    press(&nvm_only(4 * MIB).open_on(&volume).unwrap(), 0);
    // A page of the journal that changes during a sync is paid for again, but may be written once.
    let (recorded, counted) = (ledger(&volume).bytes_written, volume.counts(PATH).bytes_written);
    assert!((counted..counted + counted / 100).contains(&recorded), "{recorded} for {counted}");
    for round in 1..7 {
        let cache = nvm_only(4 * MIB).open_on(&volume).unwrap();
        (0..4).for_each(|part| press(&cache, round * 4 + part));
        end(&volume, cache, round);
    }
    let (recorded, counted) = (ledger(&volume).bytes_written, volume.counts(PATH).bytes_written);
    assert!(recorded.abs_diff(counted) < counted / 100, "{recorded} for {counted}");
}

#[test]
fn without_a_journal_the_ledger_is_exact_whatever_a_close_interrupts() {
    for seed in 0..40 {
        let (volume, runtime) = (FaultyVolume::new(seed), Stepped::new(seed));
        let cache = nvm_only(4 * MIB).open_with(&volume, &runtime).unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..rng.u32(..300) {
            cache.insert(immutable(rng.u64(..)), vec![0; rng.usize(..40_000)]).unwrap();
            runtime.step(rng.usize(..4));
        }
        drop(cache);
        assert_eq!(ledger(&volume).bytes_written, volume.counts(PATH).bytes_written, "{seed}");
    }
}

#[test]
fn retrying_a_change_that_cannot_be_recorded_stays_within_the_budget() {
    let volume = FaultyVolume::new(0);
    let cache = nvm_only(2 * MIB).write_budget(0).write_burst(MIB).open_on(&volume).unwrap();
    cache.insert(Key::mutable(1), "old").unwrap();
    cache.flush().unwrap();
    volume.inject(Fault::on(Op::Sync, Effect::Error));
    (0..500).for_each(|_| assert!(cache.remove(Key::mutable(1)).is_err()));
    drop(cache);
    let written = volume.counts(PATH).bytes_written;
    assert!(written <= MIB, "{written}");
}

#[test]
fn a_flush_that_the_budget_cannot_finish_does_not_fail_a_change_beside_it() {
    // The sizes differ in their reserve, and so in the write at which it runs out.
    for segments in 14..20 {
        let (volume, builder) = (FaultyVolume::new(0), nvm_only(segments * MIB / 2));
        let cache = builder.write_budget(0).write_burst(2 * MIB).open_on(&volume).unwrap();
        fill_mutable(&cache, 0..20);
        fill(&cache, 0..600);
        for id in 0..20 {
            let (gate, pause) = (Gate::default(), || thread::sleep(Duration::from_millis(1)));
            volume.inject(Fault::on(Op::Sync, Effect::Stall(gate.clone())).after(1));
            thread::scope(|scope| {
                scope.spawn(|| cache.remove(mutable(id)).unwrap());
                pause();
                scope.spawn(|| cache.flush().unwrap());
                pause();
                gate.open();
            });
            volume.heal();
        }
    }
}
