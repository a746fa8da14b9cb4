//! Block compression: every codec that RocksDB ships is read, and zstd is written.
//!
//! ```text
//! snappy:     raw stream, which begins with its own size
//! the others: varint32 decompressed size | raw deflate, bzip2 stream, LZ4 block or zstd frame
//! ```
//!
//! The codec is named by the type byte in each block's trailer, so one table may mix them.

mod compressor;
mod contexts;
mod decompressor;

pub use compressor::compress_alone;
pub(crate) use compressor::{Compressor, LEVEL};
pub use decompressor::{DecompressError, Decompressor};

/// The largest block that is written or decompressed, so that a damaged size cannot exhaust memory.
pub const MAX_BLOCK_SIZE: usize = 1 << 30;

/// The type byte of a block that is stored as it is.
pub const NONE: u8 = 0;
const SNAPPY: u8 = 1;
const ZLIB: u8 = 2;
const BZIP2: u8 = 3;
const LZ4: u8 = 4;
const LZ4_HC: u8 = 5;
/// The type byte of a zstd block.
pub const ZSTD: u8 = 7;
/// What RocksDB called zstd before that format was final.
const ZSTD_OLD: u8 = 0x40;
