//! A store's files: `MANIFEST`, `LOCK`, and numbered tables and logs.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::descriptors;
use super::manifest::{Listing, Logs, Manifest};
use super::tree::{Member, Run, Tree};
use crate::device::{self, Access, Device, Volume};
use crate::sealed::Sealed;
use crate::table::Dictionaries;
use crate::{Cache, Error, ErrorKind, Result, Table};

const MANIFEST: &str = "MANIFEST";
const LOCK: &str = "LOCK";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Name {
    Manifest,
    Lock,
    Table(u64),
    Log(u64),
    /// What a killed process leaves of a draft, on some file systems.
    Draft,
    Other,
}

impl Name {
    fn of(path: &Path) -> Self {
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
}

/// A directory that this process owns.
pub(super) struct Directory {
    pub volume: Arc<dyn Volume>,
    pub path: PathBuf,
    pub cache: Cache,
    dictionaries: Dictionaries,
    next_table: AtomicU64,
    _lock: Arc<dyn Device>,
}

impl Directory {
    /// Locks the directory and reads its manifest. One that holds no store is left untouched, unless
    /// it is empty and `create` is set.
    pub(super) fn claim(
        volume: Arc<dyn Volume>,
        path: &Path,
        cache: Cache,
        create: bool,
    ) -> Result<(Self, Manifest)> {
        if survey(&*volume, path)?.is_none() {
            if !create {
                let cause = io::Error::new(io::ErrorKind::NotFound, "there is none here");
                return Err(Error::io(path, "open a store", cause));
            }
            volume.create_dir(path)?;
        }
        let _lock =
            volume.open(&path.join(LOCK), Access::Own).map_err(|error| match error.kind() {
                ErrorKind::InUse => error.in_file(path),
                _ => error,
            })?;
        // Only what is read under the lock is sure to be current.
        let manifest = survey(&*volume, path)?.unwrap_or_default();
        let tables = volume.list(path)?.into_iter().filter_map(|path| match Name::of(&path) {
            Name::Table(number) => Some(number),
            _ => None,
        });
        let next_table = AtomicU64::new(tables.max().unwrap_or(0) + 1);
        let (path, dictionaries) = (path.to_owned(), Dictionaries::default());
        Ok((Self { volume, path, cache, dictionaries, next_table, _lock }, manifest))
    }

    pub(super) fn table_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("{number:06}.sst"))
    }

    pub(super) fn log_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("{number:06}.log"))
    }

    pub(super) fn new_table_number(&self) -> u64 {
        self.next_table.fetch_add(1, Relaxed)
    }

    pub(super) fn open_table(&self, listing: Listing) -> Result<Arc<Member>> {
        let path = self.table_path(listing.number);
        let file = descriptors::open(&self.volume, &path)?;
        let table = Table::open_among(file, &self.cache, &self.dictionaries)?;
        if table.file_bytes() != listing.bytes {
            let message = format!(
                "has {} bytes, but the manifest says {}",
                table.file_bytes(),
                listing.bytes
            );
            return Err(Error::new(ErrorKind::Corrupt, message).in_file(&path));
        }
        Ok(Member::new(listing, table))
    }

    pub(super) fn open_tree(&self, manifest: Manifest) -> Result<Tree> {
        let open = |run: Vec<_>| {
            run.into_iter().map(|it| self.open_table(it)).collect::<Result<_>>().map(Run)
        };
        let fresh = manifest.fresh.into_iter().map(open).collect::<Result<_>>()?;
        let mut tree = Tree { fresh, ..Tree::default() };
        for (level, run) in tree.levels.iter_mut().zip(manifest.levels) {
            *level = open(run)?;
        }
        Ok(tree)
    }

    /// Makes `tree` the store. After an error it may or may not be.
    pub(super) fn record(&self, tree: &Tree, logs: Logs) -> Result<()> {
        Manifest::of(tree, logs).write(&*self.volume, &self.path.join(MANIFEST))
    }

    /// The numbers of the logs to replay.
    pub(super) fn live_logs(&self, logs: Logs) -> Result<std::ops::Range<u64>> {
        let mut names: Vec<_> =
            self.volume.list(&self.path)?.iter().map(|it| Name::of(it)).collect();
        names.retain(|name| matches!(name, Name::Log(number) if *number >= logs.first));
        let live = logs.first..logs.first + names.len().max(logs.started.into()) as u64;
        match live.clone().find(|&number| !names.contains(&Name::Log(number))) {
            Some(number) => {
                let message = "is missing, with the writes that it held: restore it";
                Err(Error::new(ErrorKind::Corrupt, message).in_file(&self.log_path(number)))
            }
            None => Ok(live),
        }
    }

    /// Removes the files of ours that the manifest has no use for.
    pub(super) fn sweep(&self, tree: &Tree, logs: Logs) -> Result<()> {
        // A killed owner may have left the manifest's name unsynced, and the one before needs them.
        self.volume.sync_dir(&self.path)?;
        let mut live: Vec<_> = tree.members().map(|member| member.listing.number).collect();
        live.sort_unstable();
        for path in self.volume.list(&self.path)? {
            match Name::of(&path) {
                Name::Table(number) if live.binary_search(&number).is_err() => self.remove(&path),
                Name::Log(number) if number < logs.first => self.remove(&path),
                Name::Draft => self.remove(&path),
                _ => {}
            }
        }
        Ok(())
    }

    /// Frees a table that no manifest names and nobody reads, in the cache and on flash.
    pub(super) fn discard(&self, member: &Member) {
        if let Err(error) = member.table.evict() {
            tracing::warn!(%error, "a deleted table's blocks stay cached until they age out");
        }
        self.remove(&self.table_path(member.listing.number));
    }

    pub(super) fn remove(&self, path: &Path) {
        if let Err(error) = self.volume.remove(path) {
            tracing::warn!(%error, "an unused file stays until the store is next opened");
        }
    }
}

/// The manifest, or `None` if the directory is missing or as good as empty.
fn survey(volume: &dyn Volume, dir: &Path) -> Result<Option<Manifest>> {
    let names: Vec<_> = match volume.list(dir) {
        Err(error) if error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::NotFound) => {
            return Ok(None);
        }
        paths => paths?.iter().map(|path| Name::of(path)).collect(),
    };
    if names.iter().all(|name| matches!(name, Name::Lock | Name::Draft)) {
        return Ok(None);
    }
    let looks_ours = names.iter().any(|name| matches!(name, Name::Table(_) | Name::Log(_)));
    match names.contains(&Name::Manifest).then(|| Manifest::read(volume, &dir.join(MANIFEST))) {
        Some(Ok(manifest)) => Ok(Some(manifest)),
        Some(Err(error)) if looks_ours || error.kind() != ErrorKind::Corrupt => Err(error),
        _ => {
            let message =
                "is not empty, and has no MANIFEST of an nvtier store: name an empty directory";
            Err(Error::new(ErrorKind::Foreign, message).in_file(dir))
        }
    }
}
