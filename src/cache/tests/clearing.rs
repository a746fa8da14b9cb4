//! Dropping every block at once.

use super::*;
use crate::cache::nvm::{clear_device, verify_device};
use crate::device::faulty::{Effect, Fault, Op};

/// A cache on the devices that these letters name.
fn on(names: &str, volume: &FaultyVolume) -> Cache {
    let start = Cache::builder().dram(0).admission(Admission::All);
    let add = |builder: CacheBuilder, name: char| builder.add_nvm(name.to_string(), 4 * MIB);
    recovered(&names.chars().fold(start, add), volume)
}

#[test]
fn clearing_takes_two_pages_and_outlives_a_power_cut() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB).dram(MIB));
    let cache = builder.open_on(&volume).unwrap();
    fill(&cache, 0..3000);
    fill_mutable(&cache, 0..100);
    let before = volume.counts(PATH).bytes_written;
    cache.clear().unwrap();
    assert_eq!(volume.counts(PATH).bytes_written - before, 2 * 4096);
    assert_eq!((cache.stats().dram_bytes, nvm(&cache).entries), (0, 0));
    crash(&volume, cache, Crash::PowerCutLosingAll);
    assert_eq!(nvm(&recovered(&builder, &volume)).entries, 0);
}

#[test]
fn a_cleared_cache_fills_again_without_evicting() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB));
    fill(&builder.open_on(&volume).unwrap(), 0..3000);
    let (cache, _runtime) = stepped(&builder, &volume);
    cache.insert(immutable(3000), page_block(3000)).unwrap();
    assert!(nvm(&cache).recovery_progress < 1.0);
    cache.clear().unwrap();
    for part in 8..14 {
        (part * 500..(part + 1) * 500)
            .for_each(|id| cache.insert(immutable(id), page_block(id)).unwrap());
        cache.flush().unwrap();
    }
    assert_eq!((hits(&cache, 0..4000), nvm(&cache).evicted), (0, 0));
    drop(cache);
    let cache = recovered(&builder, &volume);
    assert_eq!((hits(&cache, 0..4000), hits(&cache, 4000..7000)), (0, 3000));
}

#[test]
fn a_load_that_began_before_the_clearing_is_not_kept() {
    let cache = nvm_only(2 * MIB).dram(MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let load = || cache.clear().map(|()| Loaded::new("old"));
    assert_eq!(cache.get_or_load(mutable(1), load).unwrap(), "old");
    assert_eq!(cache.get(mutable(1)), None);
}

#[test]
fn after_a_clearing_that_the_device_refused_changes_fail_until_it_is_recorded() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(2 * MIB));
    let cache = builder.open_on(&volume).unwrap();
    fill_mutable(&cache, 0..10);
    volume.inject(Fault::on(Op::Write, Effect::Error));
    assert!(cache.clear().is_err() && cache.remove(mutable(1)).is_err());
    assert_eq!(unchanged(&cache, 0..10).len(), 0);
    volume.heal();
    cache.remove(mutable(1)).unwrap();
    crash(&volume, cache, Crash::PowerCutLosingAll);
    assert_eq!(unchanged(&recovered(&builder, &volume), 0..10).len(), 0);
}

#[test]
fn a_clearing_at_restart_drops_earlier_and_later_blocks_at_that_restart_only() {
    for how in [None, Some(Crash::PowerCutLosingAll)] {
        let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB));
        fill(&recovered(&builder, &volume), 0..500);
        let cache = recovered(&builder, &volume);
        cache.clear_at_restart().unwrap();
        fill(&cache, 500..1500);
        assert_eq!(hits(&cache, 0..1500), 1500);
        match how {
            Some(how) => crash(&volume, cache, how),
            None => drop(cache),
        }
        let cache = recovered(&builder, &volume);
        assert_eq!(nvm(&cache).entries, 0);
        fill(&cache, 1500..1600);
        drop(cache);
        let cache = recovered(&builder, &volume);
        assert_eq!((hits(&cache, 0..1500), hits(&cache, 1500..1600)), (0, 100));
    }
}

