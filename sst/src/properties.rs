//! A table's properties: an ordinary block that maps names to numbers and text.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_128;

use crate::block::{BlockBuilder, Cursor};
use crate::checksum::{Checksum, TRAILER_LEN};
use crate::coding::{put_varint, take_varint, u32_at};
use crate::index::{IndexFormat, IndexKind};
use crate::key::{MAX_SEQUENCE, Order};
use crate::{Error, Result};

/// Text: the name of the key order.
pub const COMPARATOR: &str = "rocksdb.comparator";
/// Text: the name of the codec.
pub const COMPRESSION: &str = "rocksdb.compression";
/// Number: point entries and range deletions.
pub const ENTRIES: &str = "rocksdb.num.entries";
/// Number: deletions, range deletions included.
pub const DELETIONS: &str = "rocksdb.deleted.keys";
/// Number: range deletions.
pub const RANGE_DELETIONS: &str = "rocksdb.num.range-deletions";
/// Number: data blocks.
pub const DATA_BLOCKS: &str = "rocksdb.num.data.blocks";
/// Number: the bytes of all internal keys.
pub const RAW_KEY_SIZE: &str = "rocksdb.raw.key.size";
/// Number: the bytes of all values.
pub const RAW_VALUE_SIZE: &str = "rocksdb.raw.value.size";
/// Text: `1` if the filter holds whole keys, `0` if only prefixes.
pub const WHOLE_KEY_FILTERING: &str = "rocksdb.block.based.table.whole.key.filtering";
/// Text: `1` if the filter holds prefixes.
pub const PREFIX_FILTERING: &str = "rocksdb.block.based.table.prefix.filtering";
/// Text: the rule that takes a key's prefix, or `nullptr`.
pub const PREFIX_EXTRACTOR: &str = "rocksdb.prefix.extractor.name";
/// Text: the database that wrote the file.
pub const DB_IDENTITY: &str = "rocksdb.creating.db.identity";
/// Text: unique to one opening of that database.
pub const SESSION_IDENTITY: &str = "rocksdb.creating.session.identity";
/// Number: unique to the file within that opening.
pub const FILE_NUMBER: &str = "rocksdb.original.file.number";
/// Number: the column family that the table belongs to.
pub const COLUMN_FAMILY_ID: &str = "rocksdb.column.family.id";
/// Text: the name of that column family.
pub const COLUMN_FAMILY_NAME: &str = "rocksdb.column.family.name";
/// Fixed 32 bits: 2 in a file made for ingestion.
pub const EXTERNAL_VERSION: &str = "rocksdb.external_sst_file.version";
/// Fixed 64 bits: if not 0, the sequence number of every key.
pub const GLOBAL_SEQUENCE: &str = "rocksdb.external_sst_file.global_seqno";
/// Fixed 128 bits: the identity, where the writer chose it in advance.
pub const IDENTITY: &str = "nvtier.identity";
/// Number: the length of the prefixes that the filter holds beside whole keys. Each is only in the
/// partition of its first key, which is not RocksDB's rule.
pub const FILTER_PREFIX: &str = "nvtier.filter.prefix";

const INDEX_KIND: &str = "rocksdb.block.based.table.index.type";
const INDEX_USER_KEYS: &str = "rocksdb.index.key.is.user.key";
const INDEX_DELTA: &str = "rocksdb.index.value.is.delta.encoded";

/// The id in a table that was made for ingestion into any column family.
pub(crate) const ANY_COLUMN_FAMILY: u64 = 0x7fff_ffff;

/// Names share prefixes, so without a limit a small block could expand quadratically.
const MAX_NAME_LEN: usize = 1024;

/// The part of each user key that a table's filter holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filtered {
    /// All of it.
    WholeKey,
    /// A prefix of this length. Shorter keys are left out.
    FixedPrefix(usize),
    /// A prefix of at most this length.
    CappedPrefix(usize),
}

