//! `object_store`'s own tests of a store, through the cache.

use nvtier_testbed::minio_without_pool;
use object_store::integration as suite;
use object_store::local::LocalFileSystem;

use super::*;

fn configurations(inner: Arc<dyn ObjectStore>, cache: &Cache) -> [CachedStore; 2] {
    let store = || CachedStore::new(inner.clone(), cache.clone());
    [store(), store().immutable(|_| true).warm_on_put(true)]
}

async fn for_any_store(store: &CachedStore) {
    suite::put_get_delete_list(store).await;
    suite::list_with_offset_exclusivity(store).await;
    suite::get_opts(store).await;
    suite::list_uses_directories_correctly(store).await;
    suite::list_with_delimiter(store).await;
    suite::rename_and_copy(store).await;
    suite::copy_if_not_exists(store).await;
    suite::copy_rename_nonexistent_object(store).await;
    suite::stream_get(store).await;
    suite::multipart_out_of_order(store).await;
    let missing = suite::get_nonexistent_object(store, None).await;
    assert!(matches!(missing, Err(object_store::Error::NotFound { .. })));
    assert!(store.stats().bytes_saved > 0);
}

#[tokio::test]
async fn it_passes_over_memory() {
    for store in configurations(Arc::new(InMemory::new()), &dram()) {
        for_any_store(&store).await;
        suite::put_get_attributes(&store).await;
        suite::put_opts(&store, true).await;
    }
}

#[tokio::test]
async fn it_passes_over_local_files() {
    let (dir, files) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let inner = LocalFileSystem::new_with_prefix(&files).unwrap().with_automatic_cleanup(true);
    for store in configurations(Arc::new(inner), &tiers(&dir, 64 * MIB)) {
        for_any_store(&store).await;
        suite::put_opts(&store, false).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MinIO"]
async fn it_passes_over_minio() {
    let (dir, s3) = (tempfile::tempdir().unwrap(), minio_without_pool("suite"));
    for store in configurations(Arc::new(s3.clone()), &tiers(&dir, 64 * MIB)) {
        for_any_store(&store).await;
        suite::put_get_attributes(&store).await;
        // MinIO itself fails `put_opts`, as it lets an update of a missing object succeed.
        suite::multipart_race_condition(&store, true).await;
        // These also use traits that are not part of `ObjectStore`, and so go round the cache.
        suite::multipart(&store, &s3).await;
        suite::multipart_with_opts(&store, &s3).await;
        suite::multipart_put_part_out_of_order(&store, &s3).await;
        suite::list_paginated(&store, &s3).await;
    }
}
