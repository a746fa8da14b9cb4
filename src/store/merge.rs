//! Several sources as one, in which the newest entry for a key hides the others.

use nvtier_sst::key::Order;

use super::source::{Direction, Source};
use crate::Result;
use crate::span::Span;
use crate::table::Heat;

pub(super) struct Merge {
    /// Newest first. They are few, so a pass over them beats a heap.
    sources: Vec<Source>,
    direction: Direction,
    /// The source whose entry was last handed out. It moves on only when another is wanted, so a
    /// scan that stops early reads no block in vain.
    current: Option<usize>,
}

impl Merge {
    pub(super) fn new(sources: Vec<Source>, direction: Direction) -> Self {
        Self { sources, direction, current: None }
    }

    /// The source that has the newest entry for the next key.
    #[inline]
    pub(super) fn next(&mut self, span: &Span) -> Result<Option<&mut Source>> {
        if let Some(current) = self.current.take() {
            for older in (current + 1..self.sources.len()).rev() {
                if self.sources[older].key() == self.sources[current].key() {
                    self.advance(older, span)?;
                }
            }
            self.advance(current, span)?;
        }
        let order = match self.direction {
            Direction::Forwards => Order::Bytewise,
            Direction::Backwards => Order::Reversed,
        };
        let key = |position: usize| self.sources[position].key();
        self.current = (0..self.sources.len()).min_by(|&a, &b| order.compare(key(a), key(b)));
        Ok(self.current.map(|current| &mut self.sources[current]))
    }

    /// The key that was last handed out.
    #[inline]
    pub(super) fn key(&self) -> Option<&[u8]> {
        self.current.map(|current| self.sources[current].key())
    }

    /// The source that was last handed out, and the greatest heat among the entries for its key: a
    /// key that is overwritten stays as hot as it was.
    #[inline]
    pub(super) fn hottest(&mut self) -> Option<(&Source, Heat)> {
        let (newest, older) = self.sources[self.current?..].split_first_mut()?;
        let own = newest.heat();
        let hidden = older.iter_mut().filter(|source| source.key() == newest.key());
        let heat = hidden.map(Source::heat).fold(own, Heat::max);
        Some((newest, heat))
    }

    #[inline]
    fn advance(&mut self, position: usize, span: &Span) -> Result<()> {
        if !self.sources[position].advance(span, self.direction)? {
            self.sources.remove(position);
        }
        Ok(())
    }
}
