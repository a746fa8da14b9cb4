//! A second-level block cache on a fast device, between DRAM and flash.

mod cache;
mod choice;
mod device;
mod encoding;
mod error;
mod records;
mod sealed;
mod span;
mod store;
mod table;
mod wal;

pub use bytes::Bytes;
pub use cache::{
    Access, AccessKind, Admission, Cache, CacheBuilder, Candidate, Codec, Eviction, Filter, Key,
    Latency, Ledger, Loaded, NvmStats, Overheads, Placement, Simulator, Skipped, Stats,
};
pub use device::{IoMode, ModeProbe, Probe};
pub use error::{Error, ErrorKind, Result};
pub use records::{
    HashIndex, Index, OrderedIndex, Records, RecordsBuilder, RecordsScan, RecordsStats,
};
pub use store::{Batch, Snapshot, Store, StoreBuilder, StoreScan, StoreStats};
pub use table::{Dictionary, Scan, Table, TableInfo, TableOptions, TableWriter};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
