//! The tables of a store, as sorted runs from the newest to the oldest.
//!
//! A table has one entry for a key, and the tables of a run do not overlap. So the first run that
//! knows a key is right about it, and no entry needs a sequence number.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use nvtier_sst::key::{MAX_SEQUENCE, Order};

use super::manifest::Listing;
use crate::table::{Found, Reach};
use crate::{Result, Table};

/// The levels below level 0. They fill from the last one up.
pub(super) const LEVELS: usize = 6;
pub(super) const LAST: usize = LEVELS - 1;

const MAX_DOUBT: u8 = 16;

/// A table of the store.
pub(super) struct Member {
    pub listing: Listing,
    pub table: Table,
    /// Rises with lookups that find nothing, and falls with the others.
    doubt: AtomicU8,
}

impl Member {
    pub(super) fn new(listing: Listing, table: Table) -> Arc<Self> {
        Arc::new(Self { listing, table, doubt: AtomicU8::new(MAX_DOUBT / 2) })
    }

    #[inline]
    pub(super) fn first(&self) -> &[u8] {
        &self.listing.first
    }

    #[inline]
    pub(super) fn last(&self) -> &[u8] {
        &self.listing.last
    }

    /// Asks the filter only while most lookups find nothing. Otherwise its partitions would cost more
    /// reads, and more of the cache, than they save.
    #[inline]
    pub(super) fn lookup(&self, key: &[u8], reach: Reach) -> Result<Found> {
        let doubt = self.doubt.load(Relaxed);
        let found = if doubt > MAX_DOUBT / 2 {
            self.table.lookup(key, MAX_SEQUENCE, reach)?
        } else {
            self.table.lookup_expected(key, reach)?
        };
        let revised = match found {
            Found::Absent => MAX_DOUBT.min(doubt + 1),
            _ => doubt.saturating_sub(1),
        };
        // A settled value is not written, so threads keep sharing its cache line.
        if revised != doubt {
            self.doubt.store(revised, Relaxed);
        }
        Ok(found)
    }
}

/// Tables in key order that do not overlap.
#[derive(Clone, Default)]
pub(super) struct Run(pub Vec<Arc<Member>>);

impl Deref for Run {
    type Target = [Arc<Member>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Run {
    pub(super) fn bytes(&self) -> u64 {
        self.iter().map(|member| member.listing.bytes).sum()
    }

    /// How many tables lie wholly before `key`.
    #[inline]
    pub(super) fn before(&self, key: &[u8]) -> usize {
        self.partition_point(|member| Order::Bytewise.compare(member.last(), key).is_lt())
    }

    /// The position of the table whose range has `key`.
    #[inline]
    pub(super) fn position(&self, key: &[u8]) -> Option<usize> {
        let position = self.before(key);
        Order::Bytewise.compare(self.get(position)?.first(), key).is_le().then_some(position)
    }

    pub(super) fn overlapping(&self, other: &Member) -> &[Arc<Member>] {
        let rest = &self[self.before(other.first())..];
        &rest[..rest.partition_point(|member| member.first() <= other.last())]
    }
}

#[derive(Clone, Default)]
pub(super) struct Tree {
    /// Level 0: a run for each flush or ingested file, newest first.
    pub fresh: Vec<Run>,
    pub levels: [Run; LEVELS],
}

impl Tree {
    /// Newest first.
    #[inline]
    pub(super) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.fresh.iter().chain(&self.levels).filter(|run| !run.is_empty())
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.runs().flat_map(|run| run.iter())
    }

    pub(super) fn push(&mut self, run: Run) {
        if !run.is_empty() {
            self.fresh.insert(0, run);
        }
    }

    /// Takes `old` out, wherever they are, and puts `new` into a level where they overlap nothing.
    pub(super) fn replace<'a>(
        &mut self,
        old: impl Iterator<Item = &'a Arc<Member>>,
        new: &[Arc<Member>],
        level: usize,
    ) {
        let mut numbers: Vec<_> = old.map(|member| member.listing.number).collect();
        numbers.sort_unstable();
        for run in self.fresh.iter_mut().chain(&mut self.levels) {
            run.0.retain(|member| numbers.binary_search(&member.listing.number).is_err());
        }
        self.fresh.retain(|run| !run.is_empty());
        let level = &mut self.levels[level].0;
        level.extend_from_slice(new);
        level.sort_by(|a, b| a.first().cmp(b.first()));
    }
}
