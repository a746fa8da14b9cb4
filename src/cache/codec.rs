//! The two forms of a block: decoded in DRAM, stored on NVM.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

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

/// The share of their bytes that [`Codec::encode`] has lately saved blocks. Admission judges a block
/// before that runs, and would otherwise remember too few keys for what the tier holds.
#[derive(Default)]
pub(crate) struct Shrinkage(AtomicU32);

impl Shrinkage {
    /// The mean is over about this many blocks.
    const WINDOW: f32 = 64.0;

    /// Only the writer calls this.
    pub(crate) fn note(&self, payload: &Payload, stored_bytes: usize) {
        if payload.encoder.is_some() {
            let saved = (1.0 - stored_bytes as f32 / payload.bytes.len().max(1) as f32).max(0.0);
            let mean = self.mean();
            self.0.store((mean + (saved - mean) / Self::WINDOW).to_bits(), Relaxed);
        }
    }

    pub(crate) fn expected_bytes(&self, payload: &Payload) -> usize {
        let length = payload.bytes.len();
        length - payload.encoder.as_ref().map_or(0, |_| (length as f32 * self.mean()) as usize)
    }

    fn mean(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }
}

pub(crate) fn decode(codec: Option<&dyn Codec>, encoding: u8, stored: &[u8]) -> Option<Bytes> {
    match encoding {
        PLAIN => Some(Bytes::copy_from_slice(stored)),
        _ => codec?.decode(encoding, stored),
    }
}
