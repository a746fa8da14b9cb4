//! A block: sorted entries whose keys share prefixes, with restart points to search by.
//!
//! ```text
//! block   entries | restart offsets: u32 each | [hash index] | flags and restart count: u32
//! entry   shared: varint | unshared: varint | value length: varint | key suffix | value
//! ```
//!
//! An entry at a restart point shares nothing with the key before it. RocksDB 11 can also keep the
//! values apart, after the last key: the offset of that section then precedes the last word, and
//! each restart entry has a fourth varint, the place of its value in the section.

mod builder;
mod cursor;
mod layout;
#[cfg(test)]
mod tests;
mod trail;
mod warm;

pub use builder::BlockBuilder;
pub use cursor::{Cursor, Opaque, Values};
