//! The name of a block.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Names a block with 128 bits, and says whether its bytes can change.
///
/// The two kinds are separate key spaces: `Key::mutable(1)` and `Key::immutable(1)` are unrelated.
/// Keys outlive the process, so derive them from something that does too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    // Not a `u128`, whose alignment would add eight bytes to every cached block.
    id: [u8; 16],
    mutable: bool,
    /// It is a [`TypedCache`](crate::TypedCache)'s, and so not one that a user can make.
    typed: bool,
}

impl Key {
    /// A key that can be given new bytes or removed. Its earlier value never comes back, not even
    /// after a crash; to ensure that, a change may have to wait for one small write to NVM.
    pub const fn mutable(id: u128) -> Self {
        Self { id: id.to_be_bytes(), mutable: true, typed: false }
    }

    /// A key that always means the same bytes, such as a block of a finished file. Inserting or
    /// removing it never waits for NVM and never fails, but a removed block may return after a
    /// restart.
    pub const fn immutable(id: u128) -> Self {
        Self { id: id.to_be_bytes(), mutable: false, typed: false }
    }

    /// The number that the key was made from.
    pub const fn id(self) -> u128 {
        u128::from_be_bytes(self.id)
    }

    /// Whether the key came from [`Key::mutable`].
    pub const fn is_mutable(self) -> bool {
        self.mutable
    }

    /// The same number and kind, in the key space of typed caches or out of it.
    pub(crate) const fn typed(self, typed: bool) -> Self {
        Self { typed, ..self }
    }

    pub(crate) const fn is_typed(self) -> bool {
        self.typed
    }

    /// Summaries store this hash, so it is part of the device format.
    #[inline]
    pub(crate) fn hashed(self, seed: u64) -> HashedKey {
        let seed = if self.typed { !seed } else { seed };
        let hash = xxh3_64_with_seed(&self.id, seed) & !1 | u64::from(self.mutable);
        HashedKey { key: self, hash: KeyHash(hash) }
    }
}

/// A key's hash. The lowest bit is the key's kind, so keys of different kinds never collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash(pub(crate) u64);

impl KeyHash {
    pub(crate) fn is_mutable(self) -> bool {
        self.0 & 1 == 1
    }

    /// The top bits chose the shard and the lowest is the kind; a table needs both ends to vary.
    #[inline]
    pub(crate) fn for_table(self) -> u64 {
        self.0.rotate_right(8)
    }

    /// One of `0..count`, chosen by the upper half of the hash.
    #[inline]
    pub(crate) fn pick(self, count: usize) -> usize {
        (((self.0 >> 32) * count as u64) >> 32) as usize
    }
}

/// A key with its hash, which is computed once and serves every tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HashedKey {
    pub(crate) key: Key,
    pub(crate) hash: KeyHash,
}
