//! The metaindex: an ordinary block that maps the name of each meta block to its handle.

use std::collections::BTreeMap;

use crate::Result;
use crate::block::{BlockBuilder, Cursor};
use crate::coding::Handle;

/// The table's properties.
pub const PROPERTIES: &str = "rocksdb.properties";
/// The index, from format version 6.
pub const INDEX: &str = "rocksdb.index";
/// The range deletions.
pub const RANGE_DELETIONS: &str = "rocksdb.range_del";
/// The dictionary of the data blocks.
pub const DICTIONARY: &str = "rocksdb.compression_dict";
/// Followed by a policy's name: one filter for the whole table.
pub const FULL_FILTER: &str = "fullfilter.";
/// Followed by a policy's name: the top level of a partitioned filter.
pub const PARTITIONED_FILTER: &str = "partitionedfilter.";
/// The policy name of RocksDB's own Bloom and Ribbon filters.
pub const FILTER_POLICY: &str = "rocksdb.BuiltinBloomFilter";

/// The meta blocks of a table, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metaindex(BTreeMap<Vec<u8>, Handle>);

impl Metaindex {
    /// Decodes the block.
    pub fn decode(block: &[u8]) -> Result<Self> {
        let mut cursor = Cursor::new(block)?;
        let mut handles = BTreeMap::new();
        while cursor.advance()? {
            handles
                .insert(crate::properties::name_of(&cursor)?, Handle::take(&mut cursor.value())?);
        }
        Ok(Self(handles))
    }

    /// Encodes the block.
    pub fn encode(&self) -> Vec<u8> {
        let mut block = BlockBuilder::new(1);
        for (name, handle) in &self.0 {
            let mut value = Vec::new();
            handle.put(&mut value);
            block.add(name, &value);
        }
        block.finish().to_vec()
    }

    /// Records where the block called `name` lies.
    pub fn insert(&mut self, name: &str, handle: Handle) {
        self.0.insert(name.into(), handle);
    }

    /// Where the block called `name` lies.
    pub fn get(&self, name: &str) -> Option<Handle> {
        self.0.get(name.as_bytes()).copied()
    }

    /// The built-in filter of one shape: [`FULL_FILTER`] or [`PARTITIONED_FILTER`].
    pub fn filter(&self, shape: &str) -> Option<Handle> {
        self.get(&format!("{shape}{FILTER_POLICY}"))
    }

    /// The top levels of partitioned filters, of any policy.
    pub fn partitioned_filters(&self) -> impl Iterator<Item = Handle> {
        let named =
            self.0.iter().filter(|(name, _)| name.starts_with(PARTITIONED_FILTER.as_bytes()));
        named.map(|(_, handle)| *handle)
    }

    /// Every block that is named, known or not.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.0.values().copied()
    }
}
