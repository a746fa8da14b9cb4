//! The store as it was at one moment.

use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;

use bytes::Bytes;
use futures_lite::future::block_on;

use super::scan::StoreScan;
use super::view::View;
use crate::Result;
use crate::cache::Caller;
use crate::span::Span;

/// A [`Store`](crate::Store) as it was when [`snapshot`](crate::Store::snapshot) was called.
///
/// It is cheap to take and to clone. While it lives, it keeps the memtables and the table files of
/// that moment.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let store = nvtier::Store::builder().open(&dir)?;
/// store.put("light", "red")?;
/// let before = store.snapshot();
/// store.put("light", "green")?;
/// assert_eq!(before.get("light")?.unwrap(), "red");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    view: Arc<View>,
    watermark: usize,
}

impl Snapshot {
    pub(super) fn new(view: Arc<View>) -> Self {
        Self { watermark: view.active.watermark(), view }
    }

    /// As [`Store::get`](crate::Store::get).
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view.get(key.as_ref(), self.watermark)
    }

    /// As [`Store::get_many`](crate::Store::get_many).
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        block_on(self.view.get_many(keys, self.watermark, Caller::Thread))
    }

    /// As [`Store::get_async`](crate::Store::get_async).
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view.get_async(key.as_ref(), self.watermark).await
    }

    /// As [`Store::get_many_async`](crate::Store::get_many_async).
    pub async fn get_many_async(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        self.view.get_many(keys, self.watermark, Caller::Task).await
    }

    /// As [`Store::iter`](crate::Store::iter).
    pub fn iter(&self) -> StoreScan {
        self.scan(Span::default())
    }

    /// As [`Store::range`](crate::Store::range).
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> StoreScan {
        self.scan(Span::of(bounds))
    }

    /// As [`Store::prefix`](crate::Store::prefix).
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> StoreScan {
        self.scan(Span::prefixed(prefix.as_ref()))
    }

    pub(super) fn scan(&self, span: Span) -> StoreScan {
        StoreScan::new(self.view.clone(), self.watermark, span)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
