//! A store that places single records in DRAM, on NVM or on flash, after HeterMM and TaC.
//!
//! ```text
//! key -> index -> slot -> a page in DRAM  --evicted-->  a segment on NVM  --cold-->  one on flash
//!                               ^------------hot--------------'    ^-------warm--------'
//! ```
//!
//! Callers `read` and write (`engine`) on their own threads. The `flusher` writes segments and
//! checkpoints, and the `promoter` promotes.

mod batch;
mod builder;
mod config;
mod control;
mod counters;
mod directory;
mod engine;
mod eviction;
mod flusher;
mod format;
mod futures;
mod handle;
mod heat;
mod index;
mod label;
mod ledger;
mod manifest;
mod nvm;
mod open;
mod pages;
mod promoter;
mod promotions;
mod read;
mod reclaim;
mod reserve;
mod scan;
mod segment;
mod slots;
mod stats;
mod storage;
#[cfg(test)]
mod tests;
mod tier;

pub use self::builder::RecordsBuilder;
pub use self::handle::Records;
pub use self::index::{HashIndex, Index, OrderedIndex};
pub(crate) use self::label::read_ledger;
pub use self::scan::RecordsScan;
pub use self::stats::RecordsStats;
