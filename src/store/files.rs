//! The names of a store's files, and how to tell its own from others that have such names.
//!
//! A store deletes the tables that its manifest does not list, and a user may have put one there. So
//! each table that a store writes is *marked*: half of its identity is a hash of its full path.

use std::io;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::manifest::Manifest;
use crate::device::{self, Volume};
use crate::sealed::Sealed;
use crate::table::random_identity;
use crate::{Cache, Error, ErrorKind, Result, Table, wal};

pub(super) const MANIFEST: &str = "MANIFEST";
pub(super) const LOCK: &str = "LOCK";

/// Files that give away a directory's owner, where its tables or logs could pass for a store's.
const OTHER_OWNERS: [(&str, &str); 3] = [
    ("RECORDS", RECORD_STORE),
    ("flash.seg", RECORD_STORE),
    ("CURRENT", "a RocksDB database: to read it, ingest it into a store in another directory"),
];
const RECORD_STORE: &str = "a record store: name another directory";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Manifest,
    Lock,
    Table(u64),
    Log(u64),
    /// What a killed process leaves of a draft, on some file systems.
    Draft,
    Other,
}

impl Name {
    pub(super) fn of(path: &Path) -> Self {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let number = |suffix| {
            let digits = name.strip_suffix(suffix)?;
            digits
                .parse()
                .ok()
                .filter(|&number| number < u64::MAX / 2 && format!("{number:06}") == digits)
        };
        match name {
            MANIFEST => Self::Manifest,
            LOCK => Self::Lock,
            _ if device::is_draft(path) => Self::Draft,
            _ => number(".sst")
                .map(Self::Table)
                .or(number(".log").map(Self::Log))
                .unwrap_or(Self::Other),
        }
    }

    pub(super) fn table(self) -> Option<u64> {
        if let Self::Table(number) = self { Some(number) } else { None }
    }

    pub(super) fn log(self) -> Option<u64> {
        if let Self::Log(number) = self { Some(number) } else { None }
    }
}

pub(super) fn table_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:06}.sst"))
}

pub(super) fn log_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:06}.log"))
}

/// A new identity for the table that will lie at `full_path`.
pub(super) fn marked_identity(full_path: &Path) -> u128 {
    mark(random_identity() as u64, full_path)
}

/// Whether a store wrote the table with this identity at `full_path`.
pub(super) fn is_marked(identity: u128, full_path: &Path) -> bool {
    identity == mark(identity as u64, full_path)
}

fn mark(random: u64, full_path: &Path) -> u128 {
    let hash = xxh3_64_with_seed(full_path.as_os_str().as_encoded_bytes(), random);
    u128::from(hash) << 64 | u128::from(random)
}

/// The identity of the file at `path`, if it reads as a table that some store wrote.
pub(super) fn store_identity(volume: &dyn Volume, path: &Path, cache: &Cache) -> Option<u128> {
    Table::open_on(volume, path, cache).ok()?.properties().ok()?.chosen_identity()
}

/// Whether a store in `dir` might change or delete the file at `path`.
pub(super) fn is_managed(volume: &dyn Volume, dir: &Path, path: &Path, cache: &Cache) -> bool {
    let (Ok(dir), Ok(path)) = (volume.resolve(dir), volume.resolve(path)) else { return false };
    let is_listed = |number| {
        Manifest::read(volume, &dir.join(MANIFEST))
            .is_ok_and(|manifest| manifest.runs().flatten().any(|it| it.number == number))
    };
    device::parent(&path) == dir
        && match Name::of(&path) {
            Name::Other => false,
            Name::Table(number) => {
                store_identity(volume, &path, cache).is_some_and(|it| is_marked(it, &path))
                    || is_listed(number)
            }
            _ => true,
        }
}

/// The manifest, or `None` if the directory is missing or as good as empty.
///
/// The error is [`ErrorKind::Corrupt`] for a store whose manifest is lost or damaged.
pub(super) fn find_manifest(
    volume: &dyn Volume,
    dir: &Path,
    cache: &Cache,
) -> Result<Option<Manifest>> {
    let paths = match volume.list(dir) {
        Err(error) if is_not_found(&error) => return Ok(None),
        paths => paths?,
    };
    if paths.iter().all(|path| matches!(Name::of(path), Name::Lock | Name::Draft)) {
        return Ok(None);
    }
    let manifest = dir.join(MANIFEST);
    let fault = match paths.contains(&manifest).then(|| Manifest::read(volume, &manifest)) {
        Some(Ok(manifest)) => return Ok(Some(manifest)),
        Some(Err(error)) if error.kind() != ErrorKind::Corrupt => return Err(error),
        Some(Err(error)) => error,
        None => {
            let message = "is missing, though the store's other files are here: restore it";
            Error::new(ErrorKind::Corrupt, message).in_file(&manifest)
        }
    };
    let is_there = |name: &str| paths.contains(&dir.join(name));
    if let Some((_, owner)) = OTHER_OWNERS.iter().find(|(name, _)| is_there(name)) {
        let message = format!("is not empty, and holds {owner}");
        return Err(Error::new(ErrorKind::Foreign, message).in_file(dir));
    }
    let is_of_a_store = |path: &PathBuf| match Name::of(path) {
        Name::Table(_) => store_identity(volume, path, cache).is_some(),
        Name::Log(_) => wal::is_log(volume, path),
        _ => false,
    };
    if paths.iter().any(is_of_a_store) {
        return Err(suggest_repair(&fault, dir));
    }
    let message = "is not empty, and has no MANIFEST of an nvtier store: name an empty directory";
    Err(Error::new(ErrorKind::Foreign, message).in_file(dir))
}

pub(super) fn suggest_repair(error: &Error, dir: &Path) -> Error {
    error.repeated(&format!(", or run `nvtier kv {} repair`", dir.display()))
}

pub(super) fn no_store(dir: &Path) -> Error {
    Error::io(dir, "open a store", io::Error::new(io::ErrorKind::NotFound, "there is none here"))
}

pub(super) fn is_not_found(error: &Error) -> bool {
    error.io_error().is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound)
}

pub(super) fn check_size(table: &Table, listed_bytes: u64) -> Result<()> {
    match table.file_bytes() {
        bytes if bytes == listed_bytes => Ok(()),
        bytes => {
            let message = format!("has {bytes} bytes, but the manifest says {listed_bytes}");
            Err(Error::new(ErrorKind::Corrupt, message))
        }
    }
}
