//! A walk in one direction over a memtable or a run, which meets each key once.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use nvtier_sst::key::{InternalKey, MAX_SEQUENCE};

use super::memtable::{Memtable, Node};
use super::tree::Run;
use crate::Result;
use crate::span::Span;
use crate::table::{Heat, Move, Reads, TableCursor};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Forwards,
    Backwards,
}

impl Direction {
    /// Whether a walk that has come to `key` is still within `span`.
    #[inline]
    fn is_within(self, span: &Span, key: &[u8]) -> bool {
        match self {
            Self::Forwards => span.ends_after(key),
            Self::Backwards => span.starts_by(key),
        }
    }
}

/// A source that stands on an entry.
#[expect(
    clippy::large_enum_variant,
    reason = "most sources are runs, and a box would cost each scan"
)]
pub(super) enum Source {
    Memtable(MemtableCursor),
    Run(RunCursor),
}

impl Source {
    /// Returns whether there is a further entry within `span`.
    #[inline]
    pub(super) fn advance(&mut self, span: &Span, direction: Direction) -> Result<bool> {
        match self {
            Self::Memtable(walk) => Ok(walk.advance(span, direction)),
            Self::Run(walk) => walk.advance(span, direction),
        }
    }

    #[inline]
    pub(super) fn key(&self) -> &[u8] {
        match self {
            Self::Memtable(walk) => &walk.key,
            Self::Run(walk) => walk.cursor.key().user,
        }
    }

    /// The entry's sequence number, which it gets when it first goes into a table.
    #[inline]
    pub(super) fn sequence(&self) -> u64 {
        match self {
            Self::Memtable(_) => MAX_SEQUENCE,
            Self::Run(walk) => walk.cursor.key().sequence,
        }
    }

    /// The value for a reader, unless the entry is a tombstone.
    #[inline]
    pub(super) fn read(&self) -> Result<Option<Bytes>> {
        Ok(match self {
            Self::Memtable(MemtableCursor { memtable, node, .. }) => {
                memtable.is_value(*node).then(|| memtable.read(*node).into())
            }
            Self::Run(RunCursor { cursor, .. }) => cursor.is_value()?.then(|| cursor.value()),
        })
    }

    /// The value for a new table, which may be put together in `buffer`.
    #[inline]
    pub(super) fn value<'a>(&'a self, buffer: &'a mut Vec<u8>) -> Result<Option<&'a [u8]>> {
        Ok(match self {
            Self::Memtable(MemtableCursor { memtable, node, .. }) => {
                memtable.copy_value(*node, buffer);
                memtable.is_value(*node).then_some(buffer)
            }
            Self::Run(RunCursor { cursor, .. }) => cursor.is_value()?.then(|| cursor.value_slice()),
        })
    }

    #[inline]
    pub(super) fn heat(&mut self) -> Heat {
        match self {
            Self::Memtable(walk) if walk.memtable.was_read(walk.node) => Heat::Read,
            Self::Memtable(_) => Heat::Cold,
            Self::Run(walk) => walk.heat(),
        }
    }
}

pub(super) struct MemtableCursor {
    memtable: Arc<Memtable>,
    watermark: usize,
    node: Node,
    key: Vec<u8>,
}

impl MemtableCursor {
    pub(super) fn start(
        memtable: &Arc<Memtable>,
        watermark: usize,
        span: &Span,
        direction: Direction,
    ) -> Option<Source> {
        if watermark == 0 || !memtable.may_hold_prefix(span.prefix()) {
            return None;
        }
        let mut key = Vec::new();
        let node = match direction {
            Direction::Forwards => memtable
                .first_from(&span.low, watermark)
                .inspect(|&node| memtable.copy_key(node, &mut key)),
            Direction::Backwards => visible_from(
                memtable,
                memtable.last_before(span.high.as_deref()),
                watermark,
                span,
                &mut key,
            ),
        }?;
        direction
            .is_within(span, &key)
            .then(|| Source::Memtable(Self { memtable: memtable.clone(), watermark, node, key }))
    }

