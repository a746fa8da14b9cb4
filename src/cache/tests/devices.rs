//! Several devices in one cache.

use super::*;
use crate::ErrorKind;
use crate::device::faulty::{Effect, Fault, Op};

const KEYS: u64 = 3000;

/// A cache on the devices that these letters name.
fn on(names: &str) -> CacheBuilder {
    names.chars().fold(nvm_only(0), |builder, name| builder.add_nvm(format!("{name}.nv"), 16 * MIB))
}

fn entries(cache: &Cache) -> Vec<u64> {
    nvm(cache).devices.iter().map(|device| device.entries).collect()
}

#[test]
fn keys_and_the_budget_are_shared_out_by_size() {
    let volume = FaultyVolume::new(0);
    let builder = nvm_only(0).nvm("a.nv", 8 * MIB).add_nvm("b.nv", 24 * MIB);
    let cache = builder.clone().write_budget(0).write_burst(20 * MIB).open_on(&volume).unwrap();
    fill(&cache, 0..KEYS);
    assert!((650..850).contains(&entries(&cache)[0]), "{:?}", entries(&cache));
    assert_eq!(
        cache.get_many(&Vec::from_iter((0..KEYS).map(immutable))).iter().flatten().count(),
        3000
    );
    fill(&cache, KEYS..3 * KEYS);
    drop(cache);
    for (path, burst) in [("a.nv", 5 * MIB), ("b.nv", 15 * MIB)] {
        assert!((burst - MIB / 2..=burst).contains(&volume.counts(path).bytes_written));
    }
}

#[test]
fn the_order_of_the_devices_does_not_matter() {
    let volume = FaultyVolume::new(0);
    fill_mutable(&recovered(&on("abc"), &volume), 0..KEYS);
    assert_eq!(unchanged(&recovered(&on("cab"), &volume), 0..KEYS).len(), 3000);
}

#[test]
fn adding_a_device_moves_only_its_share() {
    let volume = FaultyVolume::new(0);
    fill_mutable(&recovered(&on("ab"), &volume), 0..KEYS);
    let kept = unchanged(&recovered(&on("abc"), &volume), 0..KEYS).len();
    assert!((1850..2150).contains(&kept), "{kept}");
}

#[test]
fn a_missing_device_is_reported_and_the_others_keep_their_keys() {
    let volume = FaultyVolume::new(0);
    let cache = recovered(&on("abc"), &volume);
    fill_mutable(&cache, 0..KEYS);
    let before = entries(&cache);
    drop(cache);
    volume.inject(Fault::on(Op::Open, Effect::Error).path("b.nv"));
    let cache = recovered(&on("abc"), &volume);
    assert_eq!(unchanged(&cache, 0..KEYS).len() as u64, before[0] + before[2]);
    let NvmStats { healthy, capacity, devices, .. } = nvm(&cache);
    assert_eq!((healthy, capacity, devices[1].path.as_str()), (false, 32 * MIB, "b.nv"));
    assert!(devices[1].opening.starts_with("left out: b.nv: cannot open"));
    drop(cache);

    volume.inject(Fault::on(Op::Open, Effect::Error));
    assert_eq!(on("abc").open_on(&volume).unwrap_err().kind(), ErrorKind::Io);
}

#[test]
fn no_change_of_the_set_uncovers_a_replaced_value() {
    for [first, second, third] in [
        ["ab", "a", "ab"],
        ["ab", "a", "b"],
        ["abc", "ab", "bc"],
        ["a", "ab", "a"],
        ["abc", "c", "abc"],
    ] {
        let volume = FaultyVolume::new(0);
        fill_mutable(&recovered(&on(first), &volume), 0..300);
        let cache = recovered(&on(second), &volume);
        (0..300).for_each(|id| cache.remove(mutable(id)).unwrap());
        crash(&volume, cache, Crash::Kill);
        assert_eq!(
            unchanged(&recovered(&on(third), &volume), 0..300).len(),
            0,
            "{first} {second} {third}"
        );
    }
}

#[test]
fn a_device_that_fails_in_use_hands_its_keys_to_the_others() {
    let volume = FaultyVolume::new(0);
    let cache = recovered(&on("ab"), &volume);
    fill_mutable(&cache, 0..KEYS);
    volume.inject(Fault::on_any(Effect::Error).path("b.nv"));
    assert_eq!(unchanged(&cache, 0..KEYS).len() as u64, entries(&cache)[0]);
    (0..KEYS).for_each(|id| cache.insert(mutable(id), "new").unwrap());
    assert!((0..KEYS).all(|id| cache.get(mutable(id)).unwrap() == "new"));
    assert_eq!(Vec::from_iter(nvm(&cache).devices.iter().map(|it| it.healthy)), [true, false]);

    drop(cache);
    volume.heal();
    assert_eq!(unchanged(&recovered(&on("ab"), &volume), 0..KEYS).len(), 0);
}

#[test]
fn one_failed_sync_does_not_cost_a_device_its_mutable_keys() {
    let volume = FaultyVolume::new(0);
    let cache = recovered(&on("ab"), &volume);
    fill_mutable(&cache, 0..KEYS);
    volume.inject(Fault::on(Op::Sync, Effect::Error).path("b.nv").nth(0));
    (0..100).for_each(|id| cache.remove(mutable(id)).unwrap());
    assert_eq!((nvm(&cache).write_errors, nvm(&cache).healthy), (1, true));
    drop(cache);
    assert_eq!(unchanged(&recovered(&on("ab"), &volume), 0..KEYS), Vec::from_iter(100..KEYS));
}

#[test]
fn a_device_that_works_again_is_taken_back_without_its_old_values() {
    let volume = FaultyVolume::new(0);
    fill_mutable(&recovered(&on("ab"), &volume), 0..100);
    let (cache, runtime) = stepped(&on("ab"), &volume);
    runtime.settle();
    volume.inject(Fault::on(Op::Write, Effect::Error).path("b.nv"));
    (0..100).for_each(|id| cache.remove(mutable(id)).unwrap());
    volume.heal();
    assert!(!nvm(&cache).healthy);
    runtime.pass(std::time::Duration::from_secs(3600));
    cache.flush().unwrap();
    assert!(nvm(&cache).healthy);
    fill_mutable(&cache, 100..200);
    crash(&volume, cache, Crash::Kill);
    assert_eq!(unchanged(&recovered(&on("ab"), &volume), 0..200), Vec::from_iter(100..200));
}

#[test]
fn one_device_that_is_not_ours_leaves_all_as_they_were() {
    let volume = FaultyVolume::new(0);
    volume.set_contents("b.nv", b"a user's file".to_vec());
    assert_eq!(on("ab").open_on(&volume).unwrap_err().kind(), ErrorKind::Foreign);
    assert_eq!(on("aa").open_on(&volume).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!((volume.contents("a.nv"), volume.counts("").writes), (None, 0));
}
