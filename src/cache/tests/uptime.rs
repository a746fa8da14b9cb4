//! What months of use bring: bad pages, panics, odd sizes and awkward callers.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use super::replacing::RescueAnyHit;
use super::*;
use crate::cache::nvm::Timeless;
use crate::device::faulty::{Effect, Fault, Gate, Op};
use crate::{Codec, ErrorKind, Eviction};

/// As [`fill`], for a cache whose flushes may fail.
fn fill_stepped(cache: &Cache, runtime: &Stepped, ids: Range<u64>) {
    for id in ids {
        cache.insert(immutable(id), page_block(id)).unwrap();
        runtime.settle();
    }
}

#[test]
fn a_seal_page_that_fails_every_write_retires_its_segment_alone() {
    // The first write to it is that of a new segment, of a full one, or of a victim.
    for blocks_before in [0, 10, 1000] {
        let (volume, builder) = (FaultyVolume::new(0), nvm_only(4 * MIB));
        let (cache, runtime) = stepped(&builder, &volume);
        fill_stepped(&cache, &runtime, 0..blocks_before);
        cache.flush().unwrap();
        let seal = Geometry::new(4 * MIB, 512).seal_offset(2);
        volume.inject(Fault::on(Op::Write, Effect::Error).at(seal));
        fill_stepped(&cache, &runtime, 1000..4000);
        let stats = nvm(&cache);
        assert_eq!((stats.retired_segments, stats.write_errors, stats.healthy), (1, 1, true));
        assert_eq!((stats.skipped.total(), hits(&cache, 3500..4000)), (0, 500));

        drop(cache);
        let (cache, runtime) = stepped(&builder, &volume);
        runtime.settle();
        assert_eq!((nvm(&cache).retired_segments, hits(&cache, 3500..4000)), (1, 500));
        volume.heal();
        fill_stepped(&cache, &runtime, 4000..5000);
        assert_eq!(nvm(&cache).retired_segments, 0, "a fault that has passed leaves no trace");
    }
}

#[test]
fn a_page_of_blocks_that_fails_every_write_costs_only_the_writes_that_touch_it() {
    let volume = FaultyVolume::new(0);
    let page = Geometry::new(4 * MIB, 512).segment_start(2) + 200_000;
    volume.inject(Fault::on(Op::Write, Effect::Error).at(page));
    let (cache, runtime) = stepped(&nvm_only(4 * MIB), &volume);
    fill_stepped(&cache, &runtime, 0..5000);
    let NvmStats { write_errors, skipped, healthy, .. } = nvm(&cache);
    assert!(healthy && write_errors >= 5 && skipped.device <= 66 * write_errors, "{skipped:?}");
}

#[test]
fn a_device_that_fails_for_a_while_is_written_again() {
    let volume = FaultyVolume::new(0);
    let (cache, runtime) = stepped(&nvm_only(4 * MIB), &volume);
    fill_stepped(&cache, &runtime, 0..2000);
    volume.inject(Fault::on(Op::Write, Effect::NoSpace));
    fill_stepped(&cache, &runtime, 2000..3000);
    assert!(!nvm(&cache).healthy);
    volume.heal();
    for round in 3..6 {
        runtime.pass(Duration::from_secs(30));
        fill_stepped(&cache, &runtime, round * 1000..(round + 1) * 1000);
    }
    let NvmStats { healthy, retired_segments, .. } = nvm(&cache);
    assert_eq!((healthy, retired_segments, hits(&cache, 5400..6000)), (true, 0, 600));
}

