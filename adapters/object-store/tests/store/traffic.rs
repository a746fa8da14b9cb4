//! The requests that reads cost.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{FutureExt, TryStreamExt};
use object_store::{Attribute, Attributes, Error, GetOptions, GetResultPayload, PutPayload};

use super::*;

#[tokio::test]
async fn a_miss_fetches_only_the_missing_pieces_and_neighbours_together() {
    let data = noise(1, 7 * PIECE + 5);
    let (inner, store) = wrap(memory(), &data).await;
    store.get_range(&path(), 3 * PIECE + 1..3 * PIECE + 2).await.unwrap();
    assert_eq!(inner.take(), traffic(1, 1, PIECE));
    assert!(whole(&store).await.unwrap() == data);
    assert_eq!(inner.take(), traffic(0, 2, 6 * PIECE + 5));
    assert!(whole(&store).await.unwrap() == data);
    assert_eq!(inner.take(), traffic(1, 0, 0));

    let stats = store.stats();
    assert_eq!((stats.reads, stats.requests, stats.requests_saved), (3, 5, 0));
    assert_eq!((stats.bytes_fetched, stats.bytes_saved), (7 * PIECE + 5, 8 * PIECE + 5));
}

#[tokio::test]
async fn ranges_that_overlap_or_touch_share_a_request() {
    let data = noise(1, 9 * PIECE);
    let (inner, store) = wrap(memory(), &data).await;
    let ranges = [8 * PIECE..8 * PIECE + 1, 10..PIECE + 1, 0..20, 2 * PIECE..2 * PIECE + 9];
    let found = store.get_ranges(&path(), &ranges).await.unwrap();
    assert!(found == ranges.map(|it| data.slice(it.start as usize..it.end as usize)));
    assert_eq!(inner.take(), traffic(1, 2, 4 * PIECE));
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_misses_share_a_request() {
    for (is_immutable, heads) in [(true, 1), (false, 16)] {
        let data = noise(1, 3 * PIECE);
        let (inner, store) = wrap(memory().delayed(Duration::from_millis(20)), &data).await;
        let store = store.immutable(move |_| is_immutable);
        let reads = join_all((0..16).map(|_| whole(&store))).await;
        assert!(reads.into_iter().all(|read| read.unwrap() == data));
        // A read that finds another's hint, and then fetches, needs no HEAD.
        let found = inner.take();
        assert!(found.heads <= heads && (found.gets, found.bytes) == (1, 3 * PIECE), "{found:?}");
    }
}

#[tokio::test]
async fn a_read_that_is_dropped_leaves_its_fetch_to_the_next() {
    let data = noise(1, 2 * PIECE);
    let (_, store) = wrap(memory().delayed(Duration::from_millis(20)), &data).await;
    let store = store.immutable(|_| true);
    store.head(&path()).await.unwrap();
    let (mut first, mut second) = (whole(&store).boxed(), whole(&store).boxed());
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    drop(first);
    assert!(second.await.unwrap() == data);
}

#[tokio::test]
async fn a_large_read_fetches_no_further_than_a_window_ahead() {
    let data = noise(1, 20 * MIB);
    let (inner, store) = wrap(memory(), &data).await;
    let mut chunks = store.get(&path()).await.unwrap().into_stream();
    let (mut position, mut fetched) = (0, 0);
    while let Some(chunk) = chunks.try_next().await.unwrap() {
        fetched += inner.take().bytes;
        assert!(fetched <= position as u64 + 8 * MIB && data[position..].starts_with(&chunk));
        position += chunk.len();
    }
    assert_eq!((position, fetched, store.stats().requests), (data.len(), 20 * MIB, 4));
}

#[tokio::test]
async fn after_a_restart_no_data_is_fetched_and_an_immutable_path_costs_no_request() {
    for (is_immutable, is_tagged, heads) in [(true, true, 0), (true, false, 0), (false, true, 1)] {
        let (dir, data) = (tempfile::tempdir().unwrap(), noise(1, 12 * MIB));
        let inner = Arc::new(if is_tagged { memory() } else { memory().edited(untag) });
        let attributes = [(Attribute::ContentType, "a/b"), (Attribute::Metadata("c".into()), "d")];
        let options = Attributes::from_iter(attributes).into();
        inner.put_opts(&path(), data.clone().into(), options).await.unwrap();
        let expected = inner.get(&path()).await.unwrap();
        let run = async || {
            let store = CachedStore::new(inner.clone(), tiers(&dir, 64 * MIB));
            let store = store.named("bucket").immutable(move |_| is_immutable);
            let reply = store.get(&path()).await.unwrap();
            assert_eq!((&reply.meta, &reply.attributes), (&expected.meta, &expected.attributes));
            assert!(reply.bytes().await.unwrap() == data);
            store.cache().flush_async().await.unwrap();
            (inner.take(), store.stats().requests_saved)
        };
        run().await;
        assert_eq!(run().await, (traffic(heads, 0, 0), 1 - heads));
    }
}

#[tokio::test]
async fn an_immutable_paths_preconditions_need_no_request() {
    let (inner, store) = wrap(memory(), &noise(1, 9)).await;
    let (store, path) = (store.immutable(|_| true), path());
    let e_tag = store.get(&path).await.unwrap().meta.e_tag;
    inner.take();
    store.get_opts(&path, GetOptions::new().with_if_match(e_tag.clone())).await.unwrap();
    let unchanged = store.get_opts(&path, GetOptions::new().with_if_none_match(e_tag)).await;
    assert!(matches!(unchanged, Err(Error::NotModified { .. })));
    assert_eq!(inner.take(), traffic(0, 0, 0));
}

#[tokio::test]
async fn without_a_strong_e_tag_or_a_version_reads_pass_through() {
    for (e_tag, version) in [(None, None), (Some("W/\"1\""), None), (None, Some("null"))] {
        let inner = memory().edited(move |reply| {
            (reply.meta.e_tag, reply.meta.version) =
                (e_tag.map(Into::into), version.map(Into::into));
            Ok(())
        });
        let (inner, store) = wrap(inner, &noise(1, 99)).await;
        for (seed, heads) in [(2, 1), (3, 0)] {
            inner.put(&path(), noise(seed, 99).into()).await.unwrap();
            assert_eq!(store.get_range(&path(), 0..9).await.unwrap(), noise(seed, 99).slice(..9));
            assert_eq!(inner.take(), traffic(heads, 1, 9));
        }
    }
}

#[tokio::test]
async fn a_put_warms_the_cache_only_if_it_is_asked_to() {
    for (warms, expected) in [(true, traffic(1, 0, 0)), (false, traffic(1, 1, 3 * PIECE + 1))] {
        let (inner, store) = wrap(memory(), &Bytes::new()).await;
        let (store, data) = (store.warm_on_put(warms), noise(1, 3 * PIECE + 1));
        let chunks = [data.slice(..7), Bytes::new(), data.slice(7..150_000), data.slice(150_000..)];
        store.put(&path(), PutPayload::from_iter(chunks)).await.unwrap();
        assert!(whole(&store).await.unwrap() == data);
        assert_eq!(inner.take(), expected);
    }
}

#[tokio::test]
async fn a_reply_that_is_cut_short_is_an_error_and_is_not_cached() {
    let inner = memory().edited(|reply| {
        let short = futures_util::stream::iter([Ok(Bytes::from("short"))]);
        reply.payload = GetResultPayload::Stream(Box::pin(short));
        Ok(())
    });
    let (inner, store) = wrap(inner, &noise(1, 99)).await;
    for _ in 0..2 {
        let error = whole(&store).await.unwrap_err().to_string();
        assert!(error.contains("did not give the bytes 0..99 of folder/object"), "{error}");
        assert_eq!(inner.take().gets, 1);
    }
}

#[tokio::test]
async fn the_size_of_a_piece_is_checked_and_keeps_pieces_apart() {
    let (data, cache) = (noise(1, 3 * PIECE), dram());
    let (inner, _) = wrap(memory(), &data).await;
    let store = || CachedStore::new(inner.clone(), cache.clone()).named("bucket");
    for bytes in [4096, 5000, MIB] {
        assert!(whole(&store().piece_size(bytes).unwrap()).await.unwrap() == data);
    }
    for bytes in [0, 4095, MIB + 1] {
        assert!(store().piece_size(bytes).unwrap_err().to_string().contains("4 KiB to 1 MiB"));
    }
}
