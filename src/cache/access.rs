//! One step of a trace: what a cache can report, and a simulator replay.

use super::key::Key;

/// Something that was asked of a cache. See [`CacheBuilder::observer`](crate::CacheBuilder::observer)
/// and [`Simulator`](crate::Simulator).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Access {
    /// What was asked.
    pub kind: AccessKind,
    /// Of which block.
    pub key: Key,
    /// The block's size in DRAM; 0 where it is not known, for a removal or an inheritance.
    pub block_bytes: u32,
    /// The block's size on NVM, as far as it is known before [`Codec::encode`](crate::Codec::encode).
    pub stored_bytes: u32,
}

/// The kinds of [`Access`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AccessKind {
    /// A read that got its block, from any tier or a loader.
    Read,
    /// [`Cache::insert`](crate::Cache::insert).
    Insert,
    /// [`Cache::remove`](crate::Cache::remove).
    Remove,
    /// A store has written a block that takes the place of cached ones, and gives it to NVM.
    Inherit,
}

impl Access {
    /// Sizes past 4 GiB count as that.
    #[inline]
    pub fn new(kind: AccessKind, key: Key, block_bytes: usize, stored_bytes: usize) -> Self {
        let small = |bytes| u32::try_from(bytes).unwrap_or(u32::MAX);
        Self { kind, key, block_bytes: small(block_bytes), stored_bytes: small(stored_bytes) }
    }
}
