//! The two forms of a block: decoded in DRAM, stored on NVM.

use std::sync::Arc;

use bytes::Bytes;

/// The encoding of a block that is stored as it is.
pub(crate) const PLAIN: u8 = 0;

/// Converts between the form of a block that readers use and the one that NVM holds.
///
/// Each stored block carries a one-byte encoding whose meaning is the codec's own, except that 0
/// means "as it is" and never reaches the codec. See [`Cache::with_codec`](crate::Cache::with_codec).
pub trait Codec: Send + Sync {
    /// Restores a block. The bytes have passed their checksum. `None` makes the read a miss.
    fn decode(&self, encoding: u8, stored: &[u8]) -> Option<Bytes>;

    /// Gives the encoding and stored form of a block that came without one, or `None` to store it
    /// as it is. It runs on the cache's own thread, and only for admitted blocks.
    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        let _ = block;
        None
    }
}

/// A block that a loader has fetched.
#[derive(Clone, Debug)]
pub struct Loaded {
    pub(crate) block: Bytes,
    stored: Option<(u8, Bytes)>,
}

impl Loaded {
    /// A block in the form that readers use.
    pub fn new(block: impl Into<Bytes>) -> Self {
        Self { block: block.into(), stored: None }
    }

    /// Adds the form that NVM should hold, which saves a call to [`Codec::encode`].
    #[must_use]
    pub fn stored_as(mut self, encoding: u8, stored: impl Into<Bytes>) -> Self {
        self.stored = Some((encoding, stored.into()));
        self
    }

    pub(crate) fn stored_bytes(&self) -> usize {
        self.stored.as_ref().map_or(&self.block, |(_, stored)| stored).len()
    }

    pub(crate) fn into_payload(self, codec: Option<&Arc<dyn Codec>>) -> Payload {
        match self.stored {
            Some((encoding, bytes)) => Payload { encoding, bytes, encoder: None },
            None => Payload { encoding: PLAIN, bytes: self.block, encoder: codec.cloned() },
        }
    }
}

/// A block on its way to NVM.
pub(crate) struct Payload {
    pub(crate) encoding: u8,
    pub(crate) bytes: Bytes,
    /// Set while `bytes` are plain and have yet to be offered to [`Codec::encode`].
    pub(crate) encoder: Option<Arc<dyn Codec>>,
}

impl Payload {
    /// The encoding and bytes to write.
    pub(crate) fn encode(&self) -> (u8, Bytes) {
        match self.encoder.as_ref().and_then(|codec| codec.encode(&self.bytes)) {
            Some((encoding, stored)) if encoding != PLAIN => (encoding, stored.into()),
            _ => (self.encoding, self.bytes.clone()),
        }
    }
}

pub(crate) fn decode(codec: Option<&dyn Codec>, encoding: u8, stored: &[u8]) -> Option<Bytes> {
    match encoding {
        PLAIN => Some(Bytes::copy_from_slice(stored)),
        _ => codec?.decode(encoding, stored),
    }
}
