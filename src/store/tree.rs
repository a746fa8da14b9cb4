//! The tables of a store, as sorted runs from the newest to the oldest.
//!
//! A table has one entry for a key, and the tables of a run do not overlap. So the first run that
//! knows a key is right about it, and reads ignore sequence numbers. Entries have them so that a
//! repair can find this order again.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use nvtier_sst::key::{MAX_SEQUENCE, Order};

use crate::encoding::{Decode, Encode};
use crate::table::Found;
use crate::{Result, Table};

/// The levels below level 0. They fill from the last one up.
pub(super) const LEVELS: usize = 6;
pub(super) const LAST: usize = LEVELS - 1;

const MAX_MISSES: u8 = 16;

/// What the manifest says of a table.
#[derive(Clone, Debug, Encode, Decode)]
pub(super) struct TableMeta {
    pub number: u64,
    pub bytes: u64,
    pub first: Vec<u8>,
    pub last: Vec<u8>,
}

/// A table of the store.
pub(super) struct LiveTable {
    pub meta: TableMeta,
    pub reader: Table,
    /// Rises with lookups that find nothing, and falls with the others.
    misses: AtomicU8,
}

impl LiveTable {
    pub(super) fn new(meta: TableMeta, reader: Table) -> Arc<Self> {
        Arc::new(Self { meta, reader, misses: AtomicU8::new(MAX_MISSES / 2) })
    }

    #[inline]
    pub(super) fn first(&self) -> &[u8] {
        &self.meta.first
    }

    #[inline]
    pub(super) fn last(&self) -> &[u8] {
        &self.meta.last
    }

    #[inline]
    pub(super) fn lookup(&self, key: &[u8]) -> Result<Found> {
        self.reader.lookup(key, MAX_SEQUENCE, self.needs_filter()).inspect(|it| self.note(it))
    }

    pub(super) async fn lookup_async(&self, key: &[u8]) -> Result<Found> {
        self.reader.lookup_async(key, self.needs_filter()).await.inspect(|it| self.note(it))
    }

    /// Only while most lookups find nothing. Otherwise the filter's partitions would cost more reads,
    /// and more of the cache, than they save.
    #[inline]
    fn needs_filter(&self) -> bool {
        self.misses.load(Relaxed) > MAX_MISSES / 2
    }

    #[inline]
    fn note(&self, found: &Found) {
        let misses = self.misses.load(Relaxed);
        let revised = match found {
            Found::Absent => MAX_MISSES.min(misses + 1),
            _ => misses.saturating_sub(1),
        };
        // A settled value is not written, so threads keep sharing its cache line.
        if revised != misses {
            self.misses.store(revised, Relaxed);
        }
    }
}

/// Tables in key order that do not overlap.
#[derive(Clone, Default)]
pub(super) struct Run(pub Vec<Arc<LiveTable>>);

impl Deref for Run {
    type Target = [Arc<LiveTable>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Run {
    pub(super) fn bytes(&self) -> u64 {
        self.iter().map(|table| table.meta.bytes).sum()
    }

    /// How many tables lie wholly before `key`.
    #[inline]
    pub(super) fn before(&self, key: &[u8]) -> usize {
        self.partition_point(|table| Order::Bytewise.compare(table.last(), key).is_lt())
    }

    /// The position of the table whose range has `key`.
    #[inline]
    pub(super) fn position(&self, key: &[u8]) -> Option<usize> {
        let position = self.before(key);
        Order::Bytewise.compare(self.get(position)?.first(), key).is_le().then_some(position)
    }

    pub(super) fn overlapping(&self, other: &LiveTable) -> &[Arc<LiveTable>] {
        let rest = &self[self.before(other.first())..];
        &rest[..rest.partition_point(|table| table.first() <= other.last())]
    }
}

#[derive(Clone, Default)]
pub(super) struct Tree {
    /// Level 0: a run for each flush or ingestion, newest first.
    pub level0: Vec<Run>,
    pub levels: [Run; LEVELS],
}

impl Tree {
    /// Newest first.
    #[inline]
    pub(super) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.level0.iter().chain(&self.levels).filter(|run| !run.is_empty())
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &Arc<LiveTable>> {
        self.runs().flat_map(|run| run.iter())
    }

    pub(super) fn push(&mut self, run: Run) {
        if !run.is_empty() {
            self.level0.insert(0, run);
        }
    }

    /// Takes `old` out, wherever they are, and puts `new` into a level where they overlap nothing.
    pub(super) fn replace<'a>(
        &mut self,
        old: impl Iterator<Item = &'a Arc<LiveTable>>,
        new: &[Arc<LiveTable>],
        level: usize,
    ) {
        let mut numbers: Vec<_> = old.map(|table| table.meta.number).collect();
        numbers.sort_unstable();
        for run in self.level0.iter_mut().chain(&mut self.levels) {
            run.0.retain(|table| numbers.binary_search(&table.meta.number).is_err());
        }
        self.level0.retain(|run| !run.is_empty());
        let level = &mut self.levels[level].0;
        level.extend_from_slice(new);
        level.sort_by(|a, b| a.first().cmp(b.first()));
    }
}