    fn advance(&mut self, span: &Span, direction: Direction) -> bool {
        let Self { memtable, watermark, node, key } = self;
        let next = match direction {
            Direction::Forwards => memtable
                .first_after(*node, key, *watermark)
                .inspect(|&node| memtable.copy_key(node, key)),
            Direction::Backwards => {
                visible_from(memtable, memtable.last_before(Some(key)), *watermark, span, key)
            }
        };
        *node = next.unwrap_or(*node);
        next.is_some() && direction.is_within(span, key)
    }
}

/// Goes back from `candidate` to a key of `span` that has a version within `watermark`, and leaves
/// that in `key`.
fn visible_from(
    memtable: &Memtable,
    mut candidate: Option<Node>,
    watermark: usize,
    span: &Span,
    key: &mut Vec<u8>,
) -> Option<Node> {
    loop {
        memtable.copy_key(candidate?, key);
        if !span.starts_by(key) {
            return None;
        }
        if let Some(node) = memtable.find(key, watermark) {
            return Some(node);
        }
        candidate = memtable.last_before(Some(key));
    }
}

pub(super) struct RunCursor {
    cursor: TableCursor,
    /// The tables of the span that have not been entered, if any.
    ahead: Option<(Run, Range<usize>)>,
    reads: Reads,
    /// The offset and heat of the block that was last asked about.
    known_heat: Option<(u64, Heat)>,
}

impl RunCursor {
    /// If `filtered`, the run's filter is asked first whether it has the span's prefix.
    pub(super) fn start(
        run: &Run,
        span: &Span,
        direction: Direction,
        reads: Reads,
        filtered: bool,
    ) -> Result<Option<Source>> {
        let start = run.before(&span.low);
        let within =
            |position: usize| run.get(position).is_some_and(|it| span.ends_after(it.first()));
        // A short scan is settled by the first table or two.
        let end = match (start..start + 2).find(|&position| !within(position)) {
            Some(end) => end,
            None => run.partition_point(|table| span.ends_after(table.first())),
        };
        if filtered && end == start + 1 && !run[start].reader.may_hold_prefix(span.prefix())? {
            return Ok(None);
        }
        let mut ahead = start..end;
        let Some(cursor) = enter(run, &mut ahead, span, direction, reads)? else { return Ok(None) };
        let ahead = (!ahead.is_empty()).then(|| (run.clone(), ahead));
        Ok(Some(Source::Run(Self { cursor, ahead, reads, known_heat: None })))
    }

    #[inline]
    fn advance(&mut self, span: &Span, direction: Direction) -> Result<bool> {
        let landed = match direction {
            Direction::Forwards => self.cursor.go_until(Move::Next, span.high.as_deref())?,
            Direction::Backwards => self.cursor.go_until(Move::Previous, Some(&span.low))?,
        };
        if landed {
            return Ok(direction.is_within(span, self.cursor.key().user));
        }
        let Some((run, ahead)) = &mut self.ahead else { return Ok(false) };
        let Some(cursor) = enter(run, ahead, span, direction, self.reads)? else {
            return Ok(false);
        };
        (self.cursor, self.known_heat) = (cursor, None);
        Ok(true)
    }

    #[inline]
    fn heat(&mut self) -> Heat {
        let offset = self.cursor.block().offset;
        self.known_heat.take_if(|(known, _)| *known != offset);
        let look = || (offset, if self.cursor.may_contain() { Heat::Cached } else { Heat::Cold });
        self.known_heat.get_or_insert_with(look).1
    }
}

/// A cursor on the first entry of `span` in the next of the tables `ahead`.
fn enter(
    run: &Run,
    ahead: &mut Range<usize>,
    span: &Span,
    direction: Direction,
    reads: Reads,
) -> Result<Option<TableCursor>> {
    let target = |key| InternalKey::seek(key, MAX_SEQUENCE);
    let (low, high) = (&span.low[..], span.high.as_deref());
    let (position, to, limit) = match direction {
        Direction::Forwards => (ahead.next(), Move::Seek(target(low)), high),
        Direction::Backwards => (
            ahead.next_back(),
            high.map_or(Move::Last, |high| Move::Before(target(high))),
            Some(low),
        ),
    };
    let Some(position) = position else { return Ok(None) };
    let mut cursor = run[position].reader.cursor(reads);
    let landed = cursor.go_until(to, limit)? && direction.is_within(span, cursor.key().user);
    Ok(landed.then_some(cursor))
}
