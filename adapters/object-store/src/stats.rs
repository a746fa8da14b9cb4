//! What the cache has saved, and what it has cost.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The counts of a [`CachedStore`](crate::CachedStore) and its clones. Writes and listings are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that read an object or its metadata.
    pub reads: u64,
    /// Calls that those reads made to the inner store, with or without data.
    pub requests: u64,
    /// Reads that were served to their end with no request.
    pub requests_saved: u64,
    /// The data that the inner store was asked for. A miss fetches whole pieces.
    pub bytes_fetched: u64,
    /// The data that reads were given from the cache, or from another read's request.
    pub bytes_saved: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) reads: Counter,
    pub(crate) requests: Counter,
    pub(crate) requests_saved: Counter,
    pub(crate) bytes_fetched: Counter,
    pub(crate) bytes_saved: Counter,
}

impl Counters {
    pub(crate) fn stats(&self) -> Stats {
        Stats {
            reads: self.reads.get(),
            requests: self.requests.get(),
            requests_saved: self.requests_saved.get(),
            bytes_fetched: self.bytes_fetched.get(),
            bytes_saved: self.bytes_saved.get(),
        }
    }
}
