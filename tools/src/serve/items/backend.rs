//! Where the items lie: in a cache that evicts, or in a record store that keeps them.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use nvtier::{Cache, EntryOptions, Records, Result, TypedCache, TypedValue};

use crate::serve::item::{Item, NEVER};

/// It changes with the encoding of an item.
const VIEW: &str = "serve/1";

/// A larger value has a mapping of its own, and leaves no hole in the heap.
const MAX_COPIED_BYTES: usize = 128 << 10;

/// The value of a cache entry.
#[derive(Clone, PartialEq)]
pub(in crate::serve) struct Value(pub(super) Bytes);

impl TypedValue for Value {
    const IS_SHARED: bool = true;

    fn encoded_len(&self) -> Option<usize> {
        Some(self.0.len())
    }

    fn encode(&self) -> Option<Bytes> {
        Some(self.0.clone())
    }

    /// What comes from NVM is the end of a buffer that has the key too. That would not fit the holes
    /// that evicted values of the same size leave in the heap, and a copy does.
    fn decode(bytes: Bytes) -> Option<Self> {
        Some(Self(if bytes.len() <= MAX_COPIED_BYTES { bytes.to_vec().into() } else { bytes }))
    }
}

pub(in crate::serve) enum Backend {
    Cache {
        entries: TypedCache<Bytes, Value>,
        dram_bytes: u64,
        /// A larger value goes to NVM in parts.
        max_block_bytes: usize,
    },
    Records(Records),
}

impl Backend {
    pub(in crate::serve) fn of_cache(cache: &Cache, dram_bytes: u64) -> Result<Self> {
        let max_block_bytes =
            cache.stats().nvm.map_or(usize::MAX, |it| it.max_block_bytes as usize);
        Ok(Self::Cache { entries: cache.typed(VIEW)?, dram_bytes, max_block_bytes })
    }

    /// About how much memory a read of `key` takes, where no entry is larger than `max_bytes`.
    pub(super) fn read_bytes(&self, key: &[u8], max_bytes: usize) -> usize {
        match self {
            Self::Cache { entries, max_block_bytes, .. } if *max_block_bytes < max_bytes => {
                entries.size_hint(key).map_or(0, |_| max_bytes)
            }
            Self::Cache { entries, .. } => entries.size_hint(key).unwrap_or(0),
            Self::Records(records) => records.value_len(key).unwrap_or(0),
        }
    }

    /// Dead items too.
    pub(super) async fn read_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>> {
        let bytes = |value: Option<Value>| value.map(|value| value.0);
        match (self, keys) {
            (Self::Cache { entries, .. }, [key]) => Ok(vec![bytes(entries.get_async(*key).await)]),
            (Self::Cache { entries, .. }, _) => {
                Ok(entries.get_many_async(keys).await.into_iter().map(bytes).collect())
            }
            (Self::Records(records), _) => records.get_many_async(keys).await,
        }
    }

    pub(super) async fn put(&self, key: &Bytes, item: &Item) -> Result<()> {
        match self {
            Self::Cache { entries, .. } => {
                // Without the wait, a client that fills the cache quickly would have most of it dropped.
                let options = EntryOptions::default().wait_for_room();
                let options = match item.expires {
                    NEVER => options,
                    date => options.expires_at(UNIX_EPOCH + Duration::from_secs(date.into())),
                };
                entries.insert_with_async(key.clone(), Value(item.encode().into()), options).await
            }
            Self::Records(records) => records.put_async(key, item.encode()).await,
        }
    }

    pub(super) async fn remove(&self, key: &[u8]) -> Result<()> {
        match self {
            Self::Cache { entries, .. } => entries.remove_async(key).await,
            Self::Records(records) => records.delete_async(key).await,
        }
    }

    pub(in crate::serve) fn is_cache(&self) -> bool {
        matches!(self, Self::Cache { .. })
    }

    pub(in crate::serve) fn records(&self) -> Option<&Records> {
        match self {
            Self::Cache { .. } => None,
            Self::Records(records) => Some(records),
        }
    }
}
