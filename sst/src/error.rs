//! Why bytes could not be decoded. The caller knows the file and offset, and adds them.

use std::borrow::Cow;

use crate::compression::DecompressError;

/// The result of decoding.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure to decode.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The bytes differ from those that were written.
    #[error("fails its checksum")]
    Checksum,
    /// The bytes break the format, for the reason given.
    #[error("is damaged: {0}")]
    Corrupt(Cow<'static, str>),
    /// The bytes use the feature named, which this crate cannot read.
    #[error("uses {0}, which is unsupported")]
    Unsupported(Cow<'static, str>),
}

impl Error {
    /// `reason` is a clause: `an entry runs past the end`.
    #[cold]
    pub fn corrupt(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Corrupt(reason.into())
    }

    /// `feature` is a noun: `format version 9`.
    #[cold]
    pub fn unsupported(feature: impl Into<Cow<'static, str>>) -> Self {
        Self::Unsupported(feature.into())
    }
}

impl From<DecompressError> for Error {
    fn from(cause: DecompressError) -> Self {
        match cause {
            DecompressError::UnknownCodec(id) => {
                Self::unsupported(format!("compression type {id}"))
            }
            DecompressError::TooLarge(size) => {
                Self::unsupported(format!("a decompressed size of {size} bytes"))
            }
            DecompressError::Damaged => Self::corrupt("it does not decompress"),
        }
    }
}
