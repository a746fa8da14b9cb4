//! Going through records: all of them by address, or a range by key.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use bytes::Bytes;

use super::open::Open;
use crate::span::Span;
use crate::{Error, ErrorKind, Result};

/// The keys taken from the index at a time.
const CHUNK: usize = 32;

/// An iterator over pairs, from [`Records::iter`](crate::Records::iter) or
/// [`Records::range`](crate::Records::range).
///
/// It is no snapshot: a record that exists throughout comes once, with a value that it had meanwhile.
/// A damaged record gives an error, and the scan goes on after it.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct RecordsScan {
    open: Arc<Open>,
    position: Position,
}

enum Position {
    Address(u32),
    Keys { chunk: std::vec::IntoIter<Vec<u8>>, rest: Span },
    End,
}

impl RecordsScan {
    pub(super) fn all(open: Arc<Open>) -> Self {
        Self { open, position: Position::Address(0) }
    }

    pub(super) fn within(open: Arc<Open>, rest: Span) -> Self {
        Self { open, position: Position::Keys { chunk: Default::default(), rest } }
    }

    /// `None` both at the end and where a record has gone.
    fn step(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        let engine = &self.open.engine;
        match &mut self.position {
            Position::Address(next) if *next < engine.slots.count() => {
                *next += 1;
                return engine.peek(*next - 1);
            }
            Position::Keys { chunk, rest } => {
                if chunk.len() == 0 {
                    let Some(keys) = engine.index.keys_from(&rest.low, CHUNK) else {
                        self.position = Position::End;
                        let message =
                            "a range needs an index that keeps order, such as OrderedIndex";
                        return Err(Error::new(ErrorKind::Unsupported, message));
                    };
                    keys.last().inspect(|last| rest.low = [last, &[0][..]].concat());
                    *chunk = keys.into_iter();
                }
                if let Some(key) = chunk.next().filter(|key| rest.ends_after(key)) {
                    return Ok(engine.get(&key)?.map(|value| (key.into(), value)));
                }
            }
            _ => {}
        }
        self.position = Position::End;
        Ok(None)
    }
}

impl Iterator for RecordsScan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        while !matches!(self.position, Position::End) {
            if let Some(pair) = self.step().transpose() {
                return Some(pair);
            }
        }
        None
    }
}

impl FusedIterator for RecordsScan {}

impl fmt::Debug for RecordsScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecordsScan")
            .field("dir", &self.open.directory.path)
            .finish_non_exhaustive()
    }
}
