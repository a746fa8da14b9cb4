//! Who shares a load with whom, and who takes over.

use std::future::{pending, ready};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_lite::future::{FutureExt, block_on, poll_once, yield_now, zip};

use super::rig::{Executor, Medium, cut_at};
use crate::cache::tests::{disk_dir, fill, immutable, page_block};
use crate::device::faulty::{Effect, Fault, FaultyVolume, Gate, Op};
use crate::{Cache, EntryOptions, IoMode, Loaded, Store, TypedCache};

fn texts() -> TypedCache<String, String> {
    Cache::builder().open_typed().unwrap()
}

async fn slowly<T>(value: T) -> Result<T, ()> {
    yield_now().await;
    Ok(value)
}

#[test]
fn one_waiter_takes_over_from_a_leader_that_is_dropped_fails_or_panics() {
    for executor in Executor::ALL {
        for end in ["dropped", "fails", "panics"] {
            let cache = texts();
            executor.run_one(async move {
                let leader = cache.get_or_load_async("key", || async {
                    yield_now().await;
                    assert!(end != "panics", "a loader's bug");
                    Err(())
                });
                let leader = cut_at(if end == "dropped" { 1 } else { usize::MAX }, leader);
                let waiter = |text: &str| {
                    let text = text.to_owned();
                    cache.get_or_load_async("key", || slowly(text))
                };
                let waiters = zip(waiter("one"), waiter("two"));
                let (led, (one, two)) = zip(AssertUnwindSafe(leader).catch_unwind(), waiters).await;
                assert_eq!(led.is_err(), end == "panics");
                assert!(one.is_ok() && one == two && one.ok() == cache.get_async("key").await);
                assert_eq!(cache.cache().stats().flash_reads, 2);
            });
        }
    }
}

#[test]
fn a_waiter_takes_over_from_a_leader_that_is_kept_but_no_longer_polled() {
    let cache = texts();
    let mut leader = pin!(cache.get_or_load_async("key", || slowly("leader's".to_owned())));
    assert!(block_on(poll_once(&mut leader)).is_none());
    let waiter = cache.get_or_load_async("key", || slowly("waiter's".to_owned()));
    assert_eq!(block_on(waiter).unwrap(), "waiter's");
    assert_eq!(block_on(leader).unwrap(), "leader's");
    assert_eq!(cache.get("key").unwrap(), "waiter's");
}

#[test]
fn a_waiter_does_not_take_over_from_a_leader_that_is_only_slow() {
    let (cache, (done, is_done)) = (texts(), futures_channel::oneshot::channel());
    let leader = cache.get_or_load_async("key", || async { is_done.await.or(Err(())) });
    let waiter = cache.get_or_load_async("key", || slowly("waiter's".to_owned()));
    // In tasks of their own, so that only a probe has the leader polled.
    let executor = async_executor::LocalExecutor::new();
    let both = zip(executor.spawn(leader), executor.spawn(waiter));
    std::thread::spawn(|| {
        std::thread::sleep(std::time::Duration::from_secs(2));
        done.send("leader's".to_owned())
    });
    let (led, waited) = block_on(executor.run(both));
    assert_eq!([led.unwrap(), waited.unwrap()], ["leader's"; 2]);
}

#[test]
fn a_thread_shares_a_tasks_load_unless_it_is_that_tasks_own() {
    let cache = &Cache::builder().open().unwrap();
    let load = |text: &'static str| move || Ok::<_, ()>(Loaded::new(text));
    let mut task = pin!(cache.get_or_load_async(immutable(1), || slowly(Loaded::new("task's"))));
    assert!(block_on(poll_once(&mut task)).is_none());
    assert_eq!(cache.get_or_load(immutable(1), load("own")).unwrap(), "own");
    std::thread::scope(|scope| {
        let other = scope.spawn(|| cache.get_or_load(immutable(1), load("other's")));
        std::thread::sleep(std::time::Duration::from_millis(50));
        assert_eq!(block_on(task).unwrap(), "task's");
        assert_eq!(other.join().unwrap().unwrap(), "task's");
    });
}

#[test]
fn a_batch_loads_only_what_nobody_has_or_loads_and_takes_over_the_rest_in_one_call() {
    let (cache, none) = (texts(), EntryOptions::default());
    cache.insert("cached".into(), "cached".into()).unwrap();
    cache.insert_with("expired".into(), "old".into(), none.expires_in(Default::default())).unwrap();
    let too_long = "k".repeat(70_000);
    let keys = ["expired", "a", "cached", &too_long, "new", "b", "new"];
    let mut other =
        Box::pin(cache.get_or_load_many_async(&["a", "b"], |_| pending::<Result<_, ()>>()));
    assert!(block_on(poll_once(&mut other)).is_none());

    let mut calls = Vec::new();
    let batch = cache.get_or_load_many_async(&keys, |missed| {
        let entries = missed.iter().map(|&at| (keys[at].to_owned(), none)).collect();
        calls.push(missed);
        ready(Ok::<_, ()>(entries))
    });
    let (found, ()) = block_on(zip(batch, async { drop(other) }));
    assert!(found.unwrap() == keys);
    assert_eq!(calls, [vec![0, 3, 4], vec![1, 5]]);
    let stats = cache.cache().stats();
    assert_eq!((stats.dram_hits, stats.expired, stats.dram_entries), (2, 1, 5));
}

