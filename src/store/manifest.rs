//! The file that says which tables and logs make up the store.
//!
//! ```text
//! "nvtierKV" | version: u32 | Manifest, as `encoding` writes it | XXH3 of all before: u64
//! ```
//!
//! It is replaced whole, in one step. So it has no tail that could be torn, and any flaw is damage.

use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::tree::{LEVELS, Run, Tree};
use crate::device::{self, Access, Volume};
use crate::encoding::{self, Decode, Encode, MAX_RECORD_BYTES};
use crate::{Error, ErrorKind, Result};

const MAGIC: &[u8; 8] = b"nvtierKV";
const VERSION: u32 = 1;

#[derive(Debug, Default, Encode, Decode)]
pub(super) struct Manifest {
    pub logs: Logs,
    /// The runs of level 0, newest first.
    pub fresh: Vec<Vec<Listing>>,
    pub levels: [Vec<Listing>; LEVELS],
}

/// The logs whose changes are not in tables. Their numbers are consecutive.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub(super) struct Logs {
    pub first: u64,
    /// How many are known to exist, so that their absence is damage. A log counts before it takes
    /// a write.
    pub started: u8,
}

/// What the manifest says of a table.
#[derive(Clone, Debug, Encode, Decode)]
pub(super) struct Listing {
    pub number: u64,
    pub bytes: u64,
    pub first: Vec<u8>,
    pub last: Vec<u8>,
}

impl Manifest {
    pub(super) fn of(tree: &Tree, logs: Logs) -> Self {
        let list = |run: &Run| run.iter().map(|member| member.listing.clone()).collect();
        Self {
            logs,
            fresh: tree.fresh.iter().map(list).collect(),
            levels: tree.levels.each_ref().map(list),
        }
    }

    pub(super) fn write(&self, volume: &dyn Volume, path: &Path) -> Result<()> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &encoding::encode(self)].concat();
        // Decoding counts a list's items at their size in memory, up to twice that in the file.
        if bytes.len() > MAX_RECORD_BYTES / 2 {
            return Err(Error::invalid(
                "the list of tables is over 32 MiB: use a larger memtable or shorter keys",
            )
            .in_file(path));
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        let draft = volume.draft(path)?;
        draft.device().write_at(&bytes, 0).map_err(|cause| Error::io(path, "write", cause))?;
        draft.publish()
    }

    pub(super) fn read(volume: &dyn Volume, path: &Path) -> Result<Self> {
        let file = volume.open(path, Access::Read)?;
        let len = |size: u64| size.min(MAX_RECORD_BYTES as u64) as usize;
        file.size()
            .and_then(|size| device::read_range(&*file, 0, len(size), Self::decode))
            .map_err(|cause| Error::io(path, "read", cause))?
            .map_err(|error| error.in_file(path))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let damaged =
            |why| Error::new(ErrorKind::Corrupt, format!("{why}: restore the store from a copy"));
        let (sealed, checksum) = bytes.split_last_chunk().unwrap_or((&[], &[0; 8]));
        let Some((version, body)) = sealed.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk)
        else {
            return Err(damaged("is not the manifest of an nvtier store, or has lost its start"));
        };
        if xxh3_64(sealed) != u64::from_le_bytes(*checksum) {
            return Err(damaged("fails its checksum"));
        }
        let version = u32::from_le_bytes(*version);
        if version != VERSION {
            let message =
                format!("has version {version}, and this release reads {VERSION}: upgrade nvtier");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        encoding::decode(body).filter(Self::is_sound).ok_or_else(|| damaged("is malformed"))
    }

    fn is_sound(&self) -> bool {
        let in_order = |run: &Vec<Listing>| {
            run.iter().all(|table| table.first <= table.last)
                && run.is_sorted_by(|a, b| a.last < b.first)
        };
        self.logs.first < u64::MAX / 2 && self.fresh.iter().chain(&self.levels).all(in_order)
    }
}
