//! Which version, and whose object, a read gives.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use nvtier_testbed::minio;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use object_store::{Error, GetOptions};

use super::*;

fn is_missing<T>(result: object_store::Result<T>) -> bool {
    matches!(result, Err(Error::NotFound { .. }))
}

#[tokio::test]
async fn what_another_writer_does_is_seen_at_once() {
    let (inner, store) = wrap(memory(), &noise(0, 3 * PIECE)).await;
    for (seed, size) in [(1, 3 * PIECE), (2, 9), (3, 0), (4, 2 * PIECE)] {
        whole(&store).await.unwrap();
        inner.put(&path(), noise(seed, size).into()).await.unwrap();
        assert!(whole(&store).await.unwrap() == noise(seed, size));
    }
    inner.delete(&path()).await.unwrap();
    assert!(is_missing(whole(&store).await) && is_missing(store.head(&path()).await));
}

#[tokio::test]
async fn a_version_alone_tells_objects_apart() {
    let inner = memory().edited(|reply| {
        reply.meta.version = reply.meta.e_tag.take();
        Ok(())
    });
    let (inner, store) = wrap(inner, &noise(0, 3 * PIECE)).await;
    for (seed, size) in [(1, 3 * PIECE), (2, 9)] {
        store.get_range(&path(), 0..1).await.unwrap();
        inner.put(&path(), noise(seed, size).into()).await.unwrap();
        assert!(whole(&store).await.unwrap() == noise(seed, size));
    }
    assert!(whole(&store).await.is_ok() && store.stats().bytes_saved >= 9);
}

#[tokio::test]
async fn a_read_does_not_trust_a_fetch_that_began_before_it() {
    let (inner, store) = wrap(memory().delayed(Duration::from_millis(20)), &"old".into()).await;
    store.head(&path()).await.unwrap();
    let mut earlier = whole(&store).boxed();
    assert!((&mut earlier).now_or_never().is_none());
    inner.put(&path(), "new".into()).await.unwrap();
    let (later, earlier) = tokio::join!(whole(&store), earlier);
    assert_eq!((earlier.unwrap(), later.unwrap()), ("old".into(), "new".into()));
}

#[tokio::test]
async fn a_stream_fails_rather_than_go_on_with_another_version() {
    let (inner, store) = wrap(memory(), &noise(1, 9 * MIB)).await;
    let reply = store.get(&path()).await.unwrap();
    inner.put(&path(), noise(2, 9 * MIB).into()).await.unwrap();
    assert!(matches!(reply.bytes().await, Err(Error::Precondition { .. })));
}

#[tokio::test]
async fn an_object_that_keeps_changing_is_read_in_one_request() {
    let replies = AtomicU64::new(0);
    let inner = memory().edited(move |reply| {
        reply.meta.version = Some(replies.fetch_add(1, Relaxed).to_string());
        Ok(())
    });
    let data = noise(1, 2 * MIB);
    let (inner, store) = wrap(inner, &data).await;
    let found = store.get_ranges(&path(), &[2 * MIB - 9..3 * MIB, 5..7]).await.unwrap();
    assert_eq!(found, [data.slice(data.len() - 9..), data.slice(5..7)]);
    assert!(inner.take().bytes >= 2 * MIB - 5);
    assert!(whole(&store).await.unwrap() == data);
}

#[tokio::test]
async fn each_kind_of_write_through_the_cache_invalidates_an_immutable_path() {
    for inner in [memory(), memory().edited(untag)] {
        let (_, store) = wrap(inner, &"first".into()).await;
        let (store, other) = (store.immutable(|_| true), Path::from("other"));
        assert_eq!(whole(&store).await.unwrap(), "first");

        store.put(&path(), "put..".into()).await.unwrap();
        assert_eq!(whole(&store).await.unwrap(), "put..");

        let mut upload = store.put_multipart(&path()).await.unwrap();
        upload.put_part("parts".into()).await.unwrap();
        assert_eq!(whole(&store).await.unwrap(), "put..");
        upload.complete().await.unwrap();
        assert_eq!(whole(&store).await.unwrap(), "parts");

        store.put(&other, "copy.".into()).await.unwrap();
        store.copy(&other, &path()).await.unwrap();
        assert_eq!(whole(&store).await.unwrap(), "copy.");

        store.put(&other, "moved".into()).await.unwrap();
        store.get(&other).await.unwrap();
        store.rename(&other, &path()).await.unwrap();
        assert_eq!(whole(&store).await.unwrap(), "moved");
        assert!(is_missing(store.get(&other).await));

        store.delete(&path()).await.unwrap();
        assert!(is_missing(whole(&store).await));
    }
}