#[test]
fn a_long_batch_is_cut_up_and_keeps_its_positions() {
    let cache: TypedCache<u32, String> = Cache::builder().open_typed().unwrap();
    let keys: Vec<u32> = (0..600).collect();
    let entry = |at: &usize| (at.to_string(), EntryOptions::default());
    let load = |missed: &[usize]| Ok::<_, ()>(missed.iter().map(entry).collect());
    let loaded = cache.get_or_load_many(&Vec::from_iter(&keys), load).unwrap();
    assert_eq!(loaded, Vec::from_iter(keys.iter().map(u32::to_string)));
    assert_eq!(
        cache.get_many(&Vec::from_iter(&keys)),
        Vec::from_iter(loaded.into_iter().map(Some))
    );
}

/// As a buffered stream does while its consumer works.
async fn despite_a_twin_that_is_kept<F: Future>(
    volume: &FaultyVolume,
    read: impl Fn() -> F,
) -> F::Output {
    let (gate, mut twin) = (Gate::default(), pin!(read()));
    volume.inject(Fault::on(Op::Read, Effect::Stall(gate.clone())));
    assert!(poll_once(&mut twin).await.is_none());
    volume.heal();
    gate.open();
    read().await
}

#[test]
fn a_read_does_not_wait_for_one_that_is_no_longer_polled() {
    let volume = FaultyVolume::new(0);
    let cache = Medium::Faulty(volume.clone()).open(0);
    let typed: TypedCache<u8, Bytes> = cache.typed("").unwrap();
    let store = Store::builder().open_on(Arc::new(volume.clone()), "db").unwrap();
    store.put("key", "value").and_then(|()| store.flush()).unwrap();
    typed.insert(1, "value".into()).unwrap();
    fill(&cache, 0..1);
    Executor::Tokio.run_one(async move {
        let found = despite_a_twin_that_is_kept(&volume, || cache.get_async(immutable(0))).await;
        assert_eq!(found, Some(page_block(0)));
        let found = despite_a_twin_that_is_kept(&volume, || typed.get_async(&1)).await;
        assert_eq!(found.unwrap(), "value");
        let found = despite_a_twin_that_is_kept(&volume, || store.get_async("key")).await;
        assert_eq!(found.unwrap().unwrap(), "value");
    });
}

#[test]
fn a_store_reads_its_files_through_the_ring_and_its_futures_can_be_dropped() {
    for executor in Executor::ALL {
        let (dir, medium) = (disk_dir(), Medium::File(disk_dir(), IoMode::Uring));
        let cache = medium.open(0);
        let store = Store::open(&dir, &cache).unwrap();
        (0..200u64).for_each(|id| store.put(id.to_be_bytes(), page_block(id)).unwrap());
        store.flush().unwrap();
        let read = |store: Store, seed| async move {
            let mut rng = fastrand::Rng::with_seed(seed);
            for _ in 0..100 {
                let ids = [(); 3].map(|()| rng.u64(..220));
                let keys = ids.map(u64::to_be_bytes);
                let expected = ids.map(|id| (id < 200).then(|| page_block(id)));
                let one = cut_at(rng.usize(..8), store.get_async(keys[0])).await;
                assert!(one.is_none_or(|found| found.unwrap() == expected[0]));
                let many = cut_at(rng.usize(..16), store.get_many_async(&keys)).await;
                assert!(many.is_none_or(|found| found.unwrap() == expected));
            }
        };
        executor.run((0..8).map(|seed| Box::pin(read(store.clone(), seed)) as _).collect());
        assert!(cache.stats().flash_reads > 0 && cache.stats().nvm_hits > 0);
        medium.assert_route_is_reported(&cache);
    }
}

/// The other futures are shown to be `Send` by being spawned.
#[test]
fn a_task_can_open_fill_clear_and_close_a_cache() {
    let dir = disk_dir();
    let builder = Cache::builder().nvm(dir.path().join("cache.nv"), 4 << 20);
    Executor::Smol.run_one(async move {
        let cache = builder.open_async().await.unwrap().typed::<String, String>("").unwrap();
        let entry = ("value".to_owned(), EntryOptions::default().admit());
        cache.get_or_load_with_async("old", || slowly(entry)).await.unwrap();
        cache.cache().flush_async().await.unwrap();
        cache.cache().clear_async().await.unwrap();
        cache.insert_async("new".into(), "value".into()).await.unwrap();
        cache.close_async().await;
        let cache = builder.open_async().await.unwrap().typed::<String, String>("").unwrap();
        assert_eq!(cache.get_many_async(&["old", "new"]).await, [None, Some("value".into())]);
        cache.close_async().await;
    });
}
