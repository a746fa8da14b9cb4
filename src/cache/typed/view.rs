//! The public face of a typed view.

use std::borrow::Borrow;
use std::fmt;
use std::future::ready;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_lite::future::block_on;

use super::key::TypedKey;
use super::options::EntryOptions;
use super::store::Store;
use super::value::TypedValue;
use crate::cache::dram::Caller;
use crate::cache::front::Cache;
use crate::{Error, Result};

/// A [`Cache`] with keys and values of your own types, for threads and for async tasks.
///
/// DRAM holds values as they are, and NVM holds them encoded, each with its whole key. A value that was
/// replaced or removed never comes back, unless the view is [immutable](TypedCache::immutable). Clones
/// are cheap, and share the same cache.
///
/// A key takes up to 64 KiB, and a value up to 256 MiB. A value that is larger than a
/// [block](crate::NvmStats::max_block_bytes) goes to NVM in parts, if it takes at most half of that
/// tier. The call that brings it then waits for the device, and needs little memory beyond its
/// encoding. A read gives it whole or misses. Use [`Bytes`](crate::Bytes) or an `Arc` for such values,
/// as other types are cloned on the way.
///
/// ```
/// use nvtier::{Bytes, Cache, TypedCache};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.nv");
/// let pages: TypedCache<String, Bytes> = Cache::builder().nvm(&path, 64 << 20).open_typed()?;
/// pages.insert("/index.html".into(), "<p>".into())?;
/// assert_eq!(pages.get("/index.html"), Some("<p>".into()));
///
/// # futures_lite::future::block_on(async {
/// let fetch = || async { Ok::<_, std::io::Error>(Bytes::from("<h1>")) };
/// assert_eq!(pages.get_or_load_async("/about.html", fetch).await?, "<h1>");
/// pages.close_async().await;
/// # Ok::<(), std::io::Error>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct TypedCache<K, V> {
    pub(super) store: Store<V>,
    key: PhantomData<fn(&K)>,
}

impl Cache {
    /// A typed view of this cache. Views share its room, budget and statistics, and those with
    /// different names never see each other's keys, nor those of [`Cache::get`].
    ///
    /// The name is stored with each entry. Keep it across restarts, and take a new one when the
    /// encoding of the keys or the values changes.
    ///
    /// # Errors
    ///
    /// If the name is longer than 255 bytes.
    pub fn typed<K: TypedKey, V: TypedValue>(&self, name: &str) -> Result<TypedCache<K, V>> {
        Ok(TypedCache { store: Store::new(self, name)?, key: PhantomData })
    }
}

impl<K: TypedKey, V: TypedValue> TypedCache<K, V> {
    /// Has DRAM charge each value with the bytes that `weigher` gives, beside its key and the
    /// bookkeeping. By default it is charged with the length of its encoding.
    #[must_use]
    pub fn with_weigher(mut self, weigher: impl Fn(&V) -> usize + Send + Sync + 'static) -> Self {
        self.store.weigher = Some(Arc::new(weigher));
        self
    }

    /// Promises that a key always means the same value, as [`Key::immutable`](crate::Key::immutable)
    /// does. Inserting a key that NVM has then costs no write, and entries outlast any power cut or change
    /// of devices. In return a removed entry may come back after a restart, and NVM's copy of an
    /// entry keeps the expiry that it was written with.
    ///
    /// Its keys are unrelated to those of a mutable view with the same name.
    #[must_use]
    pub fn immutable(mut self) -> Self {
        self.store.is_mutable = false;
        self
    }

    /// The cache underneath, to [flush](Cache::flush), [resize](Cache::resize_dram) or
    /// [watch](Cache::stats) it, or to make other views.
    pub fn cache(&self) -> &Cache {
        &self.store.cache
    }