#[tokio::test]
async fn metadata_that_was_on_its_way_during_a_write_is_not_kept() {
    let (_, store) = wrap(memory().delayed(Duration::from_millis(20)), &"old".into()).await;
    let (store, path) = (store.immutable(|_| true), path());
    let mut earlier = store.head(&path).boxed();
    assert!((&mut earlier).now_or_never().is_none());
    store.put(&path, "longer".into()).await.unwrap();
    assert_eq!((earlier.await.unwrap().size, store.head(&path).await.unwrap().size), (3, 6));
}

#[tokio::test]
async fn a_write_that_lands_after_it_was_dropped_is_seen_on_an_immutable_path() {
    let inner = Arc::new(InMemory::new());
    inner.put(&path(), "old".into()).await.unwrap();
    let slow = ThrottleConfig { wait_put_per_call: Duration::from_secs(60), ..Default::default() };
    let store = CachedStore::new(Arc::new(ThrottledStore::new(inner.clone(), slow)), dram());
    let store = store.immutable(|_| true);
    assert!(store.put(&path(), "new".into()).now_or_never().is_none());
    assert_eq!(whole(&store).await.unwrap(), "old");
    inner.put(&path(), "new".into()).await.unwrap();
    assert_eq!(whole(&store).await.unwrap(), "new");
}

#[tokio::test]
async fn a_reply_does_not_hang_on_a_buffered_read_of_a_piece_that_it_shares() {
    let data = noise(1, 9 * MIB);
    let (_, store) = wrap(memory().delayed(Duration::from_millis(20)), &data).await;
    let (store, path, border) = (store.immutable(|_| true), path(), 8 * MIB + 100);
    let first = store.get_opts(&path, GetOptions::new().with_range(Some(0..border))).await.unwrap();
    let mut second = store.get_range(&path, border..9 * MIB).boxed();
    assert!((&mut second).now_or_never().is_none());
    assert!(first.bytes().await.unwrap() == data[..border as usize]);
    assert!(second.await.unwrap() == data[border as usize..]);
}

#[tokio::test]
async fn stores_that_share_a_cache_keep_their_objects_apart() {
    for (names, is_immutable) in
        [([None; 2], true), ([None; 2], false), ([Some("a"), Some("ab")], true)]
    {
        let cache = dram();
        for (name, data) in names.into_iter().zip(["one", "two"]) {
            // Both have the same description, path, ETag and size.
            let (inner, _) = wrap(memory(), &data.into()).await;
            let store = CachedStore::new(inner, cache.clone()).immutable(move |_| is_immutable);
            let store = name.into_iter().fold(store, CachedStore::named);
            assert_eq!(whole(&store).await.unwrap(), data);
        }
    }
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn an_old_version_is_cached_beside_the_newest() {
    let inner = Arc::new(Metered::new(Arc::new(minio("versioned"))));
    let (store, path) = (CachedStore::new(inner.clone(), dram()), path());
    let old = store.put(&path, "old".into()).await.unwrap().version;
    store.put(&path, "newer".into()).await.unwrap();
    for expected in [traffic(2, 2, 8), traffic(2, 0, 0)] {
        let reply = store.get_opts(&path, GetOptions::new().with_version(old.clone())).await;
        assert_eq!(reply.unwrap().bytes().await.unwrap(), "old");
        assert_eq!(whole(&store).await.unwrap(), "newer");
        assert_eq!(inner.take(), expected);
    }
}
