//! The cached metadata: which version of its object each path has.

use std::sync::Arc;
use std::time::Duration;

use nvtier::{Cache, EntryOptions, TypedCache};
use object_store::Result;
use object_store::path::Path;

use crate::object::Object;
use crate::origin::Origin;
use crate::unsettled::Unsettled;

/// How long an object without an ETag or a version is read through before it is looked at again.
const UNTAGGED_HINT_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Catalog {
    /// Begins every key. No store's prefix is the start of another's.
    pub(crate) prefix: Arc<[u8]>,
    /// Of immutable paths, and believed. They are only ever loaded, never inserted: a removal cancels
    /// a load, but an insert could bring back what the store said before a write.
    records: TypedCache<Vec<u8>, Arc<Object>>,
    /// Of other paths, in DRAM alone. A hint is never served until the store has confirmed it.
    hints: TypedCache<Vec<u8>, Arc<Object>>,
    /// Their records are not kept, as the process may not be there to forget them when the write lands.
    pub(crate) unsettled: Arc<Unsettled>,
}

impl Catalog {
    pub(crate) fn new(cache: &Cache, prefix: Arc<[u8]>) -> nvtier::Result<Self> {
        let (records, hints) = (cache.typed("objects.1")?, cache.typed("object-hints")?);
        Ok(Self { prefix, records, hints, unsettled: Arc::default() })
    }

    pub(crate) async fn record(&self, path: &Path) -> Option<Arc<Object>> {
        self.records.get_async(&self.key(path)).await
    }

    pub(crate) async fn load_record(&self, origin: &Origin) -> Result<Arc<Object>> {
        let load = || async {
            let options = match self.unsettled.contains(&origin.path) {
                true => EntryOptions::default().dram_only().expires_in(Duration::ZERO),
                // Without its record, none of an object's pieces can be served without a request.
                false => EntryOptions::default().admit().wait_for_room(),
            };
            Ok((origin.head_unconditionally().await?, options))
        };
        self.records.get_or_load_with_async(&self.key(&origin.path), load).await
    }

    pub(crate) async fn hint(&self, path: &Path) -> Option<Arc<Object>> {
        self.hints.get_async(&self.key(path)).await
    }

    pub(crate) async fn set_hint(&self, path: &Path, object: Arc<Object>) {
        let options = match object.is_tagged() {
            true => EntryOptions::default().dram_only(),
            false => EntryOptions::default().dram_only().expires_in(UNTAGGED_HINT_LIFE),
        };
        // Without a hint, the next read asks the store first.
        drop(self.hints.insert_with_async(self.key(path), object, options).await);
    }

    /// It takes effect in its first poll.
    pub(crate) async fn forget(&self, path: &Path) {
        let key = self.key(path);
        let removals = (self.records.remove_async(&key), self.hints.remove_async(&key));
        if let (Err(error), _) = futures_util::future::join(removals.0, removals.1).await {
            tracing::warn!(%path, %error, "an object's old metadata may return after a restart");
        }
    }

    fn key(&self, path: &Path) -> Vec<u8> {
        [&self.prefix, path.as_ref().as_bytes()].concat()
    }
}
