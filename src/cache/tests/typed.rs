//! Keys and values of the user's own types.

use std::time::{Duration, SystemTime};

use futures_lite::future::{block_on, poll_once};

use super::*;
use crate::device::faulty::{Effect, Fault, Gate, Op};
use crate::{EntryOptions, ErrorKind, Placement, TypedCache, TypedValue};

type Pages = TypedCache<String, Bytes>;

fn pages(builder: &CacheBuilder, volume: &FaultyVolume) -> Pages {
    recovered(builder, volume).typed("pages").unwrap()
}

fn kill(volume: &FaultyVolume, pages: Pages) {
    volume.crash(Crash::Kill);
    drop(pages);
    volume.restart();
}

#[test]
fn a_value_is_shared_in_dram_and_found_on_nvm_after_a_restart() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(4 * MIB).dram(MIB));
    let (cache, value) = (pages(&builder, &volume), page_block(1));
    for key in ["", "kept", "replaced", "removed"] {
        cache.insert(key.into(), value.clone()).unwrap();
    }
    assert_eq!(cache.get("kept").unwrap().as_ptr(), value.as_ptr());
    cache.cache().flush().unwrap();
    cache
        .insert_with("replaced".into(), "new".into(), EntryOptions::default().dram_only())
        .unwrap();
    cache.remove("removed").unwrap();
    kill(&volume, cache);

    let cache = pages(&builder, &volume);
    let found = ["", "kept", "replaced", "removed"].map(|key| cache.get(key));
    assert!(found == [Some(value.clone()), Some(value), None, None]);
    assert_eq!((cache.cache().stats().nvm_hits, cache.cache().stats().misses), (2, 2));
}

#[test]
fn an_immutable_entry_is_written_once_however_often_it_is_inserted() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(16 * MIB));
    let cache = pages(&builder, &volume).immutable();
    let entries = [("small", page_block(1)), ("in parts", Bytes::from(vec![7; 3 * MIB as usize]))];
    let written = [(); 2].map(|()| {
        for (key, value) in entries.clone() {
            cache.insert(key.into(), value).unwrap();
        }
        cache.cache().flush().unwrap();
        cache.cache().stats().nvm.unwrap().written
    });
    assert_eq!(written[0], written[1]);
    kill(&volume, cache);

    let cache = pages(&builder, &volume);
    for (key, value) in entries {
        assert!(cache.get(key).is_none() && cache.clone().immutable().get(key) == Some(value));
    }
}

#[test]
fn a_size_hint_covers_the_value_in_either_tier_and_is_no_read() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(4 * MIB).dram(MIB));
    let assert_hints = |cache: &Pages| {
        assert!((20_000..30_000).contains(&cache.size_hint("large").unwrap()));
        assert_eq!((cache.size_hint("none"), cache.cache().stats().nvm_hits), (None, 0));
    };
    let cache = pages(&builder, &volume);
    cache.insert("large".into(), vec![7; 20_000].into()).unwrap();
    assert_hints(&cache);
    drop(cache);
    assert_hints(&pages(&builder, &volume));
}

#[test]
fn views_and_plain_users_never_meet_each_others_keys() {
    let ids = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = std::sync::Arc::clone(&ids);
    let builder = nvm_only(4 * MIB).observer(move |access| seen.lock().push(access.key.id()));
    let cache = builder.open_on(&FaultyVolume::new(0)).unwrap();
    let [a, ab]: [Pages; 2] = ["a", "ab"].map(|name| cache.typed(name).unwrap());
    a.insert("bc".into(), "first".into()).unwrap();
    let id = ids.lock()[0];
    assert_eq!((ab.get("c"), ab.get("bc"), cache.get(Key::mutable(id))), (None, None, None));
    cache.insert(Key::mutable(id), "plain").unwrap();
    cache.flush().unwrap();
    assert_eq!(
        (a.get("bc").unwrap(), cache.get(Key::mutable(id)).unwrap()),
        ("first".into(), "plain".into())
    );
    assert_eq!(
        cache.typed::<u64, Bytes>(&"n".repeat(256)).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
}

#[test]
fn another_key_with_the_same_hash_is_a_miss() {
    let keys = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let seen = std::sync::Arc::clone(&keys);
    let builder = nvm_only(4 * MIB).observer(move |access| seen.lock().push(access.key));
    let view = pages(&builder, &FaultyVolume::new(0));
    ["one", "two"].into_iter().for_each(|key| view.insert(key.into(), key.into()).unwrap());
    let (cache, [one, two]) = (view.cache(), [0, 1].map(|position| keys.lock()[position]));
    cache.flush().unwrap();
    cache.insert(two, cache.get(one).unwrap()).unwrap();
    assert_eq!((view.get("one").unwrap(), view.get("two")), ("one".into(), None));
}

#[test]
fn a_value_that_does_not_decode_is_a_counted_miss_and_is_loaded_anew() {
    for dram in [0, MIB] {
        let cache = nvm_only(4 * MIB).dram(dram).open_on(&FaultyVolume::new(0)).unwrap();
        cache.typed("view").unwrap().insert(7u64, vec![0xff]).unwrap();
        cache.flush().unwrap();
        let texts: TypedCache<u64, String> = cache.typed("view").unwrap();
        assert_eq!(texts.get_or_load(&7, || Ok::<_, ()>("text".into())).unwrap(), "text");
        cache.flush().unwrap();
        assert_eq!(texts.get(&7).unwrap(), "text");
        let stats = cache.stats();
        assert_eq!(
            (stats.undecodable, stats.flash_reads, stats.dram_hits + stats.nvm_hits),
            (1, 1, 1)
        );
    }
}

#[test]
fn an_expiry_holds_in_both_tiers_and_across_a_restart() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(4 * MIB).dram(MIB));
    let (cache, soon) = (pages(&builder, &volume), SystemTime::now() + Duration::from_millis(300));
    let [past, soon_over, never] = [
        EntryOptions::default().expires_at(SystemTime::UNIX_EPOCH),
        EntryOptions::default().expires_at(soon),
        EntryOptions::default().expires_in(Duration::MAX),
    ];
    for (key, options) in [("past", past), ("soon", soon_over), ("never", never)] {
        cache.insert_with(key.into(), key.into(), options).unwrap();
    }
    assert_eq!((cache.get("past"), cache.cache().stats().expired), (None, 1));
    drop(cache);
    std::thread::sleep(soon.duration_since(SystemTime::now()).unwrap_or_default());
    let cache = pages(&builder, &volume);
    assert_eq!(["soon", "never"].map(|key| cache.get(key)), [None, Some("never".into())]);
    assert_eq!(cache.cache().stats().expired, 1);
}

