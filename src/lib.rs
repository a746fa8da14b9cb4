//! A second-level block cache on a fast device ("NVM"), between DRAM and the flash that holds the data.
//!
//! | Start from | To |
//! |---|---|
//! | [`Cache`] | cache the blocks of your own engine, in DRAM and on NVM |
//! | [`TypedCache`] | cache any keys and values there, from threads or from async tasks |
//! | [`Table`], [`TableWriter`] | read and write RocksDB's SST files through a cache |
//! | [`Store`] | keep ordered pairs, with batches and snapshots, in tables |
//! | [`Records`] | spread single records over DRAM, NVM and flash |
//! | [`CacheDevice`] | look at, verify or clear a cache's device |
//! | [`Simulator`], [`Ledger`], [`Probe`] | predict a cache's hits, read its wear, and try its device |
//!
//! Handles are `Send + Sync` and cheap to clone. Every fallible call returns one [`Error`], which names
//! the file and offset at fault. A missing key is `None`, not an error.

mod cache;
mod checksum;
mod choice;
mod device;
mod encoding;
mod error;
mod ledger;
mod records;
mod sealed;
mod span;
mod store;
mod table;
mod wal;
mod wear;

pub use bytes::Bytes;
#[cfg(feature = "serde")]
pub use cache::Serde;
pub use cache::{
    Access, AccessKind, Admission, Cache, CacheBuilder, CacheDevice, CacheDeviceInfo, CacheStats,
    Candidate, Codec, Eviction, Filter, JournalState, Key, Latency, Loaded, NvmStats, Overheads,
    Placement, Simulator, Skipped, Verification,
};
pub use cache::{EntryOptions, TypedCache, TypedKey, TypedValue};
pub use device::{IoMode, ModeProbe, Probe};
pub use error::{Error, ErrorKind, Result};
pub use ledger::Ledger;
pub use records::{
    HashIndex, Index, OrderedIndex, Records, RecordsBuilder, RecordsScan, RecordsStats,
};
pub use store::{Batch, Ingestion, Repair, Snapshot, Store, StoreBuilder, StoreScan, StoreStats};
pub use table::{Dictionary, Table, TableInfo, TableOptions, TableScan, TableWriter};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/async.md")]
struct AsyncGuide;
