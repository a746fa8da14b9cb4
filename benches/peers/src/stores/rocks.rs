//! RocksDB, set up as MyRocks does it, with its levels scaled to the memtable.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use rocksdb::perf::{PerfContext, PerfMetric};
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, BlockBasedTablePinningTier, Cache, DB,
    DBCompressionType, DBRawIterator, Error, Options, ReadOptions, SliceTransform,
    WaitForCompactOptions, WriteBatch,
};

use super::db::{Db, MEMTABLE, Setup};
use crate::workload::linkbench::{Change, Engine, Pair};

/// With blocks of 16 KiB, or else in MyNVM's layout: smaller ones, partitions and a dictionary.
#[derive(Clone)]
pub struct Rocks<const BLOCK_KIB: usize> {
    db: Arc<DB>,
    reads: Arc<ReadOptions>,
    prefix: usize,
}

impl<const BLOCK_KIB: usize> Rocks<BLOCK_KIB> {
    const IS_PLAIN: bool = BLOCK_KIB == 16;

    fn options(Setup { dram, prefix, .. }: Setup<'_>) -> Options {
        let mut tables = BlockBasedOptions::default();
        tables.set_block_size(BLOCK_KIB << 10);
        tables.set_block_cache(&Cache::new_hyper_clock_cache(dram as usize, 0));
        tables.set_cache_index_and_filter_blocks(true);
        tables.set_pin_l0_filter_and_index_blocks_in_cache(true);
        tables.set_bloom_filter(10.0, false);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_use_direct_reads(true);
        options.set_use_direct_io_for_flush_and_compaction(true);
        options.set_compression_type(DBCompressionType::Zstd);
        options.set_write_buffer_size(MEMTABLE as usize);
        options.set_target_file_size_base(MEMTABLE);
        options.set_max_bytes_for_level_base(4 * MEMTABLE);
        options.set_memtable_prefix_bloom_ratio(1.0 / 32.0);
        options.set_memtable_whole_key_filtering(true);
        // The last level's filters would take most of a small cache.
        options.set_optimize_filters_for_hits(true);
        if prefix > 0 {
            options.set_prefix_extractor(SliceTransform::create_fixed_prefix(prefix));
        }
        if !Self::IS_PLAIN {
            tables.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
            tables.set_partition_filters(true);
            tables.set_top_level_index_pinning_tier(BlockBasedTablePinningTier::All);
            // zstd's default level, and a dictionary and a sample of the sizes that nvtier uses.
            options.set_compression_options(-14, 3, 0, 16 << 10);
            options.set_zstd_max_train_bytes(384 << 10);
        }
        options.set_block_based_table_factory(&tables);
        options
    }

    /// One that asks the filters, if the keys share a prefix.
    fn cursor(&self, keys: Range<Vec<u8>>) -> DBRawIterator<'_> {
        let shared = keys.start.get(..self.prefix).is_some_and(|it| keys.end.starts_with(it));
        let mut options = ReadOptions::default();
        options.set_prefix_same_as_start(shared);
        options.set_total_order_seek(!shared);
        options.set_iterate_range(keys);
        self.db.raw_iterator_opt(options)
    }
}

impl<const BLOCK_KIB: usize> Db for Rocks<BLOCK_KIB> {
    const NAME: &str = if Self::IS_PLAIN { "RocksDB, 16 KiB" } else { "RocksDB, 6 KiB" };
    const DIR: &str = if Self::IS_PLAIN { "rocksdb-16" } else { "rocksdb-6" };

    fn open(setup: Setup<'_>) -> Result<Self> {
        let db = DB::open(&Self::options(setup), setup.dir)?.into();
        Ok(Self { db, reads: Arc::default(), prefix: setup.prefix })
    }

    fn settle(&self) -> Result<()> {
        self.db.flush()?;
        Ok(self.db.wait_for_compact(&WaitForCompactOptions::default())?)
    }

    fn compact(&self) -> Result<()> {
        self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
        self.settle()
    }

    fn peek<T>(&self, key: &[u8], look: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        Ok(self.db.get_pinned_opt(key, &self.reads)?.map(|value| look(&value)))
    }

    fn take_flash_reads(&self) -> u64 {
        let mut counts = PerfContext::default();
        let reads = counts.metric(PerfMetric::BlockReadCount);
        counts.reset();
        reads
    }
}

impl<const BLOCK_KIB: usize> Engine for Rocks<BLOCK_KIB> {
    type Bytes = Vec<u8>;
    type Error = Error;

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        self.db.get_opt(key, &self.reads)
    }

    fn get_many(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.db.multi_get_opt(keys, &self.reads).into_iter().collect()
    }

    fn scan(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        let mut cursor = self.cursor(keys.clone());
        cursor.seek(keys.start);
        pairs(cursor, DBRawIterator::next)
    }

    fn scan_back(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        let mut cursor = self.cursor(keys.clone());
        cursor.seek_for_prev(keys.end);
        pairs(cursor, DBRawIterator::prev)
    }

    fn write(&self, changes: &[Change]) -> Result<(), Error> {
        let mut batch = WriteBatch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        self.db.write(batch)
    }
}

/// Steps only when a further pair is wanted.
fn pairs<'a>(
    mut cursor: DBRawIterator<'a>,
    step: fn(&mut DBRawIterator<'a>),
) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>), Error>> {
    (0u64..).map_while(move |position| {
        if position > 0 {
            step(&mut cursor);
        }
        let pair = cursor.item().map(|(key, value)| Ok((key.to_vec(), value.to_vec())));
        pair.or_else(|| cursor.status().err().map(Err))
    })
}
