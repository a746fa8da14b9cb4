//! The types that can be keys.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;

/// A key of a [`TypedCache`](crate::TypedCache). Two keys are the same if their bytes are.
///
/// Strings and byte strings are their own bytes, and integers are big-endian. With the `serde` feature,
/// `Serde` wraps any other type.
pub trait TypedKey {
    /// At most 64 KiB, or `None` if the key cannot be encoded. They outlive the process, so they must
    /// not depend on addresses, on a hasher's state or on the compiler.
    fn to_bytes(&self) -> Option<Cow<'_, [u8]>>;
}

macro_rules! keys_of_bytes {
    ($($key:ty),*) => {$(
        impl TypedKey for $key {
            #[inline]
            fn to_bytes(&self) -> Option<Cow<'_, [u8]>> {
                Some(Cow::Borrowed(AsRef::<[u8]>::as_ref(self)))
            }
        }
    )*};
}

macro_rules! keys_of_integers {
    ($($key:ty),*) => {$(
        impl TypedKey for $key {
            #[inline]
            fn to_bytes(&self) -> Option<Cow<'_, [u8]>> {
                Some(Cow::Owned(self.to_be_bytes().into()))
            }
        }
    )*};
}

macro_rules! keys_of_pointers {
    ($($key:ty),*) => {$(
        impl<K: TypedKey + ?Sized> TypedKey for $key {
            #[inline]
            fn to_bytes(&self) -> Option<Cow<'_, [u8]>> {
                K::to_bytes(self)
            }
        }
    )*};
}

keys_of_bytes!(str, String, [u8], Vec<u8>, Bytes);
keys_of_integers!(u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);
keys_of_pointers!(&K, Box<K>, Arc<K>);

impl<const N: usize> TypedKey for [u8; N] {
    #[inline]
    fn to_bytes(&self) -> Option<Cow<'_, [u8]>> {
        Some(Cow::Borrowed(self))
    }
}
