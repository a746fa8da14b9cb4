//! RocksDB's block-based table format: encoding and decoding, with no files, threads or cache.

#![forbid(unsafe_code)]
