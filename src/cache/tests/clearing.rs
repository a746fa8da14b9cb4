//! Dropping every block at once.

use super::*;
use crate::device::faulty::{Effect, Fault, Op};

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
