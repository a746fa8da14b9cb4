//! The pluggable index, and the two that are built in.

use std::ops::Bound;

use crossbeam_skiplist::SkipMap;
use dashmap::DashMap;
use smallvec::SmallVec;

/// A map in DRAM from keys to the addresses of their [`Records`](crate::Records).
///
/// It starts empty, and is filled at opening. A record keeps its address when it is updated or moved,
/// so only a new key or a deletion changes the index. Calls come from many threads, but never two
/// changes of one key at once.
///
/// ```
/// use std::{collections::HashMap, sync::RwLock};
///
/// #[derive(Default)]
/// struct Plain(RwLock<HashMap<Vec<u8>, u64>>);
///
/// impl nvtier::Index for Plain {
///     fn get(&self, key: &[u8]) -> Option<u64> {
///         self.0.read().unwrap().get(key).copied()
///     }
///     fn insert(&self, key: &[u8], address: u64) {
///         self.0.write().unwrap().insert(key.to_vec(), address);
///     }
///     fn remove(&self, key: &[u8]) {
///         self.0.write().unwrap().remove(key);
///     }
/// }
///
/// # let dir = tempfile::tempdir()?;
/// let records = nvtier::Records::builder().index(Plain::default()).open(&dir)?;
/// records.put("light", "red")?;
/// assert_eq!(records.get("light")?.unwrap(), "red");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Index: Send + Sync + 'static {
    /// The address that `key` was inserted with.
    fn get(&self, key: &[u8]) -> Option<u64>;

    /// Adds a key that is not there.
    fn insert(&self, key: &[u8], address: u64);

    /// Removes a key that is there.
    fn remove(&self, key: &[u8]);

    /// The first `count` keys that are not below `start`, in the order of their bytes. An index that
    /// keeps no order returns `None`, which is the default.
    fn keys_from(&self, start: &[u8], count: usize) -> Option<Vec<Vec<u8>>> {
        let _ = (start, count);
        None
    }
}

/// Most keys are short, and comparing one that lies in its entry costs no cache miss.
type Key = SmallVec<[u8; 24]>;

/// The default [`Index`]: a sharded hash table, without range scans.
#[derive(Debug, Default)]
pub struct HashIndex(DashMap<Key, u64, ahash::RandomState>);

impl Index for HashIndex {
    #[inline]
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.0.get(key).map(|address| *address)
    }

    fn insert(&self, key: &[u8], address: u64) {
        self.0.insert(Key::from_slice(key), address);
    }

    fn remove(&self, key: &[u8]) {
        self.0.remove(key);
    }
}

/// An [`Index`] with range scans: a lock-free skip list.
#[derive(Debug, Default)]
pub struct OrderedIndex(SkipMap<Key, u64>);

impl Index for OrderedIndex {
    #[inline]
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.0.get(key).map(|entry| *entry.value())
    }

    fn insert(&self, key: &[u8], address: u64) {
        self.0.insert(Key::from_slice(key), address);
    }

    fn remove(&self, key: &[u8]) {
        self.0.remove(key);
    }

    fn keys_from(&self, start: &[u8], count: usize) -> Option<Vec<Vec<u8>>> {
        let entries = self.0.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        Some(entries.take(count).map(|entry| entry.key().to_vec()).collect())
    }
}
