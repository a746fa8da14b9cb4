//! Threads and tasks read and change the same keys, typed and plain, against a model of their source.

use std::array;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use bytes::Bytes;
use fastrand::Rng;
use futures_lite::future::{block_on, yield_now, zip};

use super::rig::{Executor, Medium, Task, cut_at};
use crate::cache::tests::{block, mutable};
use crate::device::faulty::Crash;
use crate::{Cache, EntryOptions, Loaded, TypedCache};

/// The even ones are typed, and the odd ones plain.
const KEYS: u64 = 24;
const LARGE_KEY: u64 = 0;
const THREADS: u64 = 2;
const TASKS: u64 = 6;

#[derive(Clone, Copy, Debug)]
enum Call {
    Get,
    GetMany,
    Load,
    LoadMany,
    Insert,
    Remove,
    Flush,
}

use Call::*;
const CALLS: [Call; 7] = [Get, GetMany, Load, LoadMany, Insert, Remove, Flush];

/// The versions of each key.
#[derive(Default)]
struct Source {
    /// What a loader finds.
    newest: [AtomicU64; KEYS as usize],
    /// No read that begins now may give an older one.
    oldest: [AtomicU64; KEYS as usize],
    /// Nor may one after a crash.
    oldest_after_crash: [AtomicU64; KEYS as usize],
    /// Each value that has been made has a share in this while it lives.
    values: Arc<()>,
}

