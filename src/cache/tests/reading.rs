//! What a read costs and returns.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use super::*;
use crate::Codec;
use crate::device::faulty::{Effect, Fault, Gate, Op};

/// Stores a block of one repeated byte as that byte and the length.
struct RunLength;

impl Codec for RunLength {
    fn decode(&self, encoding: u8, stored: &[u8]) -> Option<Bytes> {
        let (&byte, length) = stored.split_first().filter(|_| encoding == 9)?;
        Some(vec![byte; usize::from_le_bytes(length.try_into().ok()?)].into())
    }

    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        assert_eq!(thread::current().name(), Some("nvtier-writer"));
        let &first = block.first().filter(|&first| block.iter().all(|byte| byte == first))?;
        Some((9, [&[first], &block.len().to_le_bytes()[..]].concat()))
    }
}

#[test]
fn a_dram_hit_shares_the_inserted_bytes() {
    let cache = Cache::builder().open().unwrap();
    let inserted = page_block(1);
    cache.insert(immutable(1), inserted.clone()).unwrap();
    assert_eq!(cache.get(immutable(1)).unwrap().as_ptr(), inserted.as_ptr());
    assert_eq!(cache.get(Key::mutable(1)), None);
    assert_eq!((cache.stats().dram_hits, cache.stats().misses), (1, 1));
}

#[test]
fn dram_keeps_the_recently_used_within_its_size() {
    let cache = Cache::builder().dram(MIB).open().unwrap();
    for id in 0..1000 {
        cache.insert(immutable(id), page_block(id)).unwrap();
        assert_eq!(hits(&cache, 0..1), 1);
        assert!(cache.stats().dram_bytes <= MIB);
    }
    assert_eq!((hits(&cache, 1..700), hits(&cache, 760..1000)), (0, 240));
}

#[test]
fn an_nvm_hit_is_one_read_of_the_fewest_pages_or_of_one_more_where_that_saves_room() {
    let nearly_whole_pages: fn(u64) -> u64 = |id| (id % 3 + 1) * 4096 - 32 - id * 131 % 400;
    for (length, extra_pages) in [(nearly_whole_pages, 0), (|id| id * 131 % 13_000, 1)] {
        let volume = FaultyVolume::new(0).aligned(4096);
        let cache = nvm_only(16 * MIB).open_on(&volume).unwrap();
        let block = |id| block(id, length(id) as usize);
        (0..400).for_each(|id| cache.insert(immutable(id), block(id)).unwrap());
        cache.flush().unwrap();
        for id in 0..400 {
            let before = volume.counts(PATH);
            assert_eq!(cache.get(immutable(id)), Some(block(id)));
            let (after, fewest) = (volume.counts(PATH), (length(id) + 32).div_ceil(4096));
            let pages = (after.bytes_read - before.bytes_read) / 4096;
            assert!(after.reads - before.reads == 1 && pages <= fewest + extra_pages, "{id}");
        }
        assert_eq!(nvm(&cache).bytes_read, volume.counts(PATH).bytes_read);
    }
}

#[test]
fn blocks_are_written_128_kib_or_more_at_a_time_and_small_ones_share_pages() {
    let volume = FaultyVolume::new(0);
    let cache = nvm_only(64 * MIB).open_on(&volume).unwrap();
    for id in 0..20_000 {
        cache.insert(immutable(id), block(id, 992)).unwrap();
        keep_pace(&cache, id);
    }
    cache.flush().unwrap();
    let (counts, entry_bytes) = (volume.counts(PATH), 20_000 * 1024);
    assert_eq!(nvm(&cache).written, 20_000);
    assert!(counts.bytes_written < entry_bytes * 107 / 100, "{counts:?}");
    // A segment ends with a write that may be short, and with its footer, which may share its sync with
    // others. Any other write of metadata has a sync of its own.
    let segments = entry_bytes.div_ceil(1_000_000);
    assert!(
        counts.writes - counts.syncs - 2 * segments <= entry_bytes.div_ceil(128 << 10),
        "{counts:?}"
    );
}