#[test]
fn hints_hold_under_every_placement() {
    for &placement in Placement::ALL {
        let volume = FaultyVolume::new(0);
        let builder = nvm_only(4 * MIB).dram(MIB).placement(placement);
        let (cache, none) = (pages(&builder, &volume), EntryOptions::default());
        cache.insert_with("nvm".into(), "value".into(), none.nvm_only()).unwrap();
        cache.cache().flush().unwrap();
        assert!(
            (0..9).all(|_| cache.get("nvm").is_some()) && cache.cache().stats().dram_bytes == 0
        );
        cache.insert_with("dram".into(), "value".into(), none.dram_only()).unwrap();
        assert!((0..1000).all(|_| cache.get("dram").is_some()));
        drop(cache);

        let cache = pages(&builder.admission(Admission::Random).random_share(0.0), &volume);
        assert_eq!(["nvm", "dram"].map(|key| cache.get(key).is_some()), [true, false]);
        cache.insert_with("admitted".into(), "value".into(), none.admit()).unwrap();
        cache.insert("refused".into(), "value".into()).unwrap();
        cache.cache().resize_dram(0);
        assert_eq!(["admitted", "refused"].map(|key| cache.get(key).is_some()), [true, false]);
    }
}

#[test]
fn dram_is_charged_by_the_weigher_and_can_be_resized() {
    let cache = Cache::builder().dram(MIB).open().unwrap();
    let view = cache.typed::<u64, String>("").unwrap().with_weigher(|_| 100_000);
    let kept_after_filling = || {
        (0..100).for_each(|key| view.insert(key, String::new()).unwrap());
        (0..100).filter(|key| view.get(key).is_some()).count()
    };
    assert_eq!(kept_after_filling(), 10);
    cache.resize_dram(MIB / 2);
    assert!(cache.stats().dram_bytes <= MIB / 2 && view.get(&99).is_some());
    cache.resize_dram(4 * MIB);
    assert_eq!(kept_after_filling(), 41);
}

#[test]
fn dram_keeps_a_large_value_only_if_its_shards_are_larger() {
    for (shard_bytes, is_kept) in [(0, false), (4 * MIB, true), (u64::MAX, true)] {
        let builder = Cache::builder().dram(16 * MIB).min_dram_shard(shard_bytes);
        let cache: Pages = builder.open_typed().unwrap();
        cache.insert("large".into(), vec![0; 3 << 20].into()).unwrap();
        assert_eq!(cache.get("large").is_some(), is_kept);
    }
}

#[test]
fn a_value_larger_than_dram_and_the_write_buffer_is_whole_or_a_miss() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(32 * MIB).dram(MIB).write_buffer(MIB));
    let mut value = vec![0; 12 << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    let (cache, value) = (pages(&builder, &volume), Bytes::from(value));
    cache.insert("large".into(), value.clone()).unwrap();
    assert!(cache.get("large") == Some(value.clone()));
    drop(cache);

    let cache = pages(&builder, &volume);
    assert!(cache.get("large") == Some(value.clone()));
    let part = Geometry::new(32 * MIB, 512).segment_start(3);
    volume.inject(Fault::on(Op::Read, Effect::Zeros).at(part).nth(0));
    assert_eq!(cache.get("large"), None);
    let loads = [0, 1].map(|_| cache.get_or_load("large", || Ok::<_, ()>(value.clone())));
    assert!(loads == [Ok(value.clone()), Ok(value)] && cache.cache().stats().flash_reads == 1);
}

