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
    /// as it is. It runs on the cache's own threads, and only for admitted blocks. If it panics, that
    /// block is skipped.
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
    /// The lengths of the two forms. In a simulation they are all there is of a block.
    pub(crate) block_bytes: usize,
    pub(crate) stored_bytes: usize,
}

impl Loaded {
    /// A block in the form that readers use.
    pub fn new(block: impl Into<Bytes>) -> Self {
        let block = block.into();
        Self { block_bytes: block.len(), stored_bytes: block.len(), block, stored: None }
    }

    /// Adds the form that NVM should hold, which saves a call to [`Codec::encode`].
    #[must_use]
    pub fn stored_as(self, encoding: u8, stored: impl Into<Bytes>) -> Self {
        let stored = stored.into();
        Self { stored_bytes: stored.len(), stored: Some((encoding, stored)), ..self }
    }

    /// A block whose stored form is not at hand, but is known to have `stored_bytes`.
    #[inline]
    pub(crate) fn sized(block: Bytes, block_bytes: usize, stored_bytes: usize) -> Self {
        Self { block, stored: None, block_bytes, stored_bytes }
    }

    /// The length of the [payload](Self::payload), and whether the codec is still to shrink it.
    #[inline]
    pub(crate) fn payload_bytes(&self, form: Form<'_>) -> (usize, bool) {
        let is_simulated = self.block.is_empty();
        match form {
            Form::Stored(_) if self.stored.is_some() || is_simulated => (self.stored_bytes, false),
            Form::Stored(codec) => (self.block_bytes, codec.is_some()),
            Form::Plain => (self.block_bytes, false),
        }
    }

    pub(crate) fn payload(&self, form: Form<'_>) -> Payload {
        let (encoding, bytes, encoder) = match (form, &self.stored) {
            (Form::Stored(_), Some((encoding, stored))) => (*encoding, stored, None),
            (Form::Stored(codec), None) => (PLAIN, &self.block, codec.cloned()),
            (Form::Plain, _) => (PLAIN, &self.block, None),
        };
        Payload { encoding, bytes: bytes.clone(), length: self.payload_bytes(form).0, encoder }
    }
}

/// The form in which NVM is to keep a block.
#[derive(Clone, Copy)]
pub(crate) enum Form<'a> {
    /// The one that it came with, or else what this codec makes of it.
    Stored(Option<&'a Arc<dyn Codec>>),
    Plain,
}

/// A block on its way to NVM.
#[derive(Clone)]
pub(crate) struct Payload {
    pub(crate) encoding: u8,
    pub(crate) bytes: Bytes,
    /// That of `bytes`, except in a simulation, which has none.
    pub(crate) length: usize,
    /// Set while `bytes` are plain and have yet to be offered to [`Codec::encode`].
    pub(crate) encoder: Option<Arc<dyn Codec>>,
}

impl Payload {
    pub(crate) fn stored(encoding: u8, bytes: Bytes) -> Self {
        Self { encoding, length: bytes.len(), bytes, encoder: None }
    }

    /// What to write.
    pub(crate) fn encode(&self) -> Self {
        match self.encoder.as_ref().and_then(|codec| codec.encode(&self.bytes)) {
            Some((encoding, stored)) if encoding != PLAIN => Self::stored(encoding, stored.into()),
            _ => Self { encoder: None, bytes: self.bytes.clone(), ..*self },
        }
    }
}

/// The share of their length that the codec has lately taken off blocks, as the bits of an `f32`.
#[derive(Default)]
pub(crate) struct Shrinkage(AtomicU32);

impl Shrinkage {
    /// The mean is over about this many blocks.
    const WINDOW: f32 = 64.0;

    /// Only one thread at a time calls this.
    pub(crate) fn note(&self, block_bytes: usize, stored_bytes: usize) {
        let saved = (1.0 - stored_bytes as f32 / block_bytes.max(1) as f32).max(0.0);
        let mean = self.mean();
        self.0.store((mean + (saved - mean) / Self::WINDOW).to_bits(), Relaxed);
    }

    /// The length that a block is expected to shrink to.
    pub(crate) fn of(&self, block_bytes: usize) -> usize {
        block_bytes.saturating_sub((block_bytes as f32 * self.mean()) as usize)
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
