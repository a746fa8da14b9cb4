//! The live pairs of a store, in either direction.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::merge::Merge;
use super::source::Direction;
use super::view::View;
use crate::Result;
use crate::span::Span;
use crate::table::share;

/// An iterator over the pairs of a [`Store`](crate::Store), as they were when it was made.
///
/// It holds a [`Snapshot`](crate::Snapshot), and ends after its first error. Keys and values share memory with their
/// neighbours, so copy the ones that you keep for long.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct StoreScan {
    view: Arc<View>,
    watermark: usize,
    span: Span,
    front: Option<Merge>,
    back: Option<Merge>,
    arena: BytesMut,
    finished: bool,
}

impl StoreScan {
    pub(super) fn new(view: Arc<View>, watermark: usize, span: Span) -> Self {
        let finished = !span.ends_after(&span.low);
        Self { view, watermark, span, front: None, back: None, arena: BytesMut::new(), finished }
    }

    #[inline]
    fn step(&mut self, direction: Direction) -> Option<Result<(Bytes, Bytes)>> {
        if self.finished {
            return None;
        }
        let pair = self.next_pair(direction).transpose();
        self.finished = !matches!(pair, Some(Ok(_)));
        pair
    }

    #[inline]
    fn next_pair(&mut self, direction: Direction) -> Result<Option<(Bytes, Bytes)>> {
        let (this_end, other_end) = match direction {
            Direction::Forwards => (&mut self.front, &self.back),
            Direction::Backwards => (&mut self.back, &self.front),
        };
        let merge = match this_end {
            Some(merge) => merge,
            None => this_end.insert(self.view.merge(&self.span, direction, self.watermark)?),
        };
        // Both ends pass the same keys, so they meet on one.
        let meeting = other_end.as_ref().and_then(Merge::key);
        while let Some(source) = merge.next(&self.span)?
            && Some(source.key()) != meeting
        {
            if let Some(value) = source.read()? {
                return Ok(Some((share(&mut self.arena, source.key()), value)));
            }
        }
        Ok(None)
    }
}

impl Iterator for StoreScan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(Direction::Forwards)
    }
}

impl DoubleEndedIterator for StoreScan {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Direction::Backwards)
    }
}

impl FusedIterator for StoreScan {}

impl fmt::Debug for StoreScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreScan").field("span", &self.span).finish_non_exhaustive()
    }
}
