//! The index and the filter: gathered while data blocks stream out, and written after them.

use std::io;

use super::options::Options;
use super::output::{HEADROOM, Output, PAGE, Partition, Sink};
use crate::block::BlockBuilder;
use crate::coding::Handle;
use crate::compression::NONE;
use crate::filter::BloomBuilder;
use crate::index::{IndexBuilder, IndexFormat, IndexKind};
use crate::key::{InternalKey, Kind, MAX_SEQUENCE, Order, TAG_LEN, shared_len};
use crate::metaindex::{FILTER_POLICY, FULL_FILTER, Metaindex, PARTITIONED_FILTER};
use crate::properties::{self, Properties};

const PARTITION_SIZE: usize = PAGE - HEADROOM;
const KEYS_PER_PARTITION: usize = BloomBuilder::capacity(PARTITION_SIZE);
const RESTART_INTERVAL: usize = 8;
/// The most that an index entry takes besides its key: lengths, a handle and a restart offset.
const ENTRY_OVERHEAD: usize = 32;

/// An encoded internal key, at or after all the keys of what it stands for and before the next.
type Separator = Vec<u8>;

pub(super) struct Lookup {
    options: Options,
    blocks: Vec<(Separator, Handle)>,
    /// Whether user keys alone tell all blocks apart.
    user_keys: bool,
    filter: BloomBuilder,
    full_filters: Vec<(Separator, Vec<u8>)>,
    filter_keys: u64,
    /// The length of the prefixes that the filter holds beside whole keys.
    pub(super) prefix_len: Option<usize>,
}

impl Lookup {
    pub(super) fn new(options: Options) -> Self {
        Self {
            options,
            blocks: Vec::new(),
            user_keys: true,
            filter: BloomBuilder::default(),
            full_filters: Vec::new(),
            filter_keys: 0,
            prefix_len: None,
        }
    }

    /// Adds a user key, which differs from the `previous` one, to the filter.
    pub(super) fn add_key(&mut self, user: &[u8], previous: Option<&[u8]>) {
        // A prefix goes with its first key, in the partition to which a seek for it leads.
        let prefix = self.prefix_len.and_then(|len| user.get(..len)).filter(|&prefix| {
            prefix != user && previous.is_none_or(|previous| !previous.starts_with(prefix))
        });
        if let Some(previous) = previous
            && self.options.partitioned
            && self.filter.keys() + usize::from(prefix.is_some()) >= KEYS_PER_PARTITION
        {
            self.close_filter(previous);
        }
        for key in prefix.into_iter().chain([user]) {
            self.filter.add(key);
            self.filter_keys += 1;
        }
    }

    /// Adds a data block to the index, given its last key and the first of the next block.
    pub(super) fn add_block(
        &mut self,
        last: InternalKey<'_>,
        next: Option<InternalKey<'_>>,
        handle: Handle,
    ) {
        let shortened = next.and_then(|next| between(self.options.order, last.user, next.user));
        let separator = shortened.map_or(last, |user| InternalKey {
            user,
            sequence: MAX_SEQUENCE,
            kind: Kind::VALUE,
        });
        self.blocks.push((encode(separator), handle));
        match next {
            Some(next) => self.user_keys &= next.user != last.user,
            None => self.close_filter(last.user),
        }
    }

    /// Writes the filter and the index, records them, and returns the index's handle.
    pub(super) fn write(
        self,
        output: &mut Output<impl Sink>,
        meta: &mut Metaindex,
        properties: &mut Properties,
    ) -> io::Result<Handle> {
        // RocksDB expects at least one partition.
        let partitioned = self.options.partitioned && !self.blocks.is_empty();
        let format = IndexFormat {
            kind: if partitioned { IndexKind::Partitioned } else { IndexKind::Plain },
            user_keys: self.user_keys,
            // After padding, a delta-encoded entry needs its whole key, which costs more than it saves.
            delta: !self.options.aligned,
        };
        properties.set_index_format(format);
        properties.set_number(properties::DATA_BLOCKS, self.blocks.len() as u64);

        let filter_start = output.offset();
        self.write_filter(format, output, meta)?;
        if let Some(len) = self.prefix_len {
            properties.set_number(properties::FILTER_PREFIX, len as u64);
        }
        properties.set("rocksdb.filter.policy", "bloomfilter");
        properties.set_number("rocksdb.num.filter_entries", self.filter_keys);
        properties.set_number("rocksdb.filter.size", output.offset() - filter_start);

        let index_start = output.offset();
        let index = self.write_index(format, output, properties)?;
        properties.set_number("rocksdb.index.size", output.offset() - index_start);
        Ok(index)
    }

