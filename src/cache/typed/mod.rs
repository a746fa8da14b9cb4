//! A view of a cache with keys and values of the user's own types.

mod batch;
mod entry;
mod key;
mod options;
mod pacing;
mod parts;
mod record;
#[cfg(feature = "serde")]
mod serde;
mod store;
mod value;
mod view;

pub use key::TypedKey;
pub use options::EntryOptions;
pub use value::TypedValue;
pub use view::TypedCache;

#[cfg(feature = "serde")]
pub use self::serde::Serde;
