//! A key-value store: a log-structured merge tree of tables, read through the cache.
//!
//! ```text
//! write -> log -> memtable -> (flush) -> level 0 -> (compaction) -> ... -> last level
//! ```
//!
//! Reads run on the caller's thread and take no lock of the store's. Writes are ordered by one lock,
//! and share their system calls outside it. `engine` has the lock order.

mod batch;
mod builder;
mod compaction;
mod config;
mod descriptors;
mod dictionary_pool;
mod directory;
mod engine;
mod files;
mod handle;
mod ingest;
mod manifest;
mod memtable;
mod merge;
mod output;
mod plan;
mod recovery;
mod repair;
mod scan;
mod snapshot;
mod source;
mod stats;
#[cfg(test)]
mod tests;
mod tree;
mod versions;
mod view;
mod yielder;

pub use batch::Batch;
pub use builder::StoreBuilder;
pub use handle::Store;
pub use ingest::Ingestion;
pub use repair::Repair;
pub use scan::StoreScan;
pub use snapshot::Snapshot;
pub use stats::StoreStats;
