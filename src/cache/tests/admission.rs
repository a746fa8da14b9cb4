//! What gets into the NVM tier, what leaves it, and what that costs in DRAM.

use super::*;
use crate::Eviction;

#[test]
fn sim_lru_admits_a_block_on_its_second_recent_miss_and_ignores_a_scan() {
    let builder = nvm_only(4 * MIB).admission(Admission::SimLru);
    let cache = builder.open_on(&FaultyVolume::new(0)).unwrap();
    let read = |ids: Range<u64>| {
        ids.for_each(|id| drop(read_through(&cache, immutable(id), page_block(id))));
        cache.flush().unwrap();
        nvm(&cache).entries
    };
    // Fingerprints agree by chance about once in a thousand keys.
    assert!(read(0..100) <= 3);
    assert_eq!(read(0..100), 100);
    assert!(read(1000..6000) <= 130);
    assert!(read(1000..1100) <= 135, "these are further back than the cache is large");
}

#[test]
fn inherited_blocks_pass_the_filter_but_not_the_budget() {
    let builder = nvm_only(4 * MIB).admission(Admission::SimLru).write_budget(0).write_burst(MIB);
    let cache = builder.open_on(&FaultyVolume::new(0)).unwrap();
    for id in 0..500 {
        assert!(!cache.may_contain(immutable(id)));
        cache.inherit(immutable(id), 0, page_block(id));
        if id == 100 {
            cache.flush().unwrap();
        }
    }
    cache.flush().unwrap();
    assert!(cache.may_contain(immutable(100)) && cache.stats().nvm_hits == 0);
    assert!(hits(&cache, 0..100) == 100 && nvm(&cache).skipped.budget > 250);
}

#[test]
fn a_larger_simulated_size_admits_older_repeats() {
    let written = |simulated| {
        let builder = nvm_only(4 * MIB).admission(Admission::SimLru).simulated_size(simulated);
        let cache = builder.open_on(&FaultyVolume::new(0)).unwrap();
        fill(&cache, 0..2000);
        fill(&cache, 0..500);
        nvm(&cache).written
    };
    assert!(written(4 * MIB) < 50 && written(16 * MIB) > 490);
}

#[test]
fn lru_eviction_spares_a_segment_with_hits_and_fifo_does_not() {
    for (eviction, survivors) in [(Eviction::Lru, 10), (Eviction::Fifo, 0)] {
        let cache = nvm_only(4 * MIB).eviction(eviction).open_on(&FaultyVolume::new(0)).unwrap();
        for round in 0..20 {
            fill(&cache, round * 100..(round + 1) * 100);
            hits(&cache, 0..10);
        }
        assert_eq!((hits(&cache, 0..10), hits(&cache, 200..300)), (survivors, 0), "{eviction}");
        let stats = nvm(&cache);
        assert_eq!((stats.entries + stats.evicted, stats.entries), (2000, hits(&cache, 0..2000)));
    }
}

#[test]
fn index_and_admission_take_at_most_12_bytes_a_block() {
    let (sim_lru, auto) = (Admission::SimLru, Admission::Auto);
    for (admission, length) in [(sim_lru, 2100), (auto, 1000), (auto, 2100), (auto, 4000)] {
        let builder = nvm_only(64 * MIB).admission(admission);
        let cache = builder.open_on(&FaultyVolume::new(0)).unwrap();
        let value = block(0, length);
        let repeats = if admission == auto { 1 } else { 2 };
        for step in 0..repeats * 64 * MIB / length as u64 {
            cache.insert(immutable(step / repeats), value.clone()).unwrap();
            keep_pace(&cache, step);
        }
        let NvmStats { index_bytes, admission_bytes, entries, .. } = nvm(&cache);
        let each = (index_bytes + admission_bytes) as f64 / entries as f64;
        assert!(each <= 12.0, "{each} bytes for each block of {length} under {admission}");
    }
}

#[test]
fn odd_sizes_in_the_options_work_or_are_a_configuration_error() {
    let sizes = [0, 1, 4095, MIB + 1, 2 * MIB, 3 * MIB + 7, 1 << 50, u64::MAX];
    let options: [fn(CacheBuilder, u64) -> CacheBuilder; 10] = [
        |builder, size| builder.random_share(size as f64),
        |builder, size| builder.overhead_bypass(size as f64),
        |builder, size| builder.promotion_hits(size as u8),
        CacheBuilder::dram,
        |builder, size| builder.nvm(PATH, size),
        CacheBuilder::simulated_size,
        CacheBuilder::write_buffer,
        CacheBuilder::write_budget,
        |builder, size| builder.write_budget(1).write_burst(size),
        |builder, size| builder.write_budget_dwpd(size as f64 - 1.0),
    ];
    for (option, size) in options.iter().flat_map(|option| sizes.map(|size| (option, size))) {
        let volume = FaultyVolume::new(0);
        match option(nvm_only(4 * MIB).admission(Admission::SimLru), size).open_on(&volume) {
            Ok(cache) => {
                for id in (0..200).map(|step| step / 3) {
                    assert_eq!(read_through(&cache, immutable(id), page_block(id)), page_block(id));
                }
                cache.flush().unwrap();
            }
            Err(error) => {
                assert_eq!(error.kind(), crate::ErrorKind::InvalidInput, "{error}");
                assert_eq!(volume.contents(PATH), None, "{error}");
            }
        }
    }
}
