//! The cache's calls for async tasks. They work on any executor, and never block it on a device.

use bytes::Bytes;

use super::codec::Loaded;
use super::dram::Caller;
use super::front::Cache;
use super::key::Key;
use super::waiting::SLOW_CALLS;
use crate::Result;

impl Cache {
    /// [`Cache::get`] as a future, which may be dropped at any time.
    ///
    /// What needs no I/O is answered in the first poll. A read from NVM goes to io_uring together with
    /// those of other tasks, or else to a bounded pool of threads, which
    /// [`fallbacks`](crate::CacheStats::fallbacks) then names. It shares a loader's work, but never waits
    /// for another task's read, so a future that is kept unpolled does not hold it up.
    pub async fn get_async(&self, key: Key) -> Option<Bytes> {
        self.get_as(key, Caller::Task).await
    }

    /// [`Cache::get_or_load`] as a future, with an async loader.
    ///
    /// Tasks and threads that miss the same key share one load. If its future is dropped, fails or
    /// panics, one of those that wait runs its own loader. A future that is kept but no longer polled
    /// holds them up.
    ///
    /// ```
    /// use nvtier::{Cache, Key, Loaded};
    ///
    /// # futures_lite::future::block_on(async {
    /// let cache = Cache::builder().open_async().await?;
    /// let load = || async { Ok::<_, std::io::Error>(Loaded::new("block")) };
    /// assert_eq!(cache.get_or_load_async(Key::immutable(7), load).await?, "block");
    /// cache.close_async().await;
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    pub async fn get_or_load_async<E, F: Future<Output = Result<Loaded, E>>>(
        &self,
        key: Key,
        load: impl FnOnce() -> F,
    ) -> Result<Bytes, E> {
        self.get_or_load_as(key, Caller::PatientTask, load).await
    }

    /// [`Cache::insert`] as a future. The change takes effect in its first poll. Only once it has
    /// succeeded is the earlier value sure not to return after a crash.
    pub async fn insert_async(&self, key: Key, block: impl Into<Bytes>) -> Result<()> {
        let block = Some(Loaded::new(block));
        let changes = self.tiers.change(&self.hashed(key), block, self.codec.as_ref());
        self.record(changes, Caller::Task).await
    }

    /// [`Cache::remove`] as a future, like [`Cache::insert_async`].
    pub async fn remove_async(&self, key: Key) -> Result<()> {
        self.record(self.tiers.change(&self.hashed(key), None, None), Caller::Task).await
    }

    /// [`Cache::flush`] as a future.
    pub async fn flush_async(&self) -> Result<()> {
        let Some(nvm) = &self.tiers.nvm else { return Ok(()) };
        nvm.flush_async().await
    }

    /// [`Cache::clear`] as a future. If it is dropped, the cache is left as it was, or is cleared in
    /// the background and stays open until then.
    pub async fn clear_async(&self) -> Result<()> {
        let cache = self.clone();
        SLOW_CALLS.run(move || cache.clear()).await
    }

    /// Drops this handle on another thread. Dropping the last one closes the cache, which waits for
    /// the device, so a task should end with this.
    pub async fn close_async(self) {
        SLOW_CALLS.run(move || drop(self)).await;
    }
}
