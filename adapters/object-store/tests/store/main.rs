//! `CachedStore` as its users see it. The ignored tests run under `adapters/with-minio`.
#![allow(clippy::unwrap_used)]

mod freshness;
mod seeded;
mod suite;
mod traffic;

use std::sync::Arc;

use bytes::Bytes;
use nvtier::Cache;
use nvtier_object_store::CachedStore;
use nvtier_testbed::{Metered, Traffic};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{GetResult, ObjectStore, ObjectStoreExt};

const PIECE: u64 = 64 << 10;
const MIB: u64 = 1 << 20;

fn noise(seed: u64, length: u64) -> Bytes {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

fn path() -> Path {
    "folder/object".into()
}

fn dram() -> Cache {
    Cache::builder().open().unwrap()
}

/// Both tiers, small enough to evict.
fn tiers(dir: &tempfile::TempDir, nvm_bytes: u64) -> Cache {
    Cache::builder().dram(MIB / 4).nvm(dir.path().join("cache.nv"), nvm_bytes).open().unwrap()
}

fn memory() -> Metered {
    Metered::new(Arc::new(InMemory::new()))
}

/// Puts `data` at [`path`], and wraps the store.
async fn wrap(inner: Metered, data: &Bytes) -> (Arc<Metered>, CachedStore) {
    let inner = Arc::new(inner);
    inner.put(&path(), data.clone().into()).await.unwrap();
    (inner.clone(), CachedStore::new(inner, dram()))
}

async fn whole(store: &dyn ObjectStore) -> object_store::Result<Bytes> {
    store.get(&path()).await?.bytes().await
}

fn traffic(heads: u64, gets: u64, bytes: u64) -> Traffic {
    Traffic { heads, gets, bytes }
}

fn untag(reply: &mut GetResult) -> object_store::Result<()> {
    reply.meta.e_tag = None;
    Ok(())
}
