//! A store that counts the reads that reach it, and can alter its replies.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

/// The reads that have reached a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Requests for metadata alone.
    pub heads: u64,
    /// Requests for data, whether or not they succeeded.
    pub gets: u64,
    /// The data in the replies.
    pub bytes: u64,
}

type Edit = dyn Fn(&mut GetResult) -> Result<()> + Send + Sync;

/// Wraps a store, and counts its [`Traffic`].
pub struct Metered {
    inner: Arc<dyn ObjectStore>,
    traffic: Mutex<Traffic>,
    delay: Duration,
    edit: Box<Edit>,
}

impl Metered {
    /// Wraps `inner`, and changes nothing.
    pub fn new(inner: Arc<dyn ObjectStore>) -> Self {
        Self { inner, traffic: Mutex::default(), delay: Duration::ZERO, edit: Box::new(|_| Ok(())) }
    }

    /// Holds back each reply to a read for this long.
    pub fn delayed(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Lets `edit` change or fail each reply to a read.
    pub fn edited(
        self,
        edit: impl Fn(&mut GetResult) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { edit: Box::new(edit), ..self }
    }

    /// The traffic since the last call.
    pub fn take(&self) -> Traffic {
        std::mem::take(&mut self.traffic.lock())
    }
}

#[async_trait]
impl ObjectStore for Metered {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let is_head = options.head;
        match is_head {
            true => self.traffic.lock().heads += 1,
            false => self.traffic.lock().gets += 1,
        }
        let mut reply = self.inner.get_opts(path, options).await?;
        if !is_head {
            self.traffic.lock().bytes += reply.range.end - reply.range.start;
        }
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }
        (self.edit)(&mut reply).map(|()| reply)
    }

    async fn put_opts(&self, path: &Path, data: PutPayload, opts: PutOptions) -> Result<PutResult> {
        self.inner.put_opts(path, data, opts).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }
}

impl fmt::Display for Metered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Metered({})", self.inner)
    }
}

impl fmt::Debug for Metered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
