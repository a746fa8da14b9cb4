//! Entries that are not in a block yet.
//!
//! An entry's *weight* is about what it adds to a block before compression. It is only an estimate,
//! since the bytes saved on a shared prefix depend on where the block starts.

use std::ops::Range;

use crate::block::BlockBuilder;
use crate::key::{InternalKey, Kind, TAG_LEN, shared_len};

/// RocksDB's default, which bounds the walk that ends each lookup.
pub(super) const RESTART_INTERVAL: usize = 16;

/// Three lengths of one byte each.
const ENTRY_OVERHEAD: usize = 3;
const RESTART_OVERHEAD: usize = 4;

/// Positions count from the oldest entry that is not consumed.
#[derive(Default)]
pub(super) struct Backlog {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    consumed: usize,
    /// The running total of weights, which `Entry::weight_before` is a sample of.
    pushed_weight: usize,
}

struct Entry {
    start: usize,
    key_len: u32,
    value_len: u32,
    sequence: u64,
    kind: Kind,
    weight_before: usize,
}

impl Backlog {
    pub(super) fn push(&mut self, key: InternalKey<'_>, value: &[u8]) {
        let shared = self.last_key().map_or(0, |last| shared_len(last.user, key.user));
        let key_len = key.user.len() + TAG_LEN;
        self.entries.push(Entry {
            start: self.bytes.len(),
            key_len: key_len as u32,
            value_len: value.len() as u32,
            sequence: key.sequence,
            kind: key.kind,
            weight_before: self.pushed_weight,
        });
        key.put(&mut self.bytes);
        self.bytes.extend_from_slice(value);
        let restart_share = (shared + RESTART_OVERHEAD).div_ceil(RESTART_INTERVAL);
        self.pushed_weight += ENTRY_OVERHEAD + restart_share + key_len - shared + value.len();
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len() - self.consumed
    }

    pub(super) fn key(&self, position: usize) -> InternalKey<'_> {
        let entry = &self.entries[self.consumed + position];
        let user = &self.bytes[entry.start..][..entry.key_len as usize - TAG_LEN];
        InternalKey { user, sequence: entry.sequence, kind: entry.kind }
    }

    pub(super) fn last_key(&self) -> Option<InternalKey<'_>> {
        self.len().checked_sub(1).map(|position| self.key(position))
    }

    pub(super) fn weight(&self) -> usize {
        self.weight_of(self.len())
    }

    /// The weight of the oldest `count` entries.
    pub(super) fn weight_of(&self, count: usize) -> usize {
        let before = |index: usize| {
            self.entries.get(index).map_or(self.pushed_weight, |entry| entry.weight_before)
        };
        before(self.consumed + count) - before(self.consumed)
    }

    /// How many of the oldest entries weigh at most `weight` together.
    pub(super) fn count_within(&self, weight: usize) -> usize {
        if weight >= self.weight() {
            return self.len();
        }
        let waiting = &self.entries[self.consumed..];
        waiting[1..]
            .partition_point(|entry| entry.weight_before - waiting[0].weight_before <= weight)
    }

    /// The entries at `positions` as one block.
    pub(super) fn encode<'b>(
        &self,
        positions: Range<usize>,
        block: &'b mut BlockBuilder,
    ) -> &'b [u8] {
        block.reset();
        for entry in &self.entries[self.consumed..][positions] {
            let (key, rest) = self.bytes[entry.start..].split_at(entry.key_len as usize);
            block.add(key, &rest[..entry.value_len as usize]);
        }
        block.finish()
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.consumed += count;
    }

    /// Frees the room of consumed entries for new ones.
    pub(super) fn compact(&mut self) {
        self.entries.drain(..std::mem::take(&mut self.consumed));
        let freed = self.entries.first().map_or(self.bytes.len(), |entry| entry.start);
        self.bytes.drain(..freed);
        self.entries.iter_mut().for_each(|entry| entry.start -= freed);
    }
}
