//! Takes in the pairs of other people's tables.
//!
//! They are rewritten, not linked: that checks every block, gives them the store's layout and
//! filters, and leaves the store with one entry for each key and no tie to the source.

mod copy;
mod inputs;
mod range_deletions;
mod rocksdb;
mod selection;

pub use inputs::Ingestion;