    fn close_filter(&mut self, user: &[u8]) {
        // The oldest possible version, so that a seek for any version stops at this partition.
        let separator = encode(InternalKey { user, sequence: 0, kind: Kind::DELETE });
        self.full_filters.push((separator, self.filter.finish()));
    }

    fn write_filter(
        &self,
        format: IndexFormat,
        output: &mut Output<impl Sink>,
        meta: &mut Metaindex,
    ) -> io::Result<()> {
        if format.kind == IndexKind::Partitioned {
            let mut top = IndexBlock::new(format);
            for (separator, filter) in &self.full_filters {
                top.add(separator, output.place_partition(Partition::Filter, filter)?);
            }
            let handle = output.append(&top.finish(), NONE)?;
            meta.insert(&format!("{PARTITIONED_FILTER}{FILTER_POLICY}"), handle);
        } else if let Some((_, filter)) = self.full_filters.first() {
            meta.insert(&format!("{FULL_FILTER}{FILTER_POLICY}"), output.append(filter, NONE)?);
        }
        Ok(())
    }

    fn write_index(
        &self,
        format: IndexFormat,
        output: &mut Output<impl Sink>,
        properties: &mut Properties,
    ) -> io::Result<Handle> {
        let mut top = IndexBlock::new(format);
        if format.kind != IndexKind::Partitioned {
            self.blocks.iter().for_each(|(separator, handle)| top.add(separator, *handle));
            return output.append(&top.finish(), NONE);
        }
        let mut partition = IndexBlock::new(format);
        let mut partitions = 0;
        let mut blocks = self.blocks.iter().peekable();
        while let Some((separator, handle)) = blocks.next() {
            partition.add(separator, *handle);
            let room = PARTITION_SIZE.saturating_sub(partition.size());
            if blocks.peek().is_none_or(|(next, _)| next.len() + ENTRY_OVERHEAD > room) {
                top.add(separator, output.place_partition(Partition::Index, &partition.finish())?);
                partitions += 1;
            }
        }
        properties.set_number("rocksdb.index.partitions", partitions);
        properties.set_number("rocksdb.top-level.index.size", top.size() as u64);
        output.append(&top.finish(), NONE)
    }
}

/// An index block in the making, in either encoding of handles.
struct IndexBlock {
    /// The bytes to drop from the end of each separator.
    trim: usize,
    entries: Entries,
}

enum Entries {
    Delta(IndexBuilder),
    Whole(BlockBuilder),
}

impl IndexBlock {
    fn new(format: IndexFormat) -> Self {
        let entries = if format.delta {
            Entries::Delta(IndexBuilder::new(RESTART_INTERVAL))
        } else {
            Entries::Whole(BlockBuilder::new(RESTART_INTERVAL))
        };
        Self { trim: if format.user_keys { TAG_LEN } else { 0 }, entries }
    }

    fn add(&mut self, separator: &[u8], handle: Handle) {
        let key = &separator[..separator.len() - self.trim];
        match &mut self.entries {
            Entries::Delta(block) => block.add(key, handle),
            Entries::Whole(block) => {
                let mut value = Vec::new();
                handle.put(&mut value);
                block.add(key, &value);
            }
        }
    }

    fn size(&self) -> usize {
        match &self.entries {
            Entries::Delta(block) => block.size(),
            Entries::Whole(block) => block.size(),
        }
    }

    /// Returns the block, and starts a new one.
    fn finish(&mut self) -> Vec<u8> {
        match &mut self.entries {
            Entries::Delta(block) => block.finish(),
            Entries::Whole(block) => {
                let bytes = block.finish().to_vec();
                block.reset();
                bytes
            }
        }
    }
}

fn encode(key: InternalKey<'_>) -> Separator {
    let mut encoded = Vec::with_capacity(key.user.len() + TAG_LEN);
    key.put(&mut encoded);
    encoded
}

/// A key that is shorter than `last` and lies strictly between it and `next`, if a prefix will do.
fn between<'a>(order: Order, last: &'a [u8], next: &'a [u8]) -> Option<&'a [u8]> {
    let greater = if order == Order::Bytewise { next } else { last };
    let len = shared_len(last, next) + 1;
    (len < last.len() && len < greater.len()).then(|| &greater[..len])
}
