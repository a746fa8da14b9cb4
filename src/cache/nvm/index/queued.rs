//! A block that waits to be written, and can already be hit.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::cache::codec::Payload;
use crate::cache::key::HashedKey;
use crate::cache::policy::MAX_HITS;

/// Charged to each queued block for its bookkeeping.
pub(crate) const QUEUED_OVERHEAD: usize = 192;

pub(crate) struct Queued {
    pub(crate) key: HashedKey,
    pub(crate) payload: Payload,
    /// Its hits, if it comes from an evicted segment, and so was not offered.
    pub(crate) rescued: Option<u8>,
    /// These count as hits on the device do, or a block's fate would depend on the writer's pace.
    hits_while_waiting: AtomicU32,
}

impl Queued {
    pub(crate) fn new(key: HashedKey, payload: Payload, rescued: Option<u8>) -> Self {
        Self { key, payload, rescued, hits_while_waiting: AtomicU32::new(0) }
    }

    /// Call it under the lock of the block's index shard.
    pub(super) fn note_hit(&self) {
        self.hits_while_waiting.store(self.hits_while_waiting().saturating_add(1), Relaxed);
    }

    pub(crate) fn hits_while_waiting(&self) -> u32 {
        self.hits_while_waiting.load(Relaxed)
    }

    /// All its hits, as the index counts them.
    pub(crate) fn hits(&self) -> u8 {
        let earlier = self.rescued.unwrap_or(0);
        self.hits_while_waiting().saturating_add(earlier.into()).min(MAX_HITS.into()) as u8
    }

    /// The room that it takes in the write buffer.
    pub(crate) fn charge(&self) -> usize {
        self.payload.length + QUEUED_OVERHEAD
    }
}
