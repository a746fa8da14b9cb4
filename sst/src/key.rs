//! Internal keys and their order.
//!
//! An internal key is the user's key followed by a fixed 64-bit tag, `sequence << 8 | kind`. Keys
//! sort by user key, then by descending tag, so the newest version of a key comes first.

use std::cmp::Ordering;

use crate::{Error, Result};

/// The bytes that an internal key adds to a user key.
pub const TAG_LEN: usize = 8;

/// The highest sequence number. A read at this sequence sees everything.
pub const MAX_SEQUENCE: u64 = (1 << 56) - 1;

/// What an entry says about its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

impl Kind {
    /// The key is deleted.
    pub const DELETE: Self = Self(0);
    /// The key has the entry's value.
    pub const VALUE: Self = Self(1);
    /// The key, which was written once, is deleted.
    pub const SINGLE_DELETE: Self = Self(7);
    /// Older keys from this one up to the entry's value are deleted.
    pub const RANGE_DELETE: Self = Self(0x0f);

    /// Whether the entry holds a value, as opposed to deleting one.
    ///
    /// Kinds whose meaning lies outside the table are unsupported.
    #[inline]
    pub fn is_value(self) -> Result<bool> {
        match self {
            Self::VALUE => Ok(true),
            Self::DELETE | Self::SINGLE_DELETE => Ok(false),
            Self(2) => Err(Error::unsupported("merge operands")),
            Self(0x11) => Err(Error::unsupported("blob references")),
            Self(0x14) => Err(Error::unsupported("deletions with timestamps")),
            Self(0x16) => Err(Error::unsupported("wide columns")),
            Self(0x18) => Err(Error::unsupported("values with a write time")),
            Self(other) => Err(Error::unsupported(format!("entry type {other:#04x}"))),
        }
    }
}

/// An internal key, taken apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InternalKey<'a> {
    /// The key as the user gave it.
    pub user: &'a [u8],
    /// When it was written; at most [`MAX_SEQUENCE`].
    pub sequence: u64,
    /// What was written.
    pub kind: Kind,
}

impl<'a> InternalKey<'a> {
    /// A target that sorts just before every version of `user` that is visible at `sequence`.
    #[inline]
    pub fn seek(user: &'a [u8], sequence: u64) -> Self {
        Self { user, sequence, kind: Kind(u8::MAX) }
    }

    /// Takes an encoded key apart.
    #[inline]
    pub fn parse(encoded: &'a [u8]) -> Result<Self> {
        let Some((user, tag)) = encoded.split_last_chunk::<TAG_LEN>() else {
            return Err(Error::corrupt("a key is too short to hold a sequence number"));
        };
        let tag = u64::from_le_bytes(*tag);
        Ok(Self { user, sequence: tag >> 8, kind: Kind(tag as u8) })
    }

    /// Appends the encoded key.
    #[inline]
    pub fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.user);
        out.extend_from_slice(&self.tag().to_le_bytes());
    }

    #[inline]
    fn tag(self) -> u64 {
        self.sequence << 8 | u64::from(self.kind.0)
    }
}

/// The order of user keys in a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// Ascending bytes.
    #[default]
    Bytewise,
    /// Descending bytes.
    Reversed,
}

impl Order {
    /// The order that a RocksDB or MyRocks comparator of this name gives.
    pub fn from_name(name: &[u8]) -> Result<Self> {
        match name {
            b"leveldb.BytewiseComparator" | b"RocksDB_SE_v3.10" => Ok(Self::Bytewise),
            b"rocksdb.ReverseBytewiseComparator" | b"rev:RocksDB_SE_v3.10" => Ok(Self::Reversed),
            _ => Err(Error::unsupported(format!("the comparator \"{}\"", name.escape_ascii()))),
        }
    }

    /// The name of RocksDB's own comparator for this order.
    pub fn name(self) -> &'static str {
        match self {
            Self::Bytewise => "leveldb.BytewiseComparator",
            Self::Reversed => "rocksdb.ReverseBytewiseComparator",
        }
    }

    /// Compares user keys.
    #[inline]
    pub fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Bytewise => compare_bytes(a, b),
            Self::Reversed => compare_bytes(b, a),
        }
    }

    /// Compares internal keys.
    #[inline]
    pub fn compare_internal(self, a: InternalKey<'_>, b: InternalKey<'_>) -> Ordering {
        self.compare(a.user, b.user).then_with(|| b.tag().cmp(&a.tag()))
    }
}

/// Keys are short and differ early, so words compared in line beat a call to `memcmp`.
#[inline]
fn compare_bytes(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let (Some((x, a_rest)), Some((y, b_rest))) =
        (a.split_first_chunk(), b.split_first_chunk())
    {
        if x != y {
            return u64::from_be_bytes(*x).cmp(&u64::from_be_bytes(*y));
        }
        (a, b) = (a_rest, b_rest);
    }
    a.iter().cmp(b)
}

/// The length of the longest prefix that `a` and `b` share.
#[inline]
pub fn shared_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(x, y)| x == y).count()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn orders_agree_with_slices(prefix in vec(any::<u8>(), 0..20), a in vec(126..130u8, 0..12), b in vec(126..130u8, 0..12)) {
            let (a, b) = ([&prefix[..], &a].concat(), [&prefix[..], &b].concat());
            prop_assert_eq!(Order::Bytewise.compare(&a, &b), a.cmp(&b));
            prop_assert_eq!(Order::Reversed.compare(&a, &b), b.cmp(&a));
        }
    }

    #[test]
    fn a_seek_target_falls_between_newer_and_visible_versions() {
        let version = |sequence| InternalKey { user: b"k", sequence, kind: Kind::VALUE };
        for order in [Order::Bytewise, Order::Reversed] {
            assert!(order.compare_internal(version(8), InternalKey::seek(b"k", 7)).is_lt());
            assert!(order.compare_internal(version(7), InternalKey::seek(b"k", 7)).is_gt());
        }
    }

    #[test]
    fn myrocks_comparators_are_known() {
        assert_eq!(Order::from_name(b"RocksDB_SE_v3.10"), Ok(Order::Bytewise));
        assert_eq!(Order::from_name(b"rev:RocksDB_SE_v3.10"), Ok(Order::Reversed));
    }
}
