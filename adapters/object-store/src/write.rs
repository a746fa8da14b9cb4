//! Forgetting a path's metadata when it is written through the cache.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStore, PutPayload, PutResult, Result, UploadPart};
use parking_lot::Mutex;

use crate::catalog::Catalog;

/// A write that is under way. Its path is forgotten before it, in case the process dies, and again
/// after it, in case a read came between. A write that fails may have happened all the same.
struct Change {
    catalog: Catalog,
    path: Path,
    has_succeeded: bool,
}

impl Change {
    async fn begin(catalog: Catalog, path: Path) -> Self {
        catalog.unsettled.begin(&path);
        let change = Self { catalog, path, has_succeeded: false };
        change.catalog.forget(&change.path).await;
        change
    }
}

impl Drop for Change {
    /// This covers a write whose future is dropped.
    fn drop(&mut self) {
        self.catalog.forget(&self.path).now_or_never();
        self.catalog.unsettled.end(&self.path, self.has_succeeded);
    }
}

/// Runs a `write` that changes `path`.
pub(crate) async fn changing<T>(
    catalog: &Catalog,
    path: &Path,
    write: impl Future<Output = Result<T>>,
) -> Result<T> {
    let mut change = Change::begin(catalog.clone(), path.clone()).await;
    let result = write.await;
    change.has_succeeded = result.is_ok();
    catalog.forget(path).await;
    result
}

pub(crate) fn delete_stream(
    inner: &dyn ObjectStore,
    catalog: &Catalog,
    paths: BoxStream<'static, Result<Path>>,
) -> BoxStream<'static, Result<Path>> {
    // An error does not always name its path, whose change then ends with the stream.
    let state = Arc::new((catalog.clone(), Mutex::new(HashMap::new())));
    let begun = Arc::clone(&state);
    let paths = paths.and_then(move |path| {
        let state = Arc::clone(&begun);
        async move {
            let (catalog, changes) = &*state;
            let change = Change::begin(catalog.clone(), path.clone()).await;
            changes.lock().insert(path.clone(), change);
            Ok(path)
        }
    });
    let deleted = inner.delete_stream(paths.boxed()).and_then(move |path| {
        let state = Arc::clone(&state);
        async move {
            let (catalog, changes) = &*state;
            catalog.forget(&path).await;
            if let Some(mut change) = changes.lock().remove(&path) {
                change.has_succeeded = true;
            }
            Ok(path)
        }
    });
    deleted.boxed()
}

pub(crate) struct Upload {
    pub(crate) inner: Box<dyn MultipartUpload>,
    pub(crate) catalog: Catalog,
    pub(crate) path: Path,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.inner.put_part(data)
    }

    async fn complete(&mut self) -> Result<PutResult> {
        changing(&self.catalog, &self.path, self.inner.complete()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.inner.abort().await
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