#[test]
fn a_clearing_at_restart_takes_nothing_from_a_recovery_and_ends_with_a_clearing() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB));
    fill(&recovered(&builder, &volume), 0..3000);
    let (cache, _runtime) = stepped(&builder, &volume);
    assert!(nvm(&cache).recovery_progress < 1.0);
    cache.clear_at_restart().unwrap();
    assert_eq!(hits(&cache, 0..3000), 3000);
    cache.clear().unwrap();
    fill(&cache, 3000..3100);
    drop(cache);
    let cache = recovered(&builder, &volume);
    assert_eq!((hits(&cache, 0..3000), hits(&cache, 3000..3100)), (0, 100));
}

#[test]
fn a_clearing_at_restart_holds_whichever_devices_come_and_go() {
    for (during, after) in [("abc", "ab"), ("abc", "bc"), ("abc", "abcd"), ("ab", "abc")] {
        let volume = FaultyVolume::new(0);
        fill_mutable(&on("abc", &volume), 0..300);
        on(during, &volume).clear_at_restart().unwrap();
        assert_eq!(unchanged(&on(after, &volume), 0..300).len(), 0, "{during}, then {after}");
    }
}

#[test]
fn a_clearing_at_restart_that_the_device_refuses_is_an_error() {
    let volume = FaultyVolume::new(0);
    let cache = recovered(&nvm_only(2 * MIB), &volume);
    fill_mutable(&cache, 0..10);
    volume.inject(Fault::on(Op::Write, Effect::Error));
    assert!(cache.clear_at_restart().is_err());
    volume.heal();
    assert_eq!(unchanged(&cache, 0..10).len(), 10);
}

#[test]
fn clearing_a_closed_device_is_charged_and_outlives_a_power_cut() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB).write_budget(1 << 30));
    fill(&builder.open_on(&volume).unwrap(), 0..1000);
    let before = ledger(&volume);
    clear_device(&volume, PATH.as_ref()).unwrap();
    volume.crash(Crash::PowerCutLosingAll);
    volume.restart();
    let after = ledger(&volume);
    assert_eq!(after.bytes_written, before.bytes_written + 2 * 4096);
    assert_eq!((after.formatted_at, after.write_budget), (before.formatted_at, Some(1 << 30)));

    fill(&builder.open_on(&volume).unwrap(), 1000..1100);
    let cache = recovered(&builder, &volume);
    assert_eq!((hits(&cache, 0..1000), hits(&cache, 1000..1100)), (0, 100));
    let found = verify_device(&*volume.open(PATH.as_ref(), OpenMode::Read).unwrap(), None).unwrap();
    assert_eq!((found.sound_entries, found.damage.len()), (100, 0));
}

#[test]
fn a_device_that_was_cut_short_fails_verification_even_if_it_lost_no_block() {
    let volume = FaultyVolume::new(0);
    fill(&recovered(&nvm_only(16 * MIB), &volume), 0..10);
    let device = volume.open(PATH.as_ref(), OpenMode::Own).unwrap();
    device.resize(15 * MIB).unwrap();
    let found = verify_device(&*device, None).unwrap();
    let offsets = Vec::from_iter(found.damage.iter().map(crate::Error::offset));
    assert_eq!((found.sound_entries, offsets), (10, vec![Some(15 * MIB)]));
}

#[test]
fn clearing_some_devices_neither_uncovers_nor_drops_values_on_the_others() {
    let volume = FaultyVolume::new(0);
    let cache = on("abc", &volume);
    fill_mutable(&cache, 0..300);
    let on_a = nvm(&cache).devices[0].entries as usize;
    drop(cache);
    clear_device(&volume, "a".as_ref()).unwrap();
    assert_eq!(unchanged(&on("abc", &volume), 0..300).len(), 300 - on_a);

    // Only "a" and "b" know that "c" has missed these changes.
    let cache = on("ab", &volume);
    (0..300).for_each(|id| cache.remove(mutable(id)).unwrap());
    drop(cache);
    ["a", "b"].iter().for_each(|name| clear_device(&volume, name.as_ref()).unwrap());
    assert_eq!(unchanged(&on("abc", &volume), 0..300).len(), 0);
}