#[test]
fn a_codec_shrinks_blocks_off_the_callers_thread_and_restores_them() {
    let plain = nvm_only(4 * MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let cache = plain.with_codec(Arc::new(RunLength));
    for id in 0..2000 {
        cache.insert(immutable(id), vec![id as u8; 5000]).unwrap();
        if id.is_multiple_of(500) {
            cache.flush().unwrap();
        }
    }
    fill(&cache, 2000..2001);
    assert!(nvm(&cache).bytes_written < MIB);
    assert!((0..2000).all(|id| cache.get(immutable(id)).unwrap() == vec![id as u8; 5000]));
    assert_eq!(plain.get(immutable(0)), None, "only the codec can read its encoding");
    assert_eq!(hits(&plain, 2000..2001), 1);
}

#[test]
fn a_loaders_stored_form_is_what_nvm_keeps() {
    let cache = nvm_only(4 * MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let cache = cache.with_codec(Arc::new(RunLength));
    let loaded = Loaded::new("decoded").stored_as(9, [&b"x"[..], &3usize.to_le_bytes()].concat());
    assert_eq!(cache.get_or_load(immutable(1), || Ok::<_, ()>(loaded)).unwrap(), "decoded");
    assert_eq!(cache.get(immutable(1)).unwrap(), "xxx");
    cache.flush().unwrap();
    assert_eq!(cache.get(immutable(1)).unwrap(), "xxx");
}

#[test]
fn concurrent_misses_share_one_load() {
    let cache = Cache::builder().open().unwrap();
    let (loads, arrived) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let load = || {
        loads.fetch_add(1, Relaxed);
        while arrived.load(Relaxed) < 8 {
            thread::yield_now();
        }
        Ok::<_, ()>(Loaded::new("block"))
    };
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                arrived.fetch_add(1, Relaxed);
                assert_eq!(cache.get_or_load(immutable(1), load).unwrap(), "block");
            });
        }
    });
    assert_eq!((loads.into_inner(), cache.stats().dram_hits), (1, 7));
}

#[test]
fn a_load_that_fails_or_panics_passes_to_the_next_reader() {
    for panics in [false, true] {
        let cache = Cache::builder().open().unwrap();
        let (started, has_started) = mpsc::channel();
        thread::scope(|scope| {
            let first = scope.spawn(|| {
                cache.get_or_load(immutable(1), || {
                    started.send(()).unwrap();
                    thread::sleep(std::time::Duration::from_millis(20));
                    if panics {
                        std::panic::resume_unwind(Box::new(()))
                    } else {
                        Err("flash failed")
                    }
                })
            });
            has_started.recv().unwrap();
            assert_eq!(read_through(&cache, immutable(1), "second".into()), "second");
            assert_eq!(first.join().ok(), (!panics).then_some(Err("flash failed")));
        });
    }
}

#[test]
fn a_batch_takes_each_block_from_its_nearest_tier_and_loads_the_rest_once() {
    let volume = FaultyVolume::new(0);
    fill(&nvm_only(4 * MIB).open_on(&volume).unwrap(), 0..4);
    let cache = nvm_only(4 * MIB).dram(MIB).open_on(&volume).unwrap();
    assert_eq!(hits(&cache, 0..1), 1);

    let ids = [0, 9, 2, 9, 8, 3, 2];
    let mut calls = Vec::new();
    let blocks = cache.get_or_load_many(&ids.map(immutable), |positions| {
        calls.push(positions.to_vec());
        Ok::<_, ()>(positions.iter().map(|&at| Loaded::new(page_block(ids[at]))).collect())
    });
    assert_eq!(blocks.unwrap(), ids.map(page_block));
    assert_eq!(calls, [[1, 4]]);
    let stats = cache.stats();
    assert_eq!((stats.dram_hits, stats.nvm_hits, stats.flash_reads), (3, 3, 2));
    let found = cache.get_many(&[1, 7, 7, 9].map(immutable));
    assert_eq!(found, [Some(page_block(1)), None, None, Some(page_block(9))]);
}

#[test]
fn a_long_batch_with_repeats_gets_each_keys_own_block() {
    let cache = Cache::builder().dram(0).open().unwrap();
    let ids: Vec<u64> = (0..50_000).map(|position| position * position % 1009).collect();
    let keys: Vec<_> = ids.iter().copied().map(immutable).collect();
    let load = |&position: &usize| Loaded::new(block(ids[position], 8));
    let blocks = cache.get_or_load_many(&keys, |at| Ok::<_, ()>(at.iter().map(load).collect()));
    assert!(blocks.unwrap().into_iter().eq(ids.iter().map(|&id| block(id, 8))));
}

#[test]
fn readers_do_not_wait_for_a_stalled_writer() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    let cache = nvm_only(16 * MIB).open_on(&volume).unwrap();
    fill(&cache, 0..10);
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())));
    for id in 10..3000 {
        assert_eq!(read_through(&cache, immutable(id), page_block(id)), page_block(id));
    }
    assert_eq!(hits(&cache, 0..100), 100);
    assert!(nvm(&cache).skipped.buffer_full > 1900);
    gate.open();
}

#[test]
fn one_of_two_users_closes_and_the_other_keeps_hitting_and_admitting() {
    let first = nvm_only(4 * MIB).open_on(&FaultyVolume::new(0)).unwrap();
    let second = first.with_codec(Arc::new(RunLength));
    fill(&first, 0..100);
    drop(first);
    fill(&second, 100..200);
    assert_eq!((hits(&second, 0..200), nvm(&second).entries), (200, 200));
}
