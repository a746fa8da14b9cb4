//! Tables made to order, including ones that our writer would never produce.

mod damage;
mod foreign;
mod model;
mod pitfalls;

use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use nvtier_sst::block::BlockBuilder;
use nvtier_sst::builder::{Builder, Options};
use nvtier_sst::checksum::trailer;
use nvtier_sst::coding::Handle;
use nvtier_sst::compression::NONE;
use nvtier_sst::footer::Footer;
use nvtier_sst::index::{IndexBuilder, IndexFormat, IndexKind};
use nvtier_sst::key::{InternalKey, Kind};
use nvtier_sst::metaindex::{self, Metaindex};
use nvtier_sst::properties::{self, Properties};
use tempfile::TempDir;

use crate::{Cache, Result, Table};

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    user: Vec<u8>,
    sequence: u64,
    kind: Kind,
    value: Vec<u8>,
}

impl Entry {
    fn new(user: impl AsRef<[u8]>, sequence: u64, kind: Kind, value: impl AsRef<[u8]>) -> Self {
        Self { user: user.as_ref().into(), sequence, kind, value: value.as_ref().into() }
    }

    fn key(&self) -> InternalKey<'_> {
        InternalKey { user: &self.user, sequence: self.sequence, kind: self.kind }
    }
}

/// Compressible rows, whose values start with `tag`.
fn rows(count: usize, tag: &str) -> Vec<Entry> {
    let value = |row| format!("{tag}: row {row} of a table of rows, scoring {}", row * 7919 % 1000);
    (0..count).map(|row| Entry::new(format!("key{row:06}"), 1, Kind::VALUE, value(row))).collect()
}

fn pairs_of(entries: &[Entry]) -> Vec<(Bytes, Bytes)> {
    entries.iter().map(|entry| (entry.user.clone().into(), entry.value.clone().into())).collect()
}

fn scan(table: &Table) -> Result<Vec<(Bytes, Bytes)>> {
    table.iter().collect()
}

fn dram(bytes: u64) -> Cache {
    Cache::builder().dram(bytes).open().unwrap()
}

fn block_of(entries: &[Entry]) -> Vec<u8> {
    let mut block = BlockBuilder::new(1);
    for entry in entries {
        let mut key = Vec::new();
        entry.key().put(&mut key);
        block.add(&key, &entry.value);
    }
    block.finish().to_vec()
}

/// A table up to its properties, which are still open to change.
#[derive(Default)]
struct Image {
    bytes: Vec<u8>,
    index: Handle,
    metaindex: Metaindex,
    properties: Properties,
}

impl Image {
    fn built(entries: &[Entry], options: Options) -> Self {
        let mut builder = Builder::new(Vec::new(), options).unwrap();
        entries.iter().for_each(|entry| builder.add(entry.key(), &entry.value).unwrap());
        let built = builder.finish().unwrap();
        let mut bytes = built.sink;
        let footer = Footer::decode(&bytes[bytes.len() - Footer::LEN..], 0).unwrap();
        let metaindex = Metaindex::decode(
            &bytes[footer.metaindex.offset as usize..][..footer.metaindex.size as usize],
        )
        .unwrap();
        bytes.truncate(metaindex.get(metaindex::PROPERTIES).unwrap().offset as usize);
        Self { bytes, index: footer.index.unwrap(), metaindex, properties: built.properties }
    }

    /// One data block with a sound checksum, whatever it holds, indexed under the key `z`.
    fn of_block(stored: &[u8], compression: u8) -> Self {
        let mut image = Self::default();
        let mut index = IndexBuilder::new(1);
        index.add(b"z", image.append(stored, compression));
        image.index = image.append(&index.finish(), NONE);
        image.properties.set_index_format(IndexFormat {
            kind: IndexKind::Plain,
            user_keys: true,
            delta: true,
        });
        image
    }

    fn append(&mut self, stored: &[u8], compression: u8) -> Handle {
        let handle = Handle { offset: self.bytes.len() as u64, size: stored.len() as u64 };
        self.bytes.extend(stored.iter().chain(&trailer(stored, compression)));
        handle
    }

    fn with_meta(mut self, name: &str, block: &[u8]) -> Self {
        let handle = self.append(block, NONE);
        self.metaindex.insert(name, handle);
        self
    }

    fn with_range_deletions(mut self, ranges: &[Entry]) -> Self {
        let entries = self.properties.number(properties::ENTRIES).unwrap().unwrap();
        self.properties.set_number(properties::ENTRIES, entries + ranges.len() as u64);
        self.properties.set_number(properties::RANGE_DELETIONS, ranges.len() as u64);
        self.with_meta(metaindex::RANGE_DELETIONS, &block_of(ranges))
    }

    fn with_property(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.properties.set(name, value);
        self
    }

    fn finish(self) -> Vec<u8> {
        let properties = self.properties.encode();
        let mut image = self.with_meta(metaindex::PROPERTIES, &properties);
        let metaindex = image.append(&image.metaindex.encode(), NONE);
        [image.bytes, Footer::encode(metaindex, image.index)].concat()
    }
}

/// A directory beside the test binary: `/tmp` may be tmpfs, which hides alignment faults.
struct Shelf(TempDir);

impl Shelf {
    fn new() -> Self {
        Self(tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap())
    }

    fn put(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.0.path().join(name);
        fs::write(&path, bytes).unwrap();
        path
    }

    fn open(&self, image: Image, cache: &Cache) -> Result<Table> {
        Table::open(self.put("table.sst", &image.finish()), cache)
    }
}
