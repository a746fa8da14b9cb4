//! The record store's calls for async tasks. They work on any executor.

use bytes::Bytes;

use super::format::Change;
use super::handle::Records;
use crate::Result;
use crate::device::Pool;

/// For writes that wait for a sync or for room. Those that sync at one time share that sync.
static WAITING_WRITES: Pool = Pool::new(32);

impl Records {
    /// [`Records::get_many`] as a future, which may be dropped at any time. All its reads are in
    /// flight together, so it takes memory for all its values at once.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let records = nvtier::Records::open(&dir)?;
    /// # futures_lite::future::block_on(async {
    /// records.put_async("light", "red").await?;
    /// assert_eq!(records.get_many_async(&["light", "sound"]).await?, [Some("red".into()), None]);
    /// records.delete_async("light").await
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_many_async(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        self.engine().get_many_async(keys).await
    }

    /// [`Records::put`] as a future. It writes to the log's page cache on the task's own thread, and
    /// leaves any wait for a device to another. If it is dropped, the write may still be made.
    pub async fn put_async(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write_async(Change { key: key.as_ref(), value: Some(value.as_ref()) }).await
    }

    /// [`Records::delete`] as a future, like [`Records::put_async`].
    pub async fn delete_async(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write_async(Change { key: key.as_ref(), value: None }).await
    }

    async fn write_async(&self, change: Change<'_>) -> Result<()> {
        if !self.engine().write_would_wait() {
            return self.engine().write(change);
        }
        let records = self.clone();
        let (key, value) = (change.key.to_vec(), change.value.map(<[u8]>::to_vec));
        let write = move || records.engine().write(Change { key: &key, value: value.as_deref() });
        WAITING_WRITES.run(write).await
    }
}
