//! A table: an SST file on flash, read through the cache.

mod writer;

pub use writer::{Dictionary, TableOptions, TableWriter};
