//! RocksDB's block-based table format: encoding and decoding, with no files, threads or cache.

pub mod block;
pub mod builder;
pub mod checksum;
pub mod coding;
pub mod compression;
pub mod database;
mod error;
pub mod filter;
pub mod footer;
pub mod foreign;
pub mod index;
pub mod key;
pub mod metaindex;
pub mod properties;
pub mod range_deletion;

pub use error::{Error, Result};
