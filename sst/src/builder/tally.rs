//! Counts a table's entries, and words the properties that RocksDB needs to open and ingest it.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use crate::key::{InternalKey, Kind, Order, TAG_LEN};
use crate::properties::{self, Properties};

/// RocksDB parses a session identity as this many digits in base 36.
const SESSION_DIGITS: usize = 20;

#[derive(Default)]
pub(super) struct Tally {
    entries: u64,
    deletions: u64,
    key_bytes: u64,
    value_bytes: u64,
    any_sequence: bool,
    pub(super) any_compressed: bool,
}

impl Tally {
    pub(super) fn add(&mut self, key: InternalKey<'_>, value: &[u8]) {
        self.entries += 1;
        self.deletions += u64::from(key.kind != Kind::VALUE);
        self.key_bytes += (key.user.len() + TAG_LEN) as u64;
        self.value_bytes += value.len() as u64;
        self.any_sequence |= key.sequence != 0;
    }

    /// All but those of the index and filter. Each call gives a new identity.
    pub(super) fn properties(&self, order: Order, data_bytes: u64) -> Properties {
        let mut properties = Properties::default();
        for (name, number) in [
            (properties::ENTRIES, self.entries),
            (properties::DELETIONS, self.deletions),
            (properties::RANGE_DELETIONS, 0),
            (properties::RAW_KEY_SIZE, self.key_bytes),
            (properties::RAW_VALUE_SIZE, self.value_bytes),
            (properties::FILE_NUMBER, 1),
            ("rocksdb.data.size", data_bytes),
            ("rocksdb.merge.operands", 0),
            (properties::COLUMN_FAMILY_ID, properties::ANY_COLUMN_FAMILY),
        ] {
            properties.set_number(name, number);
        }
        for (name, text) in [
            (properties::COMPARATOR, order.name()),
            (properties::COMPRESSION, "ZSTD"),
            (properties::WHOLE_KEY_FILTERING, "1"),
            (properties::PREFIX_FILTERING, "0"),
            (properties::PREFIX_EXTRACTOR, "nullptr"),
            (properties::DB_IDENTITY, "nvtier"),
            (properties::SESSION_IDENTITY, &random_session()),
        ] {
            properties.set(name, text);
        }
        // In a file marked as external, RocksDB gives all keys one sequence number.
        if !self.any_sequence {
            properties.set(properties::EXTERNAL_VERSION, 2u32.to_le_bytes());
            properties.set(properties::GLOBAL_SEQUENCE, 0u64.to_le_bytes());
        }
        properties
    }
}

/// About 100 bits from the hasher's keys, which the system supplies and no program can seed.
/// The time and process tell forks apart, which inherit those keys.
fn random_session() -> String {
    let (hasher, moment) = (RandomState::new(), (SystemTime::now(), std::process::id()));
    (0..SESSION_DIGITS)
        .filter_map(|place| char::from_digit((hasher.hash_one((moment, place)) % 36) as u32, 36))
        .map(|digit| digit.to_ascii_uppercase())
        .collect()
}
