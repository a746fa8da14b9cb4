//! What happens in the cache when tables replace others: hot blocks have heirs, dead ones leave.

use std::collections::VecDeque;

use bytes::Bytes;
use nvtier_sst::builder::{DataBlock, Partition};
use nvtier_sst::coding::Handle;
use nvtier_sst::compression::NONE;

use super::Table;
use super::blocks::block_key;
use super::reader::Reader;
use crate::{Cache, Result};

/// An entry's votes for caching its new block, which needs one for every two entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Heat {
    Cold = 0,
    /// It comes from a cached block.
    Cached = 1,
    /// This very entry was read, which says more than the company that it kept.
    Read = 8,
}

/// Whether at least half the partitions of some tables are cached.
///
/// A partition serves thousands of keys, a filter's also absent ones, so it is often hot above cold
/// data blocks. That is why it has a heat of its own.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct HotPartitions {
    index: bool,
    filter: bool,
}

impl HotPartitions {
    pub(crate) fn of<'a>(tables: impl Iterator<Item = &'a Table> + Clone) -> Result<Self> {
        let mostly_hot = |of| -> Result<bool> {
            let (mut hot, mut all) = (0, 0);
            for Table { reader } in tables.clone() {
                for handle in reader.partitions_of(of)? {
                    hot += usize::from(reader.partitions.may_contain(handle));
                    all += 1;
                }
            }
            Ok(hot > 0 && 2 * hot >= all)
        };
        Ok(Self { index: mostly_hot(Partition::Index)?, filter: mostly_hot(Partition::Filter)? })
    }
}

/// Hands the hot blocks of a table to the cache as they are built.
pub(super) struct Heir {
    cache: Cache,
    identity: u128,
    /// Of the entries that are not in a block yet.
    waiting: VecDeque<Heat>,
    partitions: HotPartitions,
}

impl Heir {
    pub(super) fn new(cache: &Cache, identity: u128, partitions: HotPartitions) -> Self {
        Self { cache: cache.clone(), identity, waiting: VecDeque::new(), partitions }
    }

    pub(super) fn expect(&mut self, heat: Heat) {
        self.waiting.push_back(heat);
    }

    pub(super) fn data_block(&mut self, block: &DataBlock<'_>) {
        let votes: usize = self.waiting.drain(..block.entries).map(|heat| heat as usize).sum();
        if 2 * votes >= block.entries || self.cache.admits_on_write() {
            self.inherit(block.offset, block.compression, block.stored);
            // The way to a hot block is hot.
            self.partitions.index = true;
        }
    }

    pub(super) fn partition(&self, of: Partition, offset: u64, stored: &[u8]) {
        let HotPartitions { index, filter } = self.partitions;
        let hot = if of == Partition::Index { index } else { filter };
        if hot || self.cache.admits_on_write() {
            self.inherit(offset, NONE, stored);
        }
    }

    fn inherit(&self, offset: u64, compression: u8, stored: &[u8]) {
        let key = block_key(self.identity, offset);
        self.cache.inherit(key, compression, Bytes::copy_from_slice(stored));
    }
}

impl Table {
    /// Frees the table's blocks in both tiers. This reads its index.
    pub(crate) fn evict(&self) -> Result<()> {
        let reader = &*self.reader;
        for of in [Partition::Index, Partition::Filter] {
            reader.partitions_of(of)?.into_iter().try_for_each(|at| reader.partitions.evict(at))?;
        }
        reader.for_each_lowest_index(|index| {
            reader.handles_in(index)?.into_iter().try_for_each(|at| reader.data.evict(at))
        })
    }
}

impl Reader {
    fn partitions_of(&self, of: Partition) -> Result<Vec<Handle>> {
        match (of, &self.filter) {
            (Partition::Index, _) if self.has_index_partitions() => self.handles_in(&self.index),
            (Partition::Filter, Some(filter)) if filter.partitioned => {
                self.handles_in(&filter.block)
            }
            _ => Ok(Vec::new()),
        }
    }
}
