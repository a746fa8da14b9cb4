//! The live pairs of a table, in either direction.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, RangeBounds};

use bytes::{Bytes, BytesMut};
use nvtier_sst::coding::Handle;
use nvtier_sst::key::{InternalKey, MAX_SEQUENCE, Order};

use super::{Move, Reads, Table, TableCursor};
use crate::Result;

/// The keys that a scan hands out share allocations of this size.
const ARENA: usize = 2048;

/// An iterator over the live pairs of a [`Table`], from [`Table::iter`] or [`Table::range`].
///
/// It keeps the table open, and ends after its first error. Keys and values share memory with their
/// neighbours, so copy the ones that you keep for long.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct TableScan {
    table: Table,
    /// Each end's limit closes in as that end passes keys, which is also how the two ends meet.
    low: Limit,
    high: Limit,
    /// On the newest version of the last key passed.
    front: Option<TableCursor>,
    /// On the oldest version of the next key to pass.
    back: Option<TableCursor>,
    arena: BytesMut,
    finished: bool,
}

impl Table {
    /// All the live pairs, in the table's order.
    pub fn iter(&self) -> TableScan {
        TableScan::new(self.clone(), Bound::Unbounded, Bound::Unbounded)
    }

    /// The live pairs within `bounds`, which are in the table's order: under a reversed comparator
    /// the start is the greater key. A range that ends before it starts is empty.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> TableScan {
        TableScan::new(
            self.clone(),
            bounds.start_bound().map(K::as_ref),
            bounds.end_bound().map(K::as_ref),
        )
    }
}

impl IntoIterator for &Table {
    type Item = Result<(Bytes, Bytes)>;
    type IntoIter = TableScan;

    fn into_iter(self) -> TableScan {
        self.iter()
    }
}

/// A bound whose key is overwritten in place.
struct Limit {
    key: Vec<u8>,
    kind: Bound<()>,
}

impl Limit {
    fn new(bound: Bound<&[u8]>) -> Self {
        let mut key = Vec::new();
        let kind = bound.map(|bound| key.extend_from_slice(bound));
        Self { key, kind }
    }

    #[inline]
    fn exclude(&mut self, key: &[u8]) {
        self.key.clear();
        self.key.extend_from_slice(key);
        self.kind = Bound::Excluded(());
    }

    #[inline]
    fn is_at_or_below(&self, order: Order, key: &[u8]) -> bool {
        self.admits(order, &self.key, key)
    }

    #[inline]
    fn is_at_or_above(&self, order: Order, key: &[u8]) -> bool {
        self.admits(order, key, &self.key)
    }

    #[inline]
    fn admits(&self, order: Order, lower: &[u8], higher: &[u8]) -> bool {
        match self.kind {
            Bound::Unbounded => true,
            Bound::Included(()) => order.compare(lower, higher).is_le(),
            Bound::Excluded(()) => order.compare(lower, higher).is_lt(),
        }
    }

    #[inline]
    fn key_if(&self, kind: Bound<()>) -> Option<&[u8]> {
        (self.kind == kind).then_some(&self.key)
    }

    fn seek(&self) -> Option<Move<'_>> {
        (self.kind != Bound::Unbounded)
            .then(|| Move::Seek(InternalKey::seek(&self.key, MAX_SEQUENCE)))
    }
}

impl TableScan {
    fn new(table: Table, low: Bound<&[u8]>, high: Bound<&[u8]>) -> Self {
        let (low, high) = (Limit::new(low), Limit::new(high));
        Self { table, low, high, front: None, back: None, arena: BytesMut::new(), finished: false }
    }

    fn step_forwards(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        let order = self.table.order();
        let started = self.front.is_some();
        let cursor = self.front.get_or_insert_with(|| self.table.cursor(Reads::Cached));
        let end = self.high.key_if(Bound::Excluded(()));
        let mut on_entry = if started {
            cursor.go_until(Move::Next, end)?
        } else {
            cursor.go(self.low.seek().unwrap_or(Move::First))?
        };
        while on_entry {
            let key = cursor.key();
            if !self.high.is_at_or_above(order, key.user) {
                break;
            }
            if self.low.is_at_or_below(order, key.user) {
                self.low.exclude(key.user);
                if is_live(&self.table, key, cursor.block())? {
                    return Ok(Some((share(&mut self.arena, key.user), cursor.value())));
                }
            }
            on_entry = cursor.go_until(Move::Next, end)?;
        }
        Ok(None)
    }

    fn step_backwards(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        let order = self.table.order();
        if self.back.is_none() {
            self.back = self.start_from_the_back()?;
        }
        let Some(cursor) = &mut self.back else { return Ok(None) };
        while !self.finished && self.low.is_at_or_below(order, cursor.key().user) {
            self.high.exclude(cursor.key().user);
            // Only the entry before it shows that a version is the newest.
            let (key, value, block) = loop {
                let version = (
                    InternalKey { user: &self.high.key, ..cursor.key() },
                    cursor.value(),
                    cursor.block(),
                );
                let start = self.low.key_if(Bound::Included(()));
                self.finished = !cursor.go_until(Move::Previous, start)?;
                if self.finished || cursor.key().user != self.high.key {
                    break version;
                }
            };
            if is_live(&self.table, key, block)? {
                return Ok(Some((share(&mut self.arena, key.user), value)));
            }
        }
        Ok(None)
    }

    /// A cursor on the last entry within the high limit, if there is one.
    fn start_from_the_back(&self) -> Result<Option<TableCursor>> {
        let mut cursor = self.table.cursor(Reads::Cached);
        let mut on_entry = self.high.seek().map_or(Ok(false), |seek| cursor.go(seek))?;
        while on_entry && self.high.is_at_or_above(self.table.order(), cursor.key().user) {
            on_entry = cursor.go(Move::Next)?;
        }
        Ok(cursor.go(if on_entry { Move::Previous } else { Move::Last })?.then_some(cursor))
    }

    #[inline]
    fn step(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<Option<(Bytes, Bytes)>>,
    ) -> Option<Result<(Bytes, Bytes)>> {
        if self.finished {
            return None;
        }
        let pair = step(self).transpose();
        self.finished |= !matches!(pair, Some(Ok(_)));
        pair
    }
}

/// Whether the newest version of a key, found in `block`, gives it a value.
#[inline]
fn is_live(table: &Table, key: InternalKey<'_>, block: Handle) -> Result<bool> {
    let hidden = table.range_deletions().newest_over(key.user, MAX_SEQUENCE) > Some(key.sequence);
    Ok(!hidden && table.reader.file.locate(block, key.kind.is_value())?)
}

#[inline]
pub(crate) fn share(arena: &mut BytesMut, key: &[u8]) -> Bytes {
    if arena.capacity() < key.len() {
        arena.reserve(ARENA.max(key.len()));
    }
    arena.extend_from_slice(key);
    arena.split().freeze()
}

impl Iterator for TableScan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(Self::step_forwards)
    }
}

impl DoubleEndedIterator for TableScan {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Self::step_backwards)
    }
}

impl FusedIterator for TableScan {}

impl fmt::Debug for TableScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableScan").field("table", &self.table).finish_non_exhaustive()
    }
}
