//! Keys and values that serde encodes.

use std::borrow::Cow;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::key::TypedKey;
use super::value::TypedValue;

/// Makes any serde type a key or a value of a [`TypedCache`](crate::TypedCache).
///
/// It is stored in [postcard]'s format, which is stable and has no field names. So give the view a new
/// [name](crate::Cache::typed) when the type changes, as old bytes might still decode. A key must always
/// serialize alike, which a `HashMap` does not. Types that need a format with names, such as untagged
/// enums, are kept in DRAM but are misses on NVM.
///
/// ```
/// use nvtier::{Cache, Serde, TypedCache};
///
/// #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// struct User {
///     name: String,
/// }
///
/// let users: TypedCache<Serde<(u32, u64)>, Serde<User>> = Cache::builder().open_typed()?;
/// users.insert(Serde((1, 7)), Serde(User { name: "root".into() }))?;
/// assert!(users.get(&Serde((1, 7))).is_some_and(|user| user.name == "root"));
/// # Ok::<(), nvtier::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serde<T>(pub T);

impl<T> Deref for Serde<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Serde<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: Serialize> TypedKey for Serde<T> {
    fn to_bytes(&self) -> Option<Cow<'_, [u8]>> {
        postcard::to_extend(&self.0, Vec::with_capacity(64)).ok().map(Cow::Owned)
    }
}

impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> TypedValue for Serde<T> {
    fn encoded_len(&self) -> Option<usize> {
        postcard::serialize_with_flavor(&self.0, postcard::ser_flavors::Size::default()).ok()
    }

    fn encode(&self) -> Option<Bytes> {
        let buffer = Vec::with_capacity(self.encoded_len()?);
        postcard::to_extend(&self.0, buffer).ok().map(Bytes::from)
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        let (value, rest) = postcard::take_from_bytes(&bytes).ok()?;
        rest.is_empty().then_some(Self(value))
    }
}
