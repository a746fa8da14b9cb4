//! What the tiers hold for a key: a block of bytes, or a typed cache's decoded value.

use std::any::Any;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use bytes::Bytes;

/// A value that is encoded only if NVM takes it.
pub(crate) trait Object: Any + Send + Sync {
    fn encode(&self) -> Option<Bytes>;
}

#[derive(Clone)]
pub(crate) enum Contents {
    Bytes(Bytes),
    /// Only under a typed key.
    Object(Arc<dyn Object>),
}

// Nothing changes an object once it is here.
impl UnwindSafe for Contents {}
impl RefUnwindSafe for Contents {}

impl Contents {
    /// For a key that is not typed.
    #[inline]
    pub(crate) fn into_bytes(self) -> Bytes {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Object(_) => Bytes::new(),
        }
    }

    pub(crate) fn is_same_object(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Object(one), Self::Object(other)) if Arc::ptr_eq(one, other))
    }
}

impl fmt::Debug for Contents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => bytes.fmt(f),
            Self::Object(_) => f.write_str("Object"),
        }
    }
}

/// What its owner has asked for one block, whatever the placement and the admission rule say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Hints {
    pub(crate) skips_dram: bool,
    pub(crate) skips_nvm: bool,
    pub(crate) skips_admission: bool,
}
