//! The two forms of a block: decoded in DRAM, stored on NVM.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::Bytes;

use super::contents::{Contents, Hints, Object};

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
    pub(crate) block: Contents,
    stored: Option<(u8, Bytes)>,
    /// What the two forms take. In a simulation that is all there is of a block.
    pub(crate) block_bytes: usize,
    pub(crate) stored_bytes: usize,
    pub(crate) hints: Hints,
}

impl Loaded {
    /// A block in the form that readers use.
    #[inline]
    pub fn new(block: impl Into<Bytes>) -> Self {
        let block: Bytes = block.into();
        let length = block.len();
        Self::sized(Contents::Bytes(block), length, length)
    }

    /// Adds the form that NVM should hold, which saves a call to [`Codec::encode`].
    #[must_use]
    pub fn stored_as(self, encoding: u8, stored: impl Into<Bytes>) -> Self {
        let stored = stored.into();
        Self { stored_bytes: stored.len(), stored: Some((encoding, stored)), ..self }
    }

    /// A block whose stored form is not at hand, but is known to have `stored_bytes`.
    #[inline]
    pub(crate) fn sized(block: Contents, block_bytes: usize, stored_bytes: usize) -> Self {
        Self { block, stored: None, block_bytes, stored_bytes, hints: Hints::default() }
    }

    /// Whether the block in DRAM will be enough to offer it to NVM again.
    #[inline]
    pub(crate) fn can_be_offered_later(&self) -> bool {
        let needs_stored_form = matches!(self.block, Contents::Object(_)) && self.stored.is_some();
        !(self.hints.skips_nvm || needs_stored_form)
    }

    /// The length of the [payload](Self::payload), and whether the codec is still to shrink it.
    #[inline]
    pub(crate) fn payload_bytes(&self, form: Form<'_>) -> (usize, bool) {
        let Contents::Bytes(block) = &self.block else { return (self.stored_bytes, false) };
        match form {
            // A simulation has no bytes.
            Form::Stored(_) if self.stored.is_some() || block.is_empty() => {
                (self.stored_bytes, false)
            }
            Form::Stored(codec) => (self.block_bytes, codec.is_some()),
            Form::Plain => (self.block_bytes, false),
        }
    }

    pub(crate) fn payload(&self, form: Form<'_>) -> Payload {
        let (encoding, bytes, encoder) = match (&self.block, form, &self.stored) {
            (Contents::Bytes(block), Form::Plain, _) => (PLAIN, block.clone(), None),
            (_, _, Some((encoding, stored))) => (*encoding, stored.clone(), None),
            (Contents::Bytes(block), Form::Stored(codec), None) => {
                (PLAIN, block.clone(), codec.cloned().map(Encoder::Codec))
            }
            (Contents::Object(object), _, None) => {
                (PLAIN, Bytes::new(), Some(Encoder::Object(Arc::clone(object))))
            }
        };
        Payload { encoding, bytes, length: self.payload_bytes(form).0, encoder }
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
    /// That of `bytes`, except in a simulation and for an object, which have none.
    pub(crate) length: usize,
    /// Set until it has been [encoded](Payload::encode).
    pub(crate) encoder: Option<Encoder>,
}

#[derive(Clone)]
pub(crate) enum Encoder {
    /// The bytes are plain, and this may shrink them.
    Codec(Arc<dyn Codec>),
    Object(Arc<dyn Object>),
}

impl Payload {
    pub(crate) fn stored(encoding: u8, bytes: Bytes) -> Self {
        Self { encoding, length: bytes.len(), bytes, encoder: None }
    }

    /// What to write, or `None` if an object cannot be encoded.
    pub(crate) fn encode(&self) -> Option<Self> {
        let shrunk = match &self.encoder {
            Some(Encoder::Object(object)) => return Some(Self::stored(PLAIN, object.encode()?)),
            Some(Encoder::Codec(codec)) => codec.encode(&self.bytes),
            None => None,
        };
        Some(match shrunk {
            Some((encoding, stored)) if encoding != PLAIN => Self::stored(encoding, stored.into()),
            _ => Self { encoder: None, bytes: self.bytes.clone(), ..*self },
        })
    }

    /// For a reader that finds it waiting.
    pub(crate) fn loaded(&self, codec: Option<&dyn Codec>) -> Option<Loaded> {
        let block = match (&self.encoder, self.encoding) {
            (Some(Encoder::Object(object)), _) => {
                return Some(Loaded::sized(Contents::Object(Arc::clone(object)), 0, self.length));
            }
            (_, PLAIN) => self.bytes.clone(),
            (_, encoding) => codec?.decode(encoding, &self.bytes)?,
        };
        Some(Loaded { stored_bytes: self.length, ..Loaded::new(block) })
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

/// Restores a block that has been read from NVM.
#[inline]
pub(crate) fn decode(codec: Option<&dyn Codec>, encoding: u8, stored: &[u8]) -> Option<Loaded> {
    let block = match encoding {
        PLAIN => Bytes::copy_from_slice(stored),
        _ => codec?.decode(encoding, stored)?,
    };
    Some(Loaded { stored_bytes: stored.len(), ..Loaded::new(block) })
}
