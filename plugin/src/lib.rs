//! A C interface to the nvtier cache, declared in `include/nvtier.h`, and with the `rocksdb` feature
//! a RocksDB `SecondaryCache` built on it.

#![allow(unsafe_code)]

mod abi;
mod block;
mod failure;
mod metrics_file;
mod registry;
mod rocksdb;
mod uri;

pub use uri::{Uri, UriError};