struct Value(Vec<u8>, #[expect(dead_code)] Arc<()>);

impl AsRef<[u8]> for Value {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn contents(id: u64, version: u64) -> Vec<u8> {
    let length = if id == LARGE_KEY { 600_000 } else { (id * 331 + version * 97) % 6000 };
    [&version.to_le_bytes(), &block(id ^ version << 8, length as usize)[..]].concat()
}

impl Source {
    fn read(&self, id: u64) -> Bytes {
        let version = self.newest[id as usize].load(SeqCst);
        Bytes::from_owner(Value(contents(id, version), Arc::clone(&self.values)))
    }

    fn check(&self, id: u64, oldest: &AtomicU64, found: Option<Bytes>) {
        let Some(found) = found else { return };
        let version = u64::from_le_bytes(*found.first_chunk().unwrap());
        assert!(found == contents(id, version), "key {id} is wrong");
        assert!(version <= self.newest[id as usize].load(SeqCst), "key {id} is made up");
        assert!(version >= oldest.load(SeqCst), "key {id} is stale");
    }
}

#[derive(Clone)]
struct User {
    plain: Cache,
    typed: TypedCache<u64, Bytes>,
    source: Arc<Source>,
}

impl User {
    fn new(plain: Cache, source: &Arc<Source>) -> Self {
        Self { typed: plain.typed("view").unwrap(), plain, source: Arc::clone(source) }
    }

    /// Makes the call as a thread, or as a task that gives up at `cut`. Says whether it ran to its end.
    /// Only one user at a time may change a key.
    async fn call(&self, call: Call, id: u64, cut: Option<usize>) -> bool {
        let (source, at) = (&self.source, id as usize);
        let ids = match call {
            GetMany | LoadMany => vec![id, (id + 10) % KEYS, id, (id + 22) % KEYS],
            _ => vec![id],
        };
        let oldest: [_; KEYS as usize] = array::from_fn(|at| source.oldest[at].load(SeqCst).into());
        let is_change = matches!(call, Insert | Remove);
        let version = source.newest[at].fetch_add(is_change.into(), SeqCst) + 1;
        let found = match cut {
            Some(step) => cut_at(step, Box::pin(self.as_task(call, &ids))).await,
            None => Some(self.as_thread(call, &ids)),
        };
        if is_change {
            source.oldest[at].store(version, SeqCst);
        }
        let Some(found) = found else { return false };
        if is_change {
            source.oldest_after_crash[at].store(version, SeqCst);
        }
        ids.iter().zip(found).for_each(|(&id, it)| source.check(id, &oldest[id as usize], it));
        true
    }

    fn as_thread(&self, call: Call, ids: &[u64]) -> Vec<Option<Bytes>> {
        let (Self { plain, typed, source }, id) = (self, ids[0]);
        let (keys, names) = (Vec::from_iter(ids.iter().copied().map(mutable)), Vec::from_iter(ids));
        let read = |at: &usize| source.read(ids[*at]);
        match (call, id % 2) {
            (Get, 0) => vec![typed.get(&id)],
            (Get, _) => vec![plain.get(keys[0])],
            (GetMany, 0) => typed.get_many(&names),
            (GetMany, _) => plain.get_many(&keys),
            (Load, 0) => vec![typed.get_or_load(&id, || ok(read(&0))).ok()],
            (Load, _) => vec![plain.get_or_load(keys[0], || ok(Loaded::new(read(&0)))).ok()],
            (LoadMany, 0) => all(typed.get_or_load_many(&names, |it| entries(it.iter().map(read)))),
            (LoadMany, _) => all(plain.get_or_load_many(&keys, |it| blocks(it.iter().map(read)))),
            (Insert, 0) => nothing(typed.insert(id, read(&0))),
            (Insert, _) => nothing(plain.insert(keys[0], read(&0))),
            (Remove, 0) => nothing(typed.remove(&id)),
            (Remove, _) => nothing(plain.remove(keys[0])),
            (Flush, _) => nothing(plain.flush()),
        }
    }

    async fn as_task(&self, call: Call, ids: &[u64]) -> Vec<Option<Bytes>> {
        let (Self { plain, typed, source }, id) = (self, ids[0]);
        let (keys, names) = (Vec::from_iter(ids.iter().copied().map(mutable)), Vec::from_iter(ids));
        // The source may change before the load ends.
        let read = |positions: Vec<usize>| async move {
            let values = Vec::from_iter(positions.into_iter().map(|at| source.read(ids[at])));
            yield_now().await;
            values
        };
        let value = || async move { ok(read(vec![0]).await.remove(0)) };
        let block = || async move { value().await.map(Loaded::new) };
        let load_entries = |positions| async move { entries(read(positions).await) };
        let load_blocks = |positions| async move { blocks(read(positions).await) };
        let options = EntryOptions::default().wait_for_room();
        match (call, id % 2) {
            (Get, 0) => vec![typed.get_async(&id).await],
            (Get, _) => vec![plain.get_async(keys[0]).await],
            (GetMany, 0) => typed.get_many_async(&names).await,
            (GetMany, _) => plain.get_many_async(&keys).await,
            (Load, 0) => vec![typed.get_or_load_async(&id, value).await.ok()],
            (Load, _) => vec![plain.get_or_load_async(keys[0], block).await.ok()],
            (LoadMany, 0) => all(typed.get_or_load_many_async(&names, load_entries).await),
            (LoadMany, _) => all(plain.get_or_load_many_async(&keys, load_blocks).await),
            (Insert, 0) => nothing(typed.insert_with_async(id, source.read(id), options).await),
            (Insert, _) => nothing(plain.insert_async(keys[0], source.read(id)).await),
            (Remove, 0) => nothing(typed.remove_async(&id).await),
            (Remove, _) => nothing(plain.remove_async(keys[0]).await),
            (Flush, _) => nothing(plain.flush_async().await),
        }
    }

    /// User `number` changes only the keys that are its own.
    async fn work(self, number: u64, seed: u64) {
        let (mut rng, users) = (Rng::with_seed(seed << 8 | number), THREADS + TASKS);
        for _ in 0..200 {
            let call = match CALLS[rng.usize(..CALLS.len())] {
                Flush if rng.u32(..4) > 0 => Get,
                call => call,
            };
            let id = match call {
                Insert | Remove => rng.u64(..KEYS / users) * users + number,
                _ => rng.u64(..KEYS),
            };
            let cut = if rng.bool() { rng.usize(..6) } else { usize::MAX };
            self.call(call, id, (number >= THREADS).then_some(cut)).await;
        }
    }

    /// Ends the process as the medium allows, and checks that nothing is left of it but sound values.
    fn restart(self, medium: &Medium, how: Crash) {
        medium.assert_route_is_reported(&self.plain);
        let source = Arc::clone(&self.source);
        if let Medium::Faulty(volume) = medium {
            volume.crash(how);
        }
        drop(self);
        assert_eq!(Arc::strong_count(&source.values), 1, "a value has leaked");
        let oldest = match medium {
            Medium::Faulty(volume) => (volume.restart(), &source.oldest_after_crash).1,
            Medium::File(..) => &source.oldest,
        };
        let user = Self::new(medium.open(0), &source);
        for id in 0..KEYS {
            source.check(id, &oldest[id as usize], user.as_thread(Get, &[id]).remove(0));
        }
    }
}

fn ok<T>(value: T) -> Result<T, Infallible> {
    Ok(value)
}

fn entries(values: impl IntoIterator<Item = Bytes>) -> Result<Vec<(Bytes, EntryOptions)>, ()> {
    Ok(values.into_iter().map(|value| (value, EntryOptions::default())).collect())
}

fn blocks(values: impl IntoIterator<Item = Bytes>) -> Result<Vec<Loaded>, ()> {
    Ok(values.into_iter().map(Loaded::new).collect())
}

fn all(values: Result<Vec<Bytes>, ()>) -> Vec<Option<Bytes>> {
    assert_eq!(values.as_ref().map(Vec::len), Ok(4));
    values.into_iter().flatten().map(Some).collect()
}

fn nothing(outcome: crate::Result<()>) -> Vec<Option<Bytes>> {
    outcome.map(|()| Vec::new()).unwrap()
}

#[test]
fn each_call_can_be_dropped_at_each_await_point_while_another_task_needs_its_key() {
    for executor in Executor::ALL {
        for medium in Medium::all(0) {
            let user = User::new(medium.open(0), &Arc::default());
            let own = user.clone();
            executor.run_one(async move {
                let mut cuts = 0;
                for call in CALLS {
                    for (id, setting) in
                        [LARGE_KEY, 1, 2].map(|id| [(id, Insert), (id, Remove)]).concat()
                    {
                        for step in 0.. {
                            own.call(setting, id, None).await;
                            own.call(Flush, id, None).await;
                            let other = own.call(Load, id, Some(usize::MAX));
                            let (has_ended, _) = zip(own.call(call, id, Some(step)), other).await;
                            own.call(Get, id, None).await;
                            if has_ended {
                                break;
                            }
                            cuts += 1;
                        }
                    }
                }
                assert!(cuts >= 12, "each loader's own await point gives two");
            });
            user.restart(&medium, Crash::PowerCut);
        }
    }
}

/// `NVTIER_SEEDS` sets how many.
#[test]
fn threads_and_tasks_that_drop_futures_never_hang_leak_or_see_a_wrong_or_stale_value() {
    for seed in 0..std::env::var("NVTIER_SEEDS").map_or(4, |seeds| seeds.parse().unwrap()) {
        for medium in Medium::all(seed) {
            println!("seed {seed}");
            let user =
                User::new(medium.open([0, 32 << 10][seed as usize / 2 % 2]), &Arc::default());
            let work = |number| -> Task { Box::pin(user.clone().work(number, seed)) };
            let threads = (0..THREADS).map(work).map(|work| thread::spawn(|| block_on(work)));
            let threads: Vec<_> = threads.collect();
            Executor::ALL[seed as usize % 2].run((THREADS..THREADS + TASKS).map(work).collect());
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            // No load has been left without a leader.
            (0..KEYS).for_each(|id| assert!(block_on(user.call(Load, id, None))));
            assert!(user.plain.stats().nvm_hits > 0);
            user.restart(
                &medium,
                [Crash::Kill, Crash::PowerCut, Crash::PowerCutLosingAll][seed as usize % 3],
            );
        }
    }
}
