//! Small files that are replaced whole, in one step: the manifests of both stores.
//!
//! ```text
//! magic: 8 | version: u32 | the body, as `encoding` writes it | XXH3 of all before: u64
//! ```
//!
//! Such a file has no tail that could be torn, so any flaw is damage.

use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use crate::device::{self, OpenMode, Volume};
use crate::encoding::{self, Decode, Encode, MAX_RECORD_BYTES};
use crate::{Error, ErrorKind, Result, checksum};

pub(crate) trait Sealed: Encode + Decode<()> {
    const MAGIC: &[u8; 8];
    const VERSION: u32;
    /// What the user can do about a body that is too large.
    const TOO_LARGE: &str;

    /// Whether the fields agree with each other.
    fn is_sound(&self) -> bool;

    fn write(&self, volume: &dyn Volume, path: &Path) -> Result<()> {
        let version = Self::VERSION.to_le_bytes();
        let mut bytes = [&Self::MAGIC[..], &version, &encoding::encode(self)].concat();
        // Decoding counts a list's items at their size in memory, up to twice that in the file.
        if bytes.len() > MAX_RECORD_BYTES / 2 {
            let message = format!("would be over 32 MiB: {}", Self::TOO_LARGE);
            return Err(Error::new(ErrorKind::Full, message).in_file(path));
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        let draft = volume.draft(path)?;
        draft.device().write_at(&bytes, 0).map_err(|cause| Error::io(path, "write", cause))?;
        draft.publish()
    }

    fn read(volume: &dyn Volume, path: &Path) -> Result<Self> {
        let file = volume.open(path, OpenMode::Read)?;
        let len = |size: u64| size.min(MAX_RECORD_BYTES as u64) as usize;
        file.size()
            .and_then(|size| device::read_range(&*file, 0, len(size), decode))
            .map_err(|cause| Error::io(path, "read", cause))?
            .map_err(|error| error.in_file(path))
    }
}

fn decode<T: Sealed>(bytes: &[u8]) -> Result<T> {
    let damaged =
        |why| Error::new(ErrorKind::Corrupt, format!("{why}: restore the store from a copy"));
    let (sealed, sum) = bytes.split_last_chunk().unwrap_or((&[], &[0; 8]));
    let Some((version, body)) = sealed.strip_prefix(T::MAGIC).and_then(<[u8]>::split_first_chunk)
    else {
        return Err(damaged("is not the manifest of an nvtier store, or has lost its start"));
    };
    if !checksum::passes(u64::from_le_bytes(*sum), xxh3_64(sealed)) {
        return Err(damaged("fails its checksum"));
    }
    let (found, known) = (u32::from_le_bytes(*version), T::VERSION);
    if found != known {
        let message =
            format!("has version {found}, and this release reads {known}: upgrade nvtier");
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    encoding::decode(body).filter(T::is_sound).ok_or_else(|| damaged("is malformed"))
}
