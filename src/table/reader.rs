//! An open table: what it pins in DRAM, and the searches of those blocks.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytes::Bytes;
use nvtier_sst::coding::Handle;
use nvtier_sst::index::{IndexFormat, IndexKind};
use nvtier_sst::key::{InternalKey, Kind, Order};
use nvtier_sst::metaindex;
use nvtier_sst::properties::{self, Filtered};
use nvtier_sst::range_deletion::RangeDeletions;

use super::blocks::Blocks;
use super::dictionaries::{Dictionaries, Digested};
use super::file::{Contents, TableFile};
use crate::cache::Pinned;
use crate::device::Device;
use crate::{Cache, Result};

pub(super) struct Reader {
    pub file: TableFile,
    pub order: Order,
    /// Stands in for the sequence number of every entry of an ingested file.
    pub global_sequence: Option<u64>,
    /// Whether every entry that is no deletion counts as a value.
    pub raw: bool,
    pub index_format: IndexFormat,
    /// The whole index, or its top level.
    pub index: Block,
    pub filter: Option<Filter>,
    pub range_deletions: RangeDeletions,
    pub data: Blocks,
    pub partitions: Blocks,
    _dictionary: Option<Arc<Digested>>,
    _pinned: Pinned,
}

/// A decoded block, and where it came from.
pub(super) struct Block {
    pub handle: Handle,
    pub bytes: Bytes,
}

pub(super) struct Filter {
    /// The whole filter, or its top level.
    pub block: Block,
    pub partitioned: bool,
    pub holds: Filtered,
    /// The length of the prefixes that it holds too.
    pub prefix_len: Option<usize>,
}

impl Reader {
    pub(super) fn open(
        device: Arc<dyn Device>,
        cache: &Cache,
        dictionaries: &Dictionaries,
    ) -> Result<Self> {
        let file = TableFile::open(device)?;
        let contents = file.contents()?;
        let Contents { metaindex, properties, properties_at, .. } = &contents;
        let order = file.locate(*properties_at, properties.order())?;
        let index_format = file.locate(*properties_at, properties.index_format())?;
        let global_sequence = file.locate(*properties_at, properties.global_sequence())?;
        let identity = properties.identity().unwrap_or_else(random_identity);

        let index = Block { handle: contents.index, bytes: file.read(contents.index)? };
        let filter = Filter::read(&file, &contents)?;
        let dictionary = match metaindex.get(metaindex::DICTIONARY) {
            Some(handle) => Some(dictionaries.digest(&file.read(handle)?, cache)),
            None => None,
        };
        let range_deletions = match metaindex.get(metaindex::RANGE_DELETIONS) {
            Some(handle) => file.locate(
                handle,
                RangeDeletions::decode(&file.read(handle)?, order, global_sequence),
            )?,
            None => RangeDeletions::default(),
        };

        let filter_bytes = filter.as_ref().map_or(0, |filter| filter.block.bytes.len());
        let _pinned = cache.pin(index.bytes.len() + filter_bytes + range_deletions.memory());
        let decompressor =
            dictionary.as_ref().map(|it| it.decompressor.clone()).unwrap_or_default();
        let data = Blocks::new(cache, identity, decompressor);
        let partitions = Blocks::new(cache, identity, Arc::default());
        data.note_fallbacks(&file);
        Ok(Self {
            file,
            order,
            global_sequence,
            raw: false,
            index_format,
            index,
            filter,
            range_deletions,
            data,
            partitions,
            _dictionary: dictionary,
            _pinned,
        })
    }

    #[inline]
    pub(super) fn has_index_partitions(&self) -> bool {
        self.index_format.kind == IndexKind::Partitioned
    }

    /// The block in which to look for `target`, according to an index block of any level.
    #[inline]
    pub(super) fn route(
        &self,
        index: &Block,
        target: InternalKey<'_>,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<Handle>> {
        let found = self.index_format.cursor(&index.bytes[..], buffer).and_then(|mut cursor| {
            Ok(cursor.seek_block(self.order, target)?.then(|| cursor.handle()))
        });
        self.file.locate(index.handle, found)
    }

    /// A key of a data block, as readers see it.
    #[inline]
    pub(super) fn parse_key<'a>(&self, encoded: &'a [u8]) -> nvtier_sst::Result<InternalKey<'a>> {
        let mut key = InternalKey::parse(encoded)?;
        if self.raw && !matches!(key.kind, Kind::DELETE | Kind::SINGLE_DELETE) {
            key.kind = Kind::VALUE;
        }
        Ok(InternalKey { sequence: self.global_sequence.unwrap_or(key.sequence), ..key })
    }

    /// Whether a key of a data block sorts before `target`.
    #[inline]
    pub(super) fn is_before(
        &self,
        encoded: &[u8],
        target: InternalKey<'_>,
    ) -> nvtier_sst::Result<bool> {
        Ok(self.order.compare_internal(self.parse_key(encoded)?, target).is_lt())
    }
}

impl Filter {
    /// A filter that cannot be queried is left unread, which costs speed but never an answer.
    fn read(file: &TableFile, contents: &Contents) -> Result<Option<Self>> {
        let top_level = contents.metaindex.filter(metaindex::PARTITIONED_FILTER);
        let handle = top_level.or_else(|| contents.metaindex.filter(metaindex::FULL_FILTER));
        let Some((handle, holds)) = handle.zip(contents.properties.filtered()) else {
            return Ok(None);
        };
        let prefix_len = contents.properties.number(properties::FILTER_PREFIX).ok().flatten();
        Ok(Some(Self {
            block: Block { handle, bytes: file.read(handle)? },
            partitioned: top_level.is_some(),
            holds,
            prefix_len: prefix_len.and_then(|len| len.try_into().ok()),
        }))
    }
}

/// Seeded by the operating system: no program's own seeding can make two tables share blocks.
pub(crate) fn random_identity() -> u128 {
    let random = RandomState::new();
    u128::from(random.hash_one(0)) << 64 | u128::from(random.hash_one(1))
}