#[test]
fn a_large_value_is_kept_when_it_is_read_before_recovery_has_found_its_parts() {
    let (volume, builder) = (FaultyVolume::new(0), nvm_only(32 * MIB));
    let value = Bytes::from(vec![7; 12 << 20]);
    pages(&builder, &volume).insert("large".into(), value.clone()).unwrap();

    // The seed decides whether the record is found before the last part.
    let is_read_too_early = |seed| {
        let runtime = Stepped::new(seed);
        let cache = builder.open_with(&volume, &runtime).unwrap();
        let (pages, mut was_incomplete): (Pages, _) = (cache.typed("pages").unwrap(), false);
        while nvm(&cache).recovery_progress < 1.0 {
            let reads = volume.counts(PATH).reads;
            was_incomplete |= pages.get("large").is_none() && volume.counts(PATH).reads > reads;
            runtime.step(1);
        }
        assert!(pages.get("large").as_ref() == Some(&value));
        was_incomplete
    };
    assert!((0..20).any(is_read_too_early));
}

#[test]
fn keys_and_values_past_their_limits_are_refused_and_leave_no_earlier_value() {
    let cache = pages(&nvm_only(4 * MIB).dram(MIB), &FaultyVolume::new(0));
    let (longest, too_long) = ("k".repeat(64 << 10), "k".repeat((64 << 10) + 1));
    cache.insert(longest.clone(), "old".into()).unwrap();
    assert!(
        cache.insert(too_long.clone(), "value".into()).is_err() && cache.get(&too_long).is_none()
    );
    assert_eq!(cache.get_or_load(&too_long, || Ok::<_, ()>("loaded".into())).unwrap(), "loaded");
    assert_eq!(cache.get(&longest).unwrap(), "old");

    let refusal = cache.insert(longest.clone(), vec![0; (256 << 20) + 1].into()).unwrap_err();
    assert!(refusal.to_string().contains("256 MiB at most") && cache.get(&longest).is_none());
    cache.insert("over half of NVM".into(), vec![0; 3 << 20].into()).unwrap();
    assert_eq!((cache.get("over half of NVM"), nvm(cache.cache()).skipped.too_large), (None, 1));
}

#[test]
fn an_entry_that_waits_for_room_is_never_skipped_for_lack_of_it() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    let cache = pages(&nvm_only(32 * MIB).write_buffer(MIB), &volume);
    let (value, options) = (block(1, 200_000), EntryOptions::default().wait_for_room());
    let insert = |key: u32| cache.insert_with_async(key.to_string(), value.clone(), options);
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())));
    let waiting = (0..10).find(|&key| block_on(poll_once(insert(key))).is_none()).unwrap();
    gate.open();
    for key in waiting..50 {
        block_on(insert(key)).unwrap();
        let load = || Ok::<_, ()>((value.clone(), options));
        cache.get_or_load_with(&format!("loaded {key}"), load).unwrap();
    }
    cache.cache().flush().unwrap();
    assert_eq!(nvm(cache.cache()).skipped.total(), 0);
    assert!((0..50).all(|key| cache.get(&key.to_string()) == Some(value.clone())));
}

#[test]
fn an_encoding_that_fails_panics_or_has_another_length_harms_no_other_value() {
    /// The length that it claims, and the one that it has.
    #[derive(Clone)]
    struct Fickle(usize, Option<usize>);

    impl TypedValue for Fickle {
        fn encoded_len(&self) -> Option<usize> {
            Some(self.0)
        }

        fn encode(&self) -> Option<Bytes> {
            assert!(self.1 != Some(0), "an encoder's bug");
            Some(vec![0; self.1?].into())
        }

        fn decode(bytes: Bytes) -> Option<Self> {
            Some(Self(0, Some(bytes.len())))
        }
    }

    let (cache, large) = (recovered(&nvm_only(32 * MIB), &FaultyVolume::new(0)), 3 << 20);
    let view: TypedCache<u8, Fickle> = cache.typed("").unwrap();
    for claimed in [100, large] {
        for actual in [None, Some(0), Some(10), Some(50_000), Some(large + 1)] {
            view.insert(0, Fickle(claimed, actual)).unwrap();
            cache.flush().unwrap();
            let expected = actual.filter(|&it| it > 0 && (it < large || claimed == large));
            assert_eq!(view.get(&0).and_then(|it| it.1), expected, "{claimed}, {actual:?}");
        }
    }
    assert_eq!(nvm(&cache).buffer_bytes, 0);
}

#[test]
fn dram_can_be_resized_under_readers_and_writers() {
    let cache = pages(&nvm_only(4 * MIB).dram(4 * MIB), &FaultyVolume::new(0));
    std::thread::scope(|scope| {
        let user = scope.spawn(|| {
            for version in 0..5000 {
                let key = (version % 500).to_string();
                cache.insert(key.clone(), page_block(version)).unwrap();
                assert!(cache.get(&key).is_none_or(|it| it == page_block(version)));
            }
        });
        for bytes in
            [0, 8 * MIB, 50_000, MIB].into_iter().cycle().take_while(|_| !user.is_finished())
        {
            cache.cache().resize_dram(bytes);
            assert!(cache.cache().stats().dram_bytes <= bytes);
        }
    });
}