#[test]
fn a_codec_that_panics_once_costs_that_block_alone() {
    struct PanicsOnce(AtomicBool);
    impl Codec for PanicsOnce {
        fn decode(&self, _: u8, _: &[u8]) -> Option<Bytes> {
            None
        }
        fn encode(&self, _: &[u8]) -> Option<(u8, Vec<u8>)> {
            assert!(self.0.swap(true, Relaxed), "a codec's bug");
            None
        }
    }
    let cache = nvm_only(4 * MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let cache = cache.with_codec(Arc::new(PanicsOnce(AtomicBool::new(false))));
    fill(&cache, 0..300);
    let stats = nvm(&cache);
    assert_eq!((stats.skipped.codec, stats.written, stats.healthy), (1, 299, true));
    assert_eq!(hits(&cache, 0..300), 299);
}

#[test]
fn a_filter_that_panics_at_an_eviction_costs_that_rescue_alone() {
    struct Panics;
    impl crate::Filter for Panics {
        fn admits(&self, _: &crate::Candidate) -> bool {
            true
        }
        fn rescue_hits(&self) -> Option<u8> {
            panic!("a filter's bug")
        }
    }
    // With threads, which of the three segments is reused would depend on whose write ends first.
    let (cache, runtime) = stepped(&nvm_only(2 * MIB).filter(Panics), &FaultyVolume::new(0));
    fill_stepped(&cache, &runtime, 0..600);
    assert_eq!(hits(&cache, 400..600), 200);
}

#[test]
fn batches_whose_loaders_get_each_others_keys_both_finish() {
    let (cache, both_loading) = (Cache::builder().open().unwrap(), Barrier::new(2));
    let load = |own: u64, other: u64| {
        let blocks = cache.get_or_load_many(&[immutable(own), immutable(own + 10)], |positions| {
            both_loading.wait();
            let seen = cache.get(immutable(other));
            both_loading.wait();
            assert_eq!(seen, None);
            Ok::<_, Infallible>(positions.iter().map(|_| Loaded::new(page_block(own))).collect())
        });
        assert!(blocks.unwrap() == [page_block(own), page_block(own)]);
    };
    thread::scope(|scope| {
        scope.spawn(|| load(1, 2));
        load(2, 1);
    });
}

#[test]
fn a_former_cache_overwritten_from_byte_4096_on_is_refused() {
    for filler in [0, 0x5a] {
        let volume = FaultyVolume::new(0);
        fill(&nvm_only(2 * MIB).open_on(&volume).unwrap(), 0..10);
        let mut contents = volume.contents(PATH).unwrap();
        contents[4096..].fill(filler);
        contents[100_000..100_005].copy_from_slice(b"yours");
        volume.set_contents(PATH, contents.clone());
        assert_eq!(nvm_only(2 * MIB).open_on(&volume).unwrap_err().kind(), ErrorKind::Foreign);
        assert!(volume.contents(PATH) == Some(contents));
        let cache = nvm_only(2 * MIB).force(true).open_on(&volume).unwrap();
        assert_eq!(nvm(&cache).opening, "formatted by force");
    }
}

#[test]
fn blocks_of_just_over_2_kib_leave_under_15_percent_of_padding() {
    let cache = nvm_only(64 * MIB).open_on(&FaultyVolume::new(0)).unwrap();
    for id in 0..40_000 {
        cache.insert(immutable(id), block(id, 2100)).unwrap();
        keep_pace(&cache, id);
    }
    cache.flush().unwrap();
    let held = (0..40_000).filter(|&id| cache.get(immutable(id)) == Some(block(id, 2100))).count();
    assert!(held as u64 * 2100 > 64 * MIB * 85 / 100, "{held}");
}

#[test]
fn a_summary_that_is_unreadable_at_eviction_is_counted_and_its_segment_reused() {
    let volume = FaultyVolume::new(0);
    let (cache, runtime) = stepped(&nvm_only(2 * MIB).eviction(Eviction::Fifo), &volume);
    let summary = Geometry::new(2 * MIB, 512).footer_offset(0, 1);
    volume.inject(Fault::on(Op::Read, Effect::Error).at(summary).nth(0));
    fill_stepped(&cache, &runtime, 0..500);
    cache.flush().unwrap();
    let stats = nvm(&cache);
    assert_eq!((stats.read_errors, stats.retired_segments, stats.evicted), (1, 0, 126));
    assert_eq!((hits(&cache, 0..500), stats.entries, nvm(&cache).read_errors), (374, 374, 1));
}

#[test]
fn rescued_blocks_count_towards_the_write_buffer_and_stay_within_it() {
    let builder =
        nvm_only(130 * MIB).write_buffer(MIB).filter(RescueAnyHit).eviction(Eviction::Fifo);
    let (cache, runtime) = stepped(&builder, &FaultyVolume::new(0));
    let (mut id, mut fullest) = (0, 0);
    while nvm(&cache).rescued == 0 {
        cache.insert(immutable(id), block(id, 60_000)).unwrap();
        assert!(cache.get(immutable(id)).is_some());
        for _ in 0..40 {
            runtime.step(1);
            fullest = fullest.max(nvm(&cache).buffer_bytes);
        }
        id += 1;
    }
    assert!((MIB / 2..=MIB).contains(&fullest), "{fullest}");
}

/// The log's lock is held all along, as by a thread that has lost its core.
#[test]
fn readers_take_no_lock_that_the_log_holds() {
    struct Stalls(Gate);
    impl crate::Filter for Stalls {
        fn admits(&self, _: &crate::Candidate) -> bool {
            true
        }
        fn rescue_hits(&self) -> Option<u8> {
            self.0.pass();
            None
        }
    }
    let gate = Gate::default();
    let builder = nvm_only(2 * MIB).dram(MIB / 4).write_budget(1 << 40).write_burst(1 << 40);
    let cache = builder.filter(Stalls(gate.clone())).open_on(&FaultyVolume::new(0)).unwrap();
    (0..600).for_each(|id| drop(read_through(&cache, immutable(id), page_block(id))));
    gate.wait_until_reached();
    assert_eq!(hits(&cache, 0..600), 600);
    (600..700).for_each(|id| drop(read_through(&cache, immutable(id), page_block(id))));
    assert_eq!((cache.stats().flash_reads, nvm(&cache).offered), (700, 700));
    gate.open();
}

#[test]
fn blocks_are_written_while_a_segment_is_sealed_and_a_fill_takes_few_syncs() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    // A checkpoint, which is due after a second, does wait for the seal.
    let cache = nvm_only(64 * MIB).open_with(&volume, &Timeless).unwrap();
    let summary = Geometry::new(64 * MIB, 512).footer_offset(0, 1);
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())).at(summary));
    for id in 0..2000 {
        cache.insert(immutable(id), page_block(id)).unwrap();
        keep_pace(&cache, id);
    }
    gate.wait_until_reached();
    assert!(nvm(&cache).written > 1500);
    gate.open();

    let volume = FaultyVolume::new(0);
    let (cache, runtime) = stepped(&nvm_only(64 * MIB), &volume);
    fill_stepped(&cache, &runtime, 0..32_000);
    assert!(volume.counts(PATH).syncs < 20, "for 128 segments: {:?}", volume.counts(PATH));
}

#[test]
fn an_evicted_segment_is_discarded_if_that_is_asked_for() {
    for (discard, segments) in [(false, 0), (true, 5)] {
        let volume = FaultyVolume::new(0);
        let (cache, runtime) = stepped(&nvm_only(2 * MIB).discard(discard), &volume);
        fill_stepped(&cache, &runtime, 0..1000);
        cache.flush().unwrap();
        assert_eq!(volume.counts(PATH).bytes_discarded, segments * (MIB / 2 - 4096));
        drop(cache);
        assert_eq!(hits(&recovered(&nvm_only(2 * MIB), &volume), 630..1000), 370);
    }
}