impl Filtered {
    /// What to look for in the filter, unless it knows nothing of `key`.
    #[inline]
    pub fn part_of(self, key: &[u8]) -> Option<&[u8]> {
        match self {
            Self::WholeKey => Some(key),
            Self::FixedPrefix(len) => key.get(..len),
            Self::CappedPrefix(len) => Some(key.get(..len).unwrap_or(key)),
        }
    }
}

/// The properties of a table, known or not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Properties(BTreeMap<Vec<u8>, Vec<u8>>);

impl Properties {
    /// Checks and decodes the block, which was read with its trailer from `offset`.
    ///
    /// Ingestion may overwrite the global sequence number without renewing the checksum, so a block
    /// is also sound if it passes with that number zeroed.
    pub fn unseal(sealed: &[u8], offset: u64, checksum: Checksum) -> Result<Self> {
        if let Err(error) = checksum.unseal(sealed, offset) {
            checksum.unseal(&before_ingestion(sealed).ok_or(error)?, offset)?;
        }
        let mut cursor = Cursor::new(&sealed[..sealed.len() - TRAILER_LEN])?;
        let mut values = BTreeMap::new();
        while cursor.advance()? {
            values.insert(name_of(&cursor)?, cursor.value().to_vec());
        }
        Ok(Self(values))
    }

    /// Encodes the block.
    pub fn encode(&self) -> Vec<u8> {
        let mut block = BlockBuilder::new(usize::MAX);
        self.0.iter().for_each(|(name, value)| block.add(name, value));
        block.finish().to_vec()
    }

    /// Sets a property to text or a fixed-size integer.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.0.insert(name.into(), value.as_ref().into());
    }

    /// Sets a property to a varint.
    pub fn set_number(&mut self, name: &str, number: u64) {
        let mut value = Vec::new();
        put_varint(&mut value, number);
        self.set(name, value);
    }

    /// Records how the index is encoded.
    pub fn set_index_format(&mut self, format: IndexFormat) {
        self.set(INDEX_KIND, (format.kind as u32).to_le_bytes());
        self.set_number(INDEX_USER_KEYS, format.user_keys.into());
        self.set_number(INDEX_DELTA, format.delta.into());
    }

    /// A property as it is stored.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.get(name.as_bytes()).map(Vec::as_slice)
    }

    /// A property that is a varint.
    pub fn number(&self, name: &str) -> Result<Option<u64>> {
        self.get(name).map(|mut value| take_varint(&mut value)).transpose()
    }

    /// How the index is encoded.
    pub fn index_format(&self) -> Result<IndexFormat> {
        let kind = match self.get(INDEX_KIND).map_or(Ok(0), |value| u32_at(value, 0))? {
            // A prefix-hash index is a plain one with extra meta blocks, which a reader may ignore.
            0 | 1 => IndexKind::Plain,
            2 => IndexKind::Partitioned,
            3 => IndexKind::FirstKey,
            other => return Err(Error::unsupported(format!("index type {other}"))),
        };
        let flag = |name| self.number(name).map(|value| value.is_some_and(|value| value != 0));
        Ok(IndexFormat { kind, user_keys: flag(INDEX_USER_KEYS)?, delta: flag(INDEX_DELTA)? })
    }

    /// What the filter holds; `None` if that is prefixes taken by a rule of the writer's own.
    pub fn filtered(&self) -> Option<Filtered> {
        if self.get(WHOLE_KEY_FILTERING) != Some(b"0") {
            return Some(Filtered::WholeKey);
        }
        self.get(PREFIX_FILTERING).filter(|flag| flag == b"1")?;
        match str::from_utf8(self.get(PREFIX_EXTRACTOR)?).ok()?.rsplit_once('.')? {
            ("rocksdb.FixedPrefix", len) => len.parse().ok().map(Filtered::FixedPrefix),
            ("rocksdb.CappedPrefix", len) => len.parse().ok().map(Filtered::CappedPrefix),
            _ => None,
        }
    }

    /// The order of the keys.
    pub fn order(&self) -> Result<Order> {
        self.get(COMPARATOR).map_or(Ok(Order::Bytewise), Order::from_name)
    }

    /// The column family's name, or its id where the writer left the name out. `None` if the table
    /// suits any.
    pub fn column_family(&self) -> Option<Vec<u8>> {
        let id = self.number(COLUMN_FAMILY_ID).ok()?.filter(|&id| id != ANY_COLUMN_FAMILY)?;
        Some(match self.get(COLUMN_FAMILY_NAME) {
            Some(name) if !name.is_empty() => name.to_vec(),
            _ if id == 0 => b"default".into(),
            _ => id.to_string().into(),
        })
    }

    /// The identity, if the writer chose it in advance.
    pub fn chosen_identity(&self) -> Option<u128> {
        Some(u128::from_le_bytes(self.get(IDENTITY)?.try_into().ok()?))
    }

    /// The sequence number that ingestion gave to every key, if it wrote one into the file.
    pub fn global_sequence(&self) -> Result<Option<u64>> {
        match self.get(GLOBAL_SEQUENCE).map(|value| value.try_into().map(u64::from_le_bytes)) {
            None | Some(Ok(0)) => Ok(None),
            Some(Ok(sequence @ ..=MAX_SEQUENCE)) => Ok(Some(sequence)),
            Some(_) => Err(Error::corrupt("the global sequence number is out of range")),
        }
    }

    /// A number that only copies of this file share, if its writer recorded an identity.
    ///
    /// Unless it was chosen in advance, all the properties go into it, so files that differ are told apart even if a careless writer
    /// gave them one identity. The exception is the one that ingestion rewrites.
    pub fn identity(&self) -> Option<u128> {
        if let Some(chosen) = self.chosen_identity() {
            return Some(chosen);
        }
        self.get(SESSION_IDENTITY).filter(|session| !session.is_empty())?;
        self.number(FILE_NUMBER).ok()?.filter(|&number| number != 0)?;
        let mut lasting = self.clone();
        lasting.0.remove(GLOBAL_SEQUENCE.as_bytes());
        Some(xxh3_128(&lasting.encode()))
    }
}

