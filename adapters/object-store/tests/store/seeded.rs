//! Random reads of the cache beside the inner store, while a second writer replaces objects.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::join_all;
use nvtier_testbed::minio;
use object_store::{Attribute, Attributes, GetOptions, GetRange, ObjectMeta, Result};

use super::*;

const SMALL_PIECE: u64 = 4096;
const MAX_SIZE: u64 = 12 * SMALL_PIECE;

fn cached(inner: &Arc<dyn ObjectStore>, dir: &tempfile::TempDir) -> CachedStore {
    let store = CachedStore::new(inner.clone(), tiers(dir, 2 * MIB));
    store.named("bucket").piece_size(SMALL_PIECE).unwrap()
}

/// Often at the edge of a piece.
fn offset(random: &mut Rng) -> u64 {
    match random.bool() {
        true => random.u64(..MAX_SIZE),
        false => (random.u64(..12) * SMALL_PIECE + random.u64(..3)).saturating_sub(1),
    }
}

/// One in ten may be empty or backwards.
fn range(random: &mut Rng) -> Range<u64> {
    let (a, b) = (offset(random) / random.u64(1..4), offset(random));
    if random.u8(..10) == 0 { a..b } else { a.min(b)..a.max(b) + 1 }
}

/// `seen` is some version that the path has had.
fn options(random: &mut Rng, seen: Option<&ObjectMeta>) -> GetOptions {
    let range = match random.u8(..5) {
        0 => None,
        1 => Some(GetRange::Offset(offset(random))),
        2 => Some(GetRange::Suffix(offset(random))),
        _ => Some(GetRange::Bounded(range(random))),
    };
    let is_head = range.is_none() && random.bool();
    let options = GetOptions::new().with_range(range).with_head(is_head);
    let Some(ObjectMeta { e_tag, version, last_modified, .. }) = seen.cloned() else {
        return options;
    };
    let time = Some(last_modified + TimeDelta::seconds(random.i64(-2..3)));
    match random.u8(..12) {
        0 => options.with_if_match(e_tag),
        1 => options.with_if_none_match(e_tag),
        2 => options.with_if_modified_since(time),
        3 => options.with_if_unmodified_since(time),
        4 => options.with_version(version),
        _ => options,
    }
}

/// An error's kind, as its text may tell of the request.
fn kind<T>(result: Result<T>) -> Result<T, String> {
    result.map_err(|error| {
        format!("{error:?}").chars().take_while(char::is_ascii_alphabetic).collect()
    })
}

type Reply = (ObjectMeta, Range<u64>, Attributes, Bytes);

async fn get(store: &dyn ObjectStore, path: &Path, options: GetOptions) -> Result<Reply> {
    let is_head = options.head;
    let reply = store.get_opts(path, options).await?;
    let (meta, range, attributes) =
        (reply.meta.clone(), reply.range.clone(), reply.attributes.clone());
    Ok((meta, range, attributes, if is_head { Bytes::new() } else { reply.bytes().await? }))
}

