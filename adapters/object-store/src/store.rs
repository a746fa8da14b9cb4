//! The wrapper and its options.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use nvtier::Cache;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result,
};

use crate::catalog::Catalog;
use crate::object::{Identity, unique_id};
use crate::origin::Origin;
use crate::pieces::Pieces;
use crate::read::Read;
use crate::stats::{Counters, Stats};
use crate::write::{self, Upload, changing};

const PIECE_BYTES: RangeInclusive<u64> = 4 << 10..=1 << 20;

/// An [`ObjectStore`] that serves reads from a [`Cache`], and leaves all else to the store that it wraps.
///
/// Clones are cheap, and share their objects and their [`Stats`].
///
/// ```
/// use std::sync::Arc;
/// use nvtier_object_store::CachedStore;
/// use object_store::{ObjectStoreExt, memory::InMemory, path::Path};
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let cache = nvtier::Cache::builder().open()?;
/// let store = CachedStore::new(Arc::new(InMemory::new()), cache).immutable(|_| true);
/// let path = Path::from("greeting");
/// store.put(&path, "hello, world".into()).await?;
///
/// assert_eq!(store.get_range(&path, 0..5).await?, "hello");
/// assert_eq!(store.get_range(&path, 7..12).await?, "world");
/// assert_eq!((store.stats().requests_saved, store.stats().bytes_saved), (1, 5));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct CachedStore {
    inner: Arc<dyn ObjectStore>,
    catalog: Catalog,
    pieces: Pieces,
    is_immutable: Arc<dyn Fn(&Path) -> bool + Send + Sync>,
    warms_on_put: bool,
    counters: Arc<Counters>,
}

impl CachedStore {
    /// Wraps `inner`. What it caches is its own, and is of no use after a restart unless it is
    /// [named](Self::named).
    pub fn new(inner: Arc<dyn ObjectStore>, cache: Cache) -> Self {
        let prefix = [&[0][..], &unique_id().to_le_bytes()].concat().into();
        let views = Catalog::new(&cache, prefix).and_then(|it| Ok((it, Pieces::new(&cache)?)));
        let (catalog, pieces) = views.expect("the views' names are short");
        let (is_immutable, counters) = (Arc::new(|_: &Path| false), Arc::default());
        Self { inner, catalog, pieces, is_immutable, warms_on_put: false, counters }
    }

    /// Says which store this is, so that it finds its objects again after a restart. Stores with the
    /// same name share them, so the name must tell it from every other that ever uses this cache: its
    /// URL will do, with the endpoint and any prefix. An `ObjectStore` has no way to say that itself.
    ///
    /// An object is cached only if the name, its path and its ETag together take less than 63 KiB.
    #[must_use]
    pub fn named(mut self, name: &str) -> Self {
        let length = (name.len() as u64).to_le_bytes();
        self.catalog.prefix = [&[1][..], &length, name.as_bytes()].concat().into();
        self
    }

    /// Promises that no other writer replaces or deletes the paths for which `is_immutable` is true.
    /// What the cache has of them is then served with no request, and after a restart too if the store
    /// is [named](Self::named). They may still be written through this store.
    #[must_use]
    pub fn immutable(self, is_immutable: impl Fn(&Path) -> bool + Send + Sync + 'static) -> Self {
        Self { is_immutable: Arc::new(is_immutable), ..self }
    }

    /// Has a put also cache its data, without asking the admission rule. It does not apply to multipart
    /// uploads, nor to a store that gives neither an ETag nor a version. It is off by default.
    #[must_use]
    pub fn warm_on_put(self, on: bool) -> Self {
        Self { warms_on_put: on, ..self }
    }

    /// The size of the pieces that are fetched and cached: 64 KiB by default. Pieces of another size are
    /// not found again.
    ///
    /// # Errors
    ///
    /// Unless it is from 4 KiB to 1 MiB.
    pub fn piece_size(mut self, bytes: u64) -> Result<Self> {
        if !PIECE_BYTES.contains(&bytes) {
            let source = format!("a piece takes from 4 KiB to 1 MiB, not {bytes} bytes").into();
            return Err(Error::Generic { store: "nvtier", source });
        }
        self.pieces.piece_bytes = bytes;
        Ok(self)
    }

    /// The requests and bytes that it has saved so far, and those that it has cost.
    pub fn stats(&self) -> Stats {
        self.counters.stats()
    }

    /// The cache underneath, to [flush](Cache::flush_async) or [watch](Cache::stats) it.
    pub fn cache(&self) -> &Cache {
        self.pieces.cache()
    }

    fn read(&self, path: &Path, options: GetOptions) -> Read {
        let (inner, counters) = (Arc::clone(&self.inner), Arc::clone(&self.counters));
        Read {
            origin: Origin::new(inner, counters, path.clone(), options),
            catalog: self.catalog.clone(),
            pieces: self.pieces.clone(),
            is_immutable: (self.is_immutable)(path),
        }
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl ObjectStore for CachedStore {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.read(path, options).get().await
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.read(path, GetOptions::new()).get_ranges(ranges).await
    }

    async fn put_opts(&self, path: &Path, data: PutPayload, opts: PutOptions) -> Result<PutResult> {
        let put = self.inner.put_opts(path, data.clone(), opts);
        let result = changing(&self.catalog, path, put).await?;
        if self.warms_on_put
            && let Some(id) = Identity::tagged(result.e_tag.as_deref(), result.version.as_deref())
        {
            self.pieces.warm(&self.catalog.prefix, path, &id, &data).await;
        }
        Ok(result)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let inner = self.inner.put_multipart_opts(path, options).await?;
        Ok(Box::new(Upload { inner, catalog: self.catalog.clone(), path: path.clone() }))
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        changing(&self.catalog, to, self.inner.copy_opts(from, to, options)).await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let rename = self.inner.rename_opts(from, to, options);
        changing(&self.catalog, from, changing(&self.catalog, to, rename)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        write::delete_stream(&*self.inner, &self.catalog, paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }
}

impl fmt::Display for CachedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CachedStore({})", self.inner)
    }
}

impl fmt::Debug for CachedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedStore").field("inner", &self.inner).finish_non_exhaustive()
    }
}
