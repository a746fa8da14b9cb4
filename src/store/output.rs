//! Turns entries in key order into a run of new tables.
//!
//! A table also ends early at a *gap*: where the keys pass over a whole table below, or move on to
//! quite another prefix. Keys that grow in several places at once, like the rows and indexes of a
//! database, then give tables that overlap nothing and sink to the last level without being
//! rewritten. Each such table also has one kind of data for its dictionary to suit.

use std::sync::Arc;

use nvtier_sst::key::shared_len;

use super::config::Config;
use super::dictionary_pool::{DictionaryPool, Outcome};
use super::directory::Directory;
use super::memtable::Memtable;
use super::source::{Direction, MemtableCursor};
use super::tree::{LAST, LiveTable, Run, TableMeta, Tree};
use super::yielder::Yielder;
use crate::span::Span;
use crate::table::{Heat, HotPartitions, Succession};
use crate::{Result, TableWriter};

/// What it takes to make tables.
pub(super) struct TableFactory {
    pub directory: Directory,
    pub config: Config,
    dictionaries: DictionaryPool,
}

/// Where tables end before they are full.
#[derive(Clone, Copy, Default)]
pub(super) struct Boundaries<'a> {
    /// Tables that no new one may reach across.
    pub around: &'a [Arc<LiveTable>],
    /// The tables below, if gaps are to end tables.
    pub gaps_over: Option<&'a [Arc<LiveTable>]>,
    /// The tree, if the new tables go on top of it.
    pub on_top_of: Option<&'a Tree>,
}

impl<'a> Boundaries<'a> {
    pub(super) fn above(tree: &'a Tree) -> Self {
        Self { around: &[], gaps_over: Some(&tree.levels[LAST]), on_top_of: Some(tree) }
    }

    /// The furthest that the older tables which cover `key` reach.
    fn covered_until(&self, key: &[u8]) -> Option<&'a [u8]> {
        self.on_top_of?.runs().filter_map(|run| Some(run[run.position(key)?].last())).max()
    }
}

impl TableFactory {
    pub(super) fn new(directory: Directory, config: Config) -> Self {
        Self { directory, config, dictionaries: DictionaryPool::default() }
    }

    pub(super) fn output<'a>(
        &'a self,
        boundaries: Boundaries<'a>,
        partitions: HotPartitions,
    ) -> Output<'a> {
        let (done, yielder) = Default::default();
        Output { factory: self, boundaries, partitions, open: None, done, yielder }
    }

    /// Writes out a memtable that nothing more is added to.
    pub(super) fn flush(&self, memtable: &Arc<Memtable>, tree: &Tree) -> Result<Run> {
        let mut output = self.output(Boundaries::above(tree), HotPartitions::default());
        let (all, mut buffer) = (Span::default(), Vec::new());
        let mut walk = MemtableCursor::start(memtable, memtable.end(), &all, Direction::Forwards);
        let sequence = self.directory.new_sequence();
        while let Some(source) = &mut walk {
            let heat = source.heat();
            output.add(source.key(), sequence, source.value(&mut buffer)?, heat)?;
            if !source.advance(&all, Direction::Forwards)? {
                break;
            }
        }
        output.finish()
    }
}

/// A run in the making. Dropping it removes its tables.
pub(super) struct Output<'a> {
    factory: &'a TableFactory,
    boundaries: Boundaries<'a>,
    partitions: HotPartitions,
    open: Option<OpenTable<'a>>,
    done: Run,
    yielder: Yielder,
}

struct OpenTable<'a> {
    writer: TableWriter,
    meta: TableMeta,
    raw_bytes: u64,
    /// Set while its keys are within the older tables in which it started.
    covered_until: Option<&'a [u8]>,
}

impl<'a> Output<'a> {
    pub(super) fn add(
        &mut self,
        key: &[u8],
        sequence: u64,
        value: Option<&[u8]>,
        heat: Heat,
    ) -> Result<()> {
        if self.ends_before(key) {
            self.end_table()?;
        }
        let table = match &mut self.open {
            Some(table) => table,
            None => self.open.insert(self.start_table(key)?),
        };
        key.clone_into(&mut table.meta.last);
        let bytes = key.len() + value.map_or(0, <[u8]>::len);
        table.raw_bytes += bytes as u64;
        self.yielder.note_work(bytes);
        table.writer.carry(key, sequence, value, heat)
    }

    /// The tables, whose bytes and names are durable.
    pub(super) fn finish(mut self) -> Result<Run> {
        self.end_table()?;
        Ok(std::mem::take(&mut self.done))
    }

    fn ends_before(&mut self, key: &[u8]) -> bool {
        let Some(OpenTable {
            writer,
            meta: TableMeta { first, last, .. },
            raw_bytes,
            covered_until,
        }) = &mut self.open
        else {
            return false;
        };
        let config = &self.factory.config;
        // A few stragglers must not make the rest of a series overlap its past.
        if covered_until.take_if(|end| *end < key).is_some()
            && *raw_bytes < config.min_split_bytes()
            && self.boundaries.covered_until(key).is_none()
        {
            return true;
        }
        // One byte fewer in common is only a counter's carry.
        let at_gap = *raw_bytes >= config.min_split_bytes()
            && self.boundaries.gaps_over.as_mut().is_some_and(|below| {
                passes_over(below, last, key) || {
                    let ours = shared_len(first, last);
                    ours >= 2 && !key.starts_with(&last[..ours - 1])
                }
            });
        at_gap
            || passes_over(&mut self.boundaries.around, last, key)
            || writer.written() >= config.table_bytes()
    }

    fn start_table(&self, key: &[u8]) -> Result<OpenTable<'a>> {
        let TableFactory { directory, config, dictionaries } = self.factory;
        let (number, identity) = directory.new_table()?;
        let succession = Succession {
            identity,
            cache: &directory.cache,
            partitions: self.partitions,
            dictionary: dictionaries.suggest(key),
            prefix_len: config.prefix_len,
        };
        let path = directory.table_path(number);
        Ok(OpenTable {
            writer: TableWriter::succeeding(&*directory.volume, &path, &config.tables, succession)?,
            meta: TableMeta { number, bytes: 0, first: key.to_vec(), last: Vec::new() },
            raw_bytes: 0,
            covered_until: self.boundaries.covered_until(key),
        })
    }

    fn end_table(&mut self) -> Result<()> {
        let Some(OpenTable { writer, meta, raw_bytes, .. }) = self.open.take() else {
            return Ok(());
        };
        let TableFactory { directory, dictionaries, .. } = self.factory;
        let (bytes, dictionary) = writer.finish_with_dictionary()?;
        let meta = TableMeta { bytes, ..meta };
        dictionaries.learn(Outcome { meta: &meta, raw_bytes, dictionary });
        self.done.0.push(directory.open_table(meta)?);
        Ok(())
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        self.done.iter().for_each(|table| self.factory.directory.discard(table));
    }
}

/// Whether one of `tables` lies wholly between two keys. It drops those that the keys have reached.
fn passes_over(tables: &mut &[Arc<LiveTable>], last: &[u8], next: &[u8]) -> bool {
    while let [table, rest @ ..] = *tables
        && table.first() < next
    {
        if last < table.first() && table.last() < next {
            return true;
        }
        *tables = rest;
    }
    false
}