/// The current key, as the name of a property or meta block.
pub(crate) fn name_of(cursor: &Cursor<&[u8]>) -> Result<Vec<u8>> {
    match cursor.key() {
        name if name.len() > MAX_NAME_LEN => {
            Err(Error::unsupported(format!("a name of over {MAX_NAME_LEN} bytes")))
        }
        name => Ok(name.to_vec()),
    }
}

/// A copy of a sealed properties block with its global sequence number zeroed.
fn before_ingestion(sealed: &[u8]) -> Option<Vec<u8>> {
    let mut cursor = Cursor::new(&sealed[..sealed.len().checked_sub(TRAILER_LEN)?]).ok()?;
    while cursor.advance().ok()? {
        if cursor.key() == GLOBAL_SEQUENCE.as_bytes() {
            let mut copy = sealed.to_vec();
            copy[cursor.value_range()].fill(0);
            return Some(copy);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checksum::trailer;

    #[test]
    fn a_global_sequence_patched_in_place_passes_and_keeps_the_identity() {
        let mut properties = Properties::default();
        properties.set(SESSION_IDENTITY, "ABCDEFGHIJ0123456789");
        properties.set_number(FILE_NUMBER, 1);
        properties.set(GLOBAL_SEQUENCE, 0u64.to_le_bytes());
        let (trailer, identity) =
            (trailer(&properties.encode(), 0), properties.identity().unwrap());
        let reopen = |changed: &Properties| {
            Properties::unseal(&[&changed.encode()[..], &trailer].concat(), 0, Checksum::XXH3)
        };

        properties.set(GLOBAL_SEQUENCE, 77u64.to_le_bytes());
        let ingested = reopen(&properties).unwrap();
        assert_eq!(
            (ingested.global_sequence(), ingested.identity()),
            (Ok(Some(77)), Some(identity))
        );

        properties.set_number(FILE_NUMBER, 2);
        assert_eq!(reopen(&properties), Err(Error::Checksum));
        assert_ne!(properties.identity(), Some(identity));
    }
}
