//! SlateDB's entries as values of the cache.

use bytes::Bytes;
use nvtier::TypedValue;
use slatedb::db_cache::CachedEntry;

/// What an entry takes beyond its own `size`, at most: tags and lengths, and the names of filters.
const FRAMING_BYTES: usize = 64;

/// Unlike [`nvtier::Serde`], it gives its length without being encoded, which copies the whole entry.
#[derive(Clone)]
pub(crate) struct Entry(pub(crate) CachedEntry);

impl TypedValue for Entry {
    fn encoded_len(&self) -> Option<usize> {
        Some(self.0.size() + FRAMING_BYTES)
    }

    fn encode(&self) -> Option<Bytes> {
        let buffer = Vec::with_capacity(self.encoded_len()?);
        postcard::to_extend(&self.0, buffer).ok().map(Bytes::from)
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        postcard::from_bytes(&bytes).ok().map(Self)
    }
}
