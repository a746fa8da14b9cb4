//! Every entry of many tables as one stream: by key, and the newest version of each key first.
//!
//! A table is opened only when the stream comes to its first key, and closed after its last. So
//! memory follows the number of tables that overlap, not the number of tables.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::path::Path;
use std::sync::Arc;

use crate::device::Device;
use crate::table::{Dictionaries, Move, Reads, TableCursor};
use crate::{Cache, Error, ErrorKind, Result, Table};

/// A table to merge. Its keys ascend as bytes.
pub(super) struct Input {
    pub file: Arc<dyn Device>,
    /// `None` if it has no entries.
    pub first_key: Option<Vec<u8>>,
    /// Stands in for the sequence numbers that it stores.
    pub sequence: Option<u64>,
}

/// Of two versions of a key, the greater is the newer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version {
    pub sequence: u64,
    /// The position of its table among the inputs.
    pub input: usize,
}

pub(super) struct Versions<'a> {
    inputs: &'a [Input],
    cache: &'a Cache,
    /// The first key and position of each input that has not been opened, in descending order.
    unopened: Vec<(&'a [u8], usize)>,
    open: BinaryHeap<Entry<'a>>,
    /// The key that was last handed out.
    key: Option<Vec<u8>>,
}

/// The entry that an input has come to.
pub(super) struct Entry<'a> {
    cursor: Box<TableCursor>,
    input: &'a Input,
    position: usize,
}

impl<'a> Versions<'a> {
    pub(super) fn new(inputs: &'a [Input], cache: &'a Cache) -> Self {
        let starts =
            inputs.iter().zip(0..).filter_map(|(it, at)| Some((it.first_key.as_deref()?, at)));
        let mut unopened: Vec<_> = starts.collect();
        unopened.sort_unstable_by(|a, b| b.cmp(a));
        Self { inputs, cache, unopened, open: BinaryHeap::new(), key: None }
    }

    /// The next entry, and whether it is the newest of its key.
    pub(super) fn next(&mut self) -> Result<Option<(&Entry<'a>, bool)>> {
        if let Some(mut last) = self.open.peek_mut() {
            match last.cursor.go(Move::Next) {
                Ok(true) => {}
                ended => {
                    PeekMut::pop(last);
                    ended?;
                }
            }
        }
        while let Some((_, position)) = self
            .unopened
            .pop_if(|(first, _)| self.open.peek().is_none_or(|next| *first <= next.key()))
        {
            let input = &self.inputs[position];
            let table =
                Table::open_among(input.file.clone(), self.cache, &Dictionaries::default())?;
            let mut cursor = Box::new(table.cursor(Reads::Streamed));
            if cursor.go(Move::First)? {
                self.open.push(Entry { cursor, input, position });
            }
        }
        let Some(entry) = self.open.peek() else { return Ok(None) };
        match self.key.as_deref().cmp(&Some(entry.key())) {
            Ordering::Less => {
                entry.key().clone_into(self.key.get_or_insert_default());
                Ok(Some((entry, true)))
            }
            Ordering::Equal => Ok(Some((entry, false))),
            Ordering::Greater => {
                Err(Error::new(ErrorKind::Corrupt, "its keys are out of order")
                    .in_file(entry.path()))
            }
        }
    }
}

impl Entry<'_> {
    pub(super) fn key(&self) -> &[u8] {
        self.cursor.key().user
    }

    /// `None` for a tombstone.
    pub(super) fn value(&self) -> Result<Option<&[u8]>> {
        Ok(self.cursor.is_value()?.then(|| self.cursor.value_slice()))
    }

    pub(super) fn version(&self) -> Version {
        let sequence = self.input.sequence.unwrap_or(self.cursor.key().sequence);
        Version { sequence, input: self.position }
    }

    pub(super) fn path(&self) -> &Path {
        self.input.file.path()
    }
}

/// The greatest entry is the one to hand out next.
impl Ord for Entry<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (Reverse(self.key()), self.version()).cmp(&(Reverse(other.key()), other.version()))
    }
}

impl PartialOrd for Entry<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Entry<'_> {}
