//! SlateDB on the cache, with its objects in memory.
#![allow(clippy::unwrap_used)]

use std::path::Path;
use std::sync::Arc;

use nvtier_slatedb::SlateCache;
use slatedb::config::{FlushOptions, FlushType};
use slatedb::object_store::memory::InMemory;
use slatedb::{Db, DbCacheManagerOps};

/// Enough for a table to have a filter.
const KEYS: u32 = 1000;

async fn open_cache(dir: &Path, dram_bytes: u64) -> SlateCache {
    let builder = SlateCache::builder().dram(dram_bytes).nvm(dir.join("cache.nv"), 16 << 20);
    SlateCache::open(builder).await.unwrap()
}

async fn open_db(objects: &Arc<InMemory>, cache: &SlateCache, id: u64) -> Db {
    let builder = Db::builder("db", objects.clone());
    builder.with_db_cache(Arc::new(cache.clone()), id).build().await.unwrap()
}

async fn fill(db: &Db, tag: &str) {
    for key in 0..KEYS {
        db.put(key.to_be_bytes(), format!("{tag}{key:0100}")).await.unwrap();
    }
    db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await.unwrap();
}

async fn check(db: &Db, tag: &str) {
    let mut scan = db.scan(..).await.unwrap();
    for key in 0..KEYS {
        let expected = format!("{tag}{key:0100}");
        assert_eq!(db.get(key.to_be_bytes()).await.unwrap().unwrap(), expected);
        assert_eq!(scan.next().await.unwrap().unwrap().value, expected);
    }
}

#[tokio::test]
async fn databases_that_share_it_read_nothing_from_their_tables_after_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let databases = [(1, "a"), (2, "b")].map(|(id, tag)| (Arc::new(InMemory::new()), id, tag));
    for is_first in [true, false] {
        let cache = open_cache(dir.path(), 4 << 20).await;
        for (objects, id, tag) in &databases {
            let db = open_db(objects, &cache, *id).await;
            if is_first {
                fill(&db, tag).await;
            }
            check(&db, tag).await;
            db.close().await.unwrap();
        }
        let stats = cache.cache().stats();
        assert_eq!((stats.flash_reads, stats.misses, stats.undecodable), (0, 0, 0));
        assert_eq!(stats.nvm_hits == 0, is_first);
    }
}

#[tokio::test]
async fn a_filter_that_comes_from_nvm_is_not_written_again() {
    let dir = tempfile::tempdir().unwrap();
    let cache = open_cache(dir.path(), 0).await;
    let db = open_db(&Arc::new(InMemory::new()), &cache, 1).await;
    let written = async || {
        db.flush_cache_to_disk().await.unwrap();
        cache.cache().stats().nvm.unwrap().written
    };
    fill(&db, "").await;
    let before = written().await;
    check(&db, "").await;
    assert!(before > 0 && cache.cache().stats().nvm_hits >= 3 * u64::from(KEYS));
    assert_eq!(written().await, before);
}

#[tokio::test]
async fn dram_keeps_an_entry_as_large_as_the_index_of_a_full_table() {
    let cache = SlateCache::open(SlateCache::builder().dram(128 << 20)).await.unwrap();
    let db = open_db(&Arc::new(InMemory::new()), &cache, 1).await;
    db.put("key", vec![1; 8 << 20]).await.unwrap();
    db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await.unwrap();
    assert_eq!(db.get("key").await.unwrap().unwrap().len(), 8 << 20);
    assert_eq!(cache.cache().stats().flash_reads, 0);
}
