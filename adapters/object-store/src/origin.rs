//! The requests that one read makes to the inner store.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{Error, Extensions, GetOptions, GetResult, ObjectStore, Result};
use parking_lot::Mutex;

use crate::object::Object;
use crate::stats::{Counter, Counters};

pub(crate) struct Origin {
    inner: Arc<dyn ObjectStore>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) path: Path,
    /// As the caller gave them.
    pub(crate) options: GetOptions,
    requests: Counter,
    /// From the last reply to `fetch`.
    confirmed: Mutex<Option<Arc<Object>>>,
    /// From the last reply of any kind.
    extensions: Mutex<Extensions>,
}

impl Origin {
    pub(crate) fn new(
        inner: Arc<dyn ObjectStore>,
        counters: Arc<Counters>,
        path: Path,
        options: GetOptions,
    ) -> Self {
        counters.reads.add(1);
        let (requests, confirmed, extensions) = Default::default();
        Self { inner, counters, path, options, requests, confirmed, extensions }
    }

    pub(crate) fn has_preconditions(&self) -> bool {
        let options = &self.options;
        (options.if_match.is_some() || options.if_none_match.is_some())
            || (options.if_modified_since.is_some() || options.if_unmodified_since.is_some())
    }

    /// Asks for the metadata, and leaves the caller's preconditions and version to the store.
    pub(crate) async fn head(&self) -> Result<Arc<Object>> {
        let options = GetOptions { head: true, range: None, ..self.options.clone() };
        Ok(Arc::new(Object::of(&self.request(options).await?)))
    }

    /// Asks for the metadata in a way that suits any caller.
    pub(crate) async fn head_unconditionally(&self) -> Result<Arc<Object>> {
        Ok(Arc::new(Object::of(&self.request(self.unconditional().with_head(true)).await?)))
    }

    /// Gives bytes of this very object, or an error.
    pub(crate) async fn fetch(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        let options = self.unconditional().with_if_match(object.strong_e_tag());
        let reply = self.get(options.with_range(Some(range.clone()))).await?;
        let found = Object::of(&reply);
        if !object.has_bytes_of(&found) {
            let source = "the object was replaced while it was being read".into();
            return Err(Error::Precondition { path: self.path.to_string(), source });
        }
        let (given, bytes) = (reply.range.clone(), reply.bytes().await?);
        if given != range || bytes.len() as u64 != range.end - range.start {
            return Err(self.wrong_reply(&range));
        }
        *self.confirmed.lock() = Some(Arc::new(found));
        Ok(bytes)
    }

    /// The object as the store described it, if it has answered a [`fetch`](Self::fetch).
    pub(crate) fn confirmed(&self) -> Option<Arc<Object>> {
        self.confirmed.lock().clone()
    }

    pub(crate) fn take_extensions(&self) -> Extensions {
        std::mem::take(&mut self.extensions.lock())
    }

    /// Makes the caller's own request.
    pub(crate) async fn pass_through(&self) -> Result<GetResult> {
        let reply = self.get(self.options.clone()).await?;
        Ok(GetResult { extensions: self.take_extensions(), ..reply })
    }

    pub(crate) async fn pass_ranges_through(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.count_request();
        let replies = self.inner.get_ranges(&self.path, ranges).await?;
        self.counters.bytes_fetched.add(replies.iter().map(|it| it.len() as u64).sum());
        Ok(replies)
    }

    pub(crate) fn has_asked(&self) -> bool {
        self.requests.get() > 0
    }

    /// Notes that the read has been served to its end.
    pub(crate) fn finish(&self) {
        self.counters.requests_saved.add((!self.has_asked()).into());
    }

    pub(crate) async fn get(&self, options: GetOptions) -> Result<GetResult> {
        let has_data = !options.head;
        let reply = self.request(options).await?;
        if has_data {
            self.counters.bytes_fetched.add(reply.range.end.saturating_sub(reply.range.start));
        }
        Ok(reply)
    }

    pub(crate) fn wrong_reply(&self, range: &Range<u64>) -> Error {
        let (inner, path) = (&self.inner, &self.path);
        let source = format!("{inner} did not give the bytes {range:?} of {path} in full").into();
        Error::Generic { store: "nvtier", source }
    }

    async fn request(&self, options: GetOptions) -> Result<GetResult> {
        self.count_request();
        let mut reply = self.inner.get_opts(&self.path, options).await?;
        *self.extensions.lock() = std::mem::take(&mut reply.extensions);
        Ok(reply)
    }

    fn count_request(&self) {
        self.requests.add(1);
        self.counters.requests.add(1);
    }

    fn unconditional(&self) -> GetOptions {
        let GetOptions { version, extensions, .. } = &self.options;
        GetOptions::new().with_version(version.clone()).with_extensions(extensions.clone())
    }
}
