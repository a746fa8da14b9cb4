//! The types that can be values.

use std::sync::Arc;

use bytes::Bytes;

/// A value of a [`TypedCache`](crate::TypedCache). DRAM holds it as it is, and NVM holds its encoding.
///
/// Every hit clones it, so put a large one in an `Arc`, or use [`Bytes`], which is never copied in
/// DRAM. With the `serde` feature, `Serde` wraps any other type.
pub trait TypedValue: Clone + Send + Sync + 'static {
    /// Whether a clone only counts a reference, as that of an `Arc` does. A hit then clones it under
    /// the DRAM tier's lock, which is quicker.
    const IS_SHARED: bool = false;

    /// The length of its encoding, which is 256 MiB at most, or `None` if it has none. It is asked on
    /// the caller's thread, and should be much quicker than encoding. A close estimate will do, but
    /// NVM goes without a value that is said to fit one block and does not.
    fn encoded_len(&self) -> Option<usize>;

    /// It runs on the cache's own threads, and only if NVM takes the value. If it gives `None` or
    /// panics, NVM goes without.
    fn encode(&self) -> Option<Bytes>;

    /// The bytes have passed their checksum, but may be those of an earlier version of the type.
    /// `None` makes the read a miss.
    fn decode(bytes: Bytes) -> Option<Self>;
}

impl TypedValue for Bytes {
    const IS_SHARED: bool = true;

    fn encoded_len(&self) -> Option<usize> {
        Some(self.len())
    }

    fn encode(&self) -> Option<Bytes> {
        Some(self.clone())
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        Some(bytes)
    }
}

impl TypedValue for Vec<u8> {
    fn encoded_len(&self) -> Option<usize> {
        Some(self.len())
    }

    fn encode(&self) -> Option<Bytes> {
        Some(Bytes::copy_from_slice(self))
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        Some(bytes.into())
    }
}

impl TypedValue for String {
    fn encoded_len(&self) -> Option<usize> {
        Some(self.len())
    }

    fn encode(&self) -> Option<Bytes> {
        Some(Bytes::copy_from_slice(self.as_bytes()))
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        Self::from_utf8(bytes.into()).ok()
    }
}

impl<V: TypedValue> TypedValue for Arc<V> {
    const IS_SHARED: bool = true;

    fn encoded_len(&self) -> Option<usize> {
        V::encoded_len(self)
    }

    fn encode(&self) -> Option<Bytes> {
        V::encode(self)
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        V::decode(bytes).map(Self::new)
    }
}
