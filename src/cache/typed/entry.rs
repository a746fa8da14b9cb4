//! A typed entry as DRAM holds it.

use std::any::Any;

use bytes::Bytes;
use smallvec::SmallVec;

use super::options::EntryOptions;
use super::record::{Body, Record};
use super::value::TypedValue;
use crate::cache::contents::{Contents, Object};

pub(super) struct Entry<V> {
    /// The view's prefix, and the whole key. A short one is inline, to spare a hit a cache miss.
    pub(super) name: SmallVec<[u8; 64]>,
    pub(super) options: EntryOptions,
    pub(super) value: V,
}

impl<V: TypedValue> Entry<V> {
    /// `None` if the value is of another type.
    #[inline]
    pub(super) fn of(contents: &Contents) -> Option<&Self> {
        let Contents::Object(object) = contents else { return None };
        (&**object as &dyn Any).downcast_ref()
    }

    pub(super) fn record(&self, body: Body) -> Bytes {
        Record { name: &*self.name, options: self.options, body }.encode()
    }
}

impl<V: TypedValue> Object for Entry<V> {
    fn encode(&self) -> Option<Bytes> {
        Some(self.record(Body::Value(self.value.encode()?)))
    }
}