/// With `is_immutable`, the writes go through the cache, as the promise demands.
async fn compare(inner: Arc<dyn ObjectStore>, seed: u64, steps: u64, is_immutable: bool) {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
    let open = || cached(&inner, &dir).immutable(move |_| is_immutable).warm_on_put(seed % 2 == 1);
    let (mut store, mut saved) = (open(), 0);
    let mut seen: [Vec<ObjectMeta>; 4] = Default::default();
    for step in 0..steps {
        let number = random.usize(..seen.len());
        let path = Path::from(format!("compared/{seed}/{number}"));
        let writer: &dyn ObjectStore =
            if is_immutable || random.u8(..4) == 0 { &store } else { &inner };
        match random.u8(..100) {
            0 => {
                saved += store.stats().bytes_saved;
                drop(store);
                store = open();
            }
            1..3 => writer.delete(&path).await.unwrap(),
            3..15 => {
                // Few sizes and contents, so that a path often gets one that it has had.
                let size = [0, 1, SMALL_PIECE, MAX_SIZE - 1, MAX_SIZE, MAX_SIZE][random.usize(..6)];
                let options =
                    Attributes::from_iter([(Attribute::ContentType, format!("a/{step}"))]);
                let data = noise(random.u64(..3), size).into();
                writer.put_opts(&path, data, options.into()).await.unwrap();
                seen[number].push(inner.head(&path).await.unwrap());
            }
            15..30 => {
                let ranges: Vec<_> = (0..random.u8(..4)).map(|_| range(&mut random)).collect();
                // The default `get_ranges` panics on some ranges that run backwards or start past the end.
                let size = seen[number].last().map_or(0, |it| it.size);
                if ranges.len() == 1 || ranges.iter().all(|it| it.start < it.end.min(size)) {
                    let found = kind(store.get_ranges(&path, &ranges).await);
                    let expected = kind(inner.get_ranges(&path, &ranges).await);
                    assert!(found == expected, "seed {seed}, step {step}: {ranges:?}");
                }
            }
            _ => {
                let earlier = random.choice(seen[number].iter().rev().take(2).collect::<Vec<_>>());
                let options = options(&mut random, earlier);
                let found = kind(get(&store, &path, options.clone()).await);
                let expected = kind(get(&inner, &path, options.clone()).await);
                let [a, b] =
                    [&found, &expected].map(|it| it.as_ref().map(|it| (&it.0, &it.1, &it.2)));
                assert!(found == expected, "seed {seed}, step {step}: {options:?}\n{a:?}\n{b:?}");
            }
        }
    }
    assert!(saved + store.stats().bytes_saved > steps * 1000, "the cache was hardly used");
}

/// Every eight bytes of an object are its generation, so a reply shows which versions it has.
async fn race(inner: Arc<dyn ObjectStore>, seed: u64, generations: u64) {
    let (dir, path) = (tempfile::tempdir().unwrap(), Path::from(format!("raced/{seed}")));
    let (store, written, is_done) =
        (cached(&inner, &dir), AtomicU64::new(0), AtomicBool::new(false));
    let data = |generation: u64| generation.to_le_bytes().repeat(MAX_SIZE as usize / 8).into();
    inner.put(&path, data(0)).await.unwrap();
    let write = async {
        let mut random = Rng::with_seed(seed);
        for generation in 1..=generations {
            inner.put(&path, data(generation)).await.unwrap();
            written.store(generation, SeqCst);
            tokio::time::sleep(std::time::Duration::from_millis(random.u64(..4).pow(3))).await;
        }
        is_done.store(true, SeqCst);
    };
    let read = async |reader| {
        let mut random = Rng::with_seed(seed << 8 | reader);
        while !is_done.load(SeqCst) {
            let ranges: Vec<_> = (0..random.u8(1..4))
                .map(|_| random.u64(..MAX_SIZE / 8) * 8)
                .map(|start| start..start + 2 * SMALL_PIECE)
                .collect();
            let oldest = written.load(SeqCst);
            let reply = match &ranges[..] {
                [only] => store.get_range(&path, only.clone()).await.unwrap().into(),
                _ => store.get_ranges(&path, &ranges).await.unwrap().concat(),
            };
            let generation = u64::from_le_bytes(reply[..8].try_into().unwrap());
            assert!(generation >= oldest, "seed {seed}: {generation} was served after {oldest}");
            assert!(reply.chunks(8).all(|it| it == &reply[..8]), "seed {seed}: versions are mixed");
        }
    };
    tokio::join!(write, join_all((0..4).map(read)));
    assert!(store.stats().bytes_saved > 0, "the cache was not used");
}

#[tokio::test]
async fn reads_match_those_of_a_store_in_memory() {
    for seed in 0..4 {
        compare(Arc::new(InMemory::new()), seed, 2000, seed >= 2).await;
    }
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn reads_match_those_of_minio() {
    for (seed, bucket) in [(0, "plain"), (1, "versioned"), (2, "versioned"), (3, "plain")] {
        compare(Arc::new(minio(bucket)), seed, 600, seed >= 2).await;
    }
}

#[tokio::test]
async fn no_read_is_stale_or_mixed_during_writes_in_memory() {
    race(Arc::new(memory().delayed(std::time::Duration::from_millis(1))), 0, 200).await;
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn no_read_is_stale_or_mixed_during_writes_to_minio() {
    race(Arc::new(minio("plain")), 0, 150).await;
}