    /// Returns the value if either tier has it, it has not expired, and it decodes.
    #[inline]
    pub fn get<Q: TypedKey + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let key = key.to_bytes();
        let name = self.store.name(key.as_deref())?;
        let found = self.store.find_in_dram(&name, Caller::Thread);
        found.map_or_else(|lookup| block_on(self.store.get(&name, lookup, Caller::Thread)), Some)
    }

    /// [`TypedCache::get`] as a future, like [`Cache::get_async`].
    pub async fn get_async<Q: TypedKey + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let key = key.to_bytes();
        let name = self.store.name(key.as_deref())?;
        let lookup = match self.store.find_in_dram(&name, Caller::Task) {
            Ok(value) => return Some(value),
            Err(lookup) => lookup,
        };
        self.store.get(&name, lookup, Caller::Task).await
    }

    /// Whether either tier seems to have the key, as [`Cache::may_contain`] says.
    pub fn may_contain<Q: TypedKey + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let key = key.to_bytes();
        self.store
            .name(key.as_deref())
            .is_some_and(|name| self.cache().may_contain(name.hashed.key))
    }

    /// About how many bytes the entry has when encoded, or `None` if neither tier seems to have it.
    /// It does no I/O and does not count as a use, so a caller can budget memory before a read.
    ///
    /// NVM rounds the size up, and does not know that of a value in parts, which counts as small.
    pub fn size_hint<Q: TypedKey + ?Sized>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        let (key, tiers) = (key.to_bytes(), &self.store.cache.tiers);
        let key = self.store.name(key.as_deref())?.hashed;
        tiers.dram.stored_bytes(&key).or_else(|| tiers.nvm.as_ref()?.size_hint(&key))
    }

    /// Returns the value, from `load` if neither tier has it, like [`Cache::get_or_load`]. If the key
    /// or the value is past its limit, the value is returned and not cached.
    pub fn get_or_load<Q: TypedKey + ?Sized, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        self.get_or_load_with(key, || Ok((load()?, EntryOptions::default())))
    }

    /// As [`TypedCache::get_or_load`], with a loader that also gives the entry's options.
    pub fn get_or_load_with<Q: TypedKey + ?Sized, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<(V, EntryOptions), E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        block_on(self.get_or_load_as(key, Caller::Thread, || ready(load())))
    }

    /// [`TypedCache::get_or_load`] as a future, like [`Cache::get_or_load_async`].
    pub async fn get_or_load_async<Q: TypedKey + ?Sized, E, F: Future<Output = Result<V, E>>>(
        &self,
        key: &Q,
        load: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let load = || async { Ok((load().await?, EntryOptions::default())) };
        self.get_or_load_as(key, Caller::PatientTask, load).await
    }

    /// [`TypedCache::get_or_load_with`] as a future, like [`Cache::get_or_load_async`].
    pub async fn get_or_load_with_async<Q: TypedKey + ?Sized, E, F>(
        &self,
        key: &Q,
        load: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        F: Future<Output = Result<(V, EntryOptions), E>>,
    {
        self.get_or_load_as(key, Caller::PatientTask, load).await
    }

    /// Caches the value in place of any other, and offers it to the NVM tier.
    ///
    /// # Errors
    ///
    /// If the key or the value is past its limit or cannot be encoded; any earlier value is removed
    /// all the same. Otherwise as for [`Cache::insert`].
    pub fn insert(&self, key: K, value: V) -> Result<()> {
        self.insert_with(key, value, EntryOptions::default())
    }

    /// As [`TypedCache::insert`], with an expiry or with hints.
    pub fn insert_with(&self, key: K, value: V, options: EntryOptions) -> Result<()> {
        block_on(self.change(&key, Some((value, options)), Caller::Thread))
    }

    /// [`TypedCache::insert`] as a future, like [`Cache::insert_async`]. If the entry has to wait for the
    /// device, the first poll only removes the earlier value.
    pub async fn insert_async(&self, key: K, value: V) -> Result<()> {
        self.insert_with_async(key, value, EntryOptions::default()).await
    }

    /// [`TypedCache::insert_with`] as a future, like [`Cache::insert_async`].
    pub async fn insert_with_async(&self, key: K, value: V, options: EntryOptions) -> Result<()> {
        self.change(&key, Some((value, options)), Caller::Task).await
    }

    /// Removes the key from both tiers.
    ///
    /// # Errors
    ///
    /// As for [`Cache::remove`].
    pub fn remove<Q: TypedKey + ?Sized>(&self, key: &Q) -> Result<()>
    where
        K: Borrow<Q>,
    {
        block_on(self.change(key, None, Caller::Thread))
    }

    /// [`TypedCache::remove`] as a future, like [`Cache::insert_async`].
    pub async fn remove_async<Q: TypedKey + ?Sized>(&self, key: &Q) -> Result<()>
    where
        K: Borrow<Q>,
    {
        self.change(key, None, Caller::Task).await
    }

    /// Drops this handle as [`Cache::close_async`] does.
    pub async fn close_async(self) {
        self.store.cache.close_async().await;
    }

    async fn get_or_load_as<E, F: Future<Output = Result<(V, EntryOptions), E>>>(
        &self,
        key: &(impl TypedKey + ?Sized),
        caller: Caller,
        load: impl FnOnce() -> F,
    ) -> Result<V, E> {
        let key = key.to_bytes();
        let Some(name) = self.store.name(key.as_deref()) else { return Ok(load().await?.0) };
        let lookup = match self.store.find_in_dram(&name, caller) {
            Ok(value) => return Ok(value),
            Err(lookup) => lookup,
        };
        self.store.get_or_load((&name, lookup), caller, load).await
    }

    async fn change(
        &self,
        key: &(impl TypedKey + ?Sized),
        entry: Option<(V, EntryOptions)>,
        caller: Caller,
    ) -> Result<()> {
        let key = key.to_bytes();
        match self.store.name(key.as_deref()) {
            Some(name) => self.store.change(&name, entry, caller).await,
            None if entry.is_none() => Ok(()),
            None => Err(Error::invalid("the key cannot be encoded in 64 KiB")),
        }
    }
}

impl<K, V: Clone> Clone for TypedCache<K, V> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), key: PhantomData }
    }
}

impl<K, V> fmt::Debug for TypedCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedCache").field("cache", &self.store.cache).finish_non_exhaustive()
    }
}
