//! A store's directory while it is open: its lock, and the coming and going of its files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nvtier_sst::key::MAX_SEQUENCE;

use super::descriptors;
use super::files::{self, LOCK, MANIFEST, Name, find_manifest};
use super::manifest::{Logs, Manifest};
use super::tree::{LiveTable, Run, TableMeta, Tree};
use crate::device::{OpenMode, Volume};
use crate::sealed::Sealed;
use crate::table::Dictionaries;
use crate::{Cache, Error, ErrorKind, Result, Table, wal};

/// A directory that this process has locked.
pub(super) struct Directory {
    pub volume: Arc<dyn Volume>,
    pub path: PathBuf,
    pub cache: Cache,
    /// The path as tables are marked with it.
    full_path: PathBuf,
    dictionaries: Dictionaries,
    next_table: AtomicU64,
    _lock: Box<dyn Send + Sync>,
}

impl Directory {
    /// Locks the directory for writing and reads its manifest. One that holds no store is left
    /// untouched, unless it is empty and `create` is set.
    pub(super) fn claim(
        volume: Arc<dyn Volume>,
        path: &Path,
        cache: Cache,
        create: bool,
    ) -> Result<(Self, Manifest)> {
        if find_manifest(&*volume, path, &cache)?.is_none() {
            if !create {
                return Err(files::no_store(path));
            }
            volume.create_dir(path)?;
        }
        let directory = Self::own(volume, path, cache)?;
        // Only what is read under the lock is sure to be current.
        let manifest =
            find_manifest(&*directory.volume, path, &directory.cache)?.unwrap_or_default();
        Ok((directory, manifest))
    }

    /// Locks the directory for writing, whatever it holds.
    pub(super) fn own(volume: Arc<dyn Volume>, path: &Path, cache: Cache) -> Result<Self> {
        let lock = volume.open(&path.join(LOCK), OpenMode::Own).map(|lock| Box::new(lock) as _);
        let directory = Self::new(volume, path, cache, lock)?;
        let highest = directory.names()?.into_iter().filter_map(Name::table).max();
        directory.next_table.store(highest.unwrap_or(0) + 1, Relaxed);
        Ok(directory)
    }

    /// Locks the directory against writers and reads its manifest, without writing anything.
    pub(super) fn share(
        volume: Arc<dyn Volume>,
        path: &Path,
        cache: Cache,
    ) -> Result<(Self, Manifest)> {
        let read_manifest =
            || find_manifest(&*volume, path, &cache)?.ok_or_else(|| files::no_store(path));
        // Another program's LOCK is not ours to take.
        read_manifest()?;
        let lock = match volume.lock_shared(&path.join(LOCK)) {
            // A copy of a store may lack the file, and then no writer has it open.
            Err(error) if files::is_not_found(&error) => Ok(Box::new(()) as _),
            lock => lock,
        };
        Ok((Self::new(volume.clone(), path, cache.clone(), lock)?, read_manifest()?))
    }

    fn new(
        volume: Arc<dyn Volume>,
        path: &Path,
        cache: Cache,
        lock: Result<Box<dyn Send + Sync>>,
    ) -> Result<Self> {
        let _lock = lock.map_err(|error| match error.kind() {
            ErrorKind::InUse => error.in_file(path),
            _ => error,
        })?;
        Ok(Self {
            full_path: volume.resolve(path)?,
            volume,
            path: path.to_owned(),
            cache,
            dictionaries: Dictionaries::default(),
            next_table: AtomicU64::new(1),
            _lock,
        })
    }

    pub(super) fn names(&self) -> Result<Vec<Name>> {
        Ok(self.volume.list(&self.path)?.iter().map(|path| Name::of(path)).collect())
    }

    pub(super) fn table_path(&self, number: u64) -> PathBuf {
        files::table_path(&self.path, number)
    }

    pub(super) fn log_path(&self, number: u64) -> PathBuf {
        files::log_path(&self.path, number)
    }

    /// The number and the identity for a new table. It passes over the files that others have put
    /// here since the opening.
    pub(super) fn new_table(&self) -> Result<(u64, u128)> {
        loop {
            let number = self.next_table.fetch_add(1, Relaxed);
            match self.volume.open(&self.table_path(number), OpenMode::Read) {
                Ok(_) => {}
                Err(error) if files::is_not_found(&error) => {
                    let full_path = files::table_path(&self.full_path, number);
                    return Ok((number, files::marked_identity(&full_path)));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// A sequence number for entries that are newer than those of all tables so far. It comes from
    /// the count of tables, which needs no record of its own to outlast a restart.
    pub(super) fn new_sequence(&self) -> u64 {
        self.next_table.fetch_add(1, Relaxed).min(MAX_SEQUENCE)
    }

    pub(super) fn open_table(&self, meta: TableMeta) -> Result<Arc<LiveTable>> {
        let path = self.table_path(meta.number);
        let file = descriptors::open(&self.volume, &path)?;
        let table = Table::open_among(file, &self.cache, &self.dictionaries)?;
        files::check_size(&table, meta.bytes).map_err(|error| error.in_file(&path))?;
        Ok(LiveTable::new(meta, table))
    }

    pub(super) fn open_tree(&self, manifest: Manifest) -> Result<Tree> {
        let advise = |error: Error| {
            let is_lost = error.kind() == ErrorKind::Corrupt || files::is_not_found(&error);
            if is_lost {
                files::suggest_repair(&error.repeated("; restore it"), &self.path)
            } else {
                error
            }
        };
        let open = |run: Vec<_>| {
            run.into_iter()
                .map(|it| self.open_table(it).map_err(advise))
                .collect::<Result<_>>()
                .map(Run)
        };
        let level0 = manifest.level0.into_iter().map(open).collect::<Result<_>>()?;
        let mut tree = Tree { level0, ..Tree::default() };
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
        let mut names = self.names()?;
        names.retain(|name| matches!(name, Name::Log(number) if *number >= logs.first));
        let live = logs.first..logs.first + names.len().max(logs.started.into()) as u64;
        match live.clone().find(|&number| !names.contains(&Name::Log(number))) {
            Some(number) => {
                let message = "is missing, with the writes that it held: restore it";
                let error = Error::new(ErrorKind::Corrupt, message).in_file(&self.log_path(number));
                Err(files::suggest_repair(&error, &self.path))
            }
            None => Ok(live),
        }
    }

    /// Removes the files of ours that the manifest has no use for.
    pub(super) fn delete_obsolete_files(&self, tree: &Tree, logs: Logs) -> Result<()> {
        // A killed owner may have left the manifest's name unsynced, and the one before needs them.
        self.volume.sync_dir(&self.path)?;
        let mut live: Vec<_> = tree.tables().map(|table| table.meta.number).collect();
        live.sort_unstable();
        for path in self.volume.list(&self.path)? {
            let is_unused = match Name::of(&path) {
                Name::Table(number) => live.binary_search(&number).is_err() && self.wrote(number),
                Name::Log(number) => number < logs.first && wal::is_log(&*self.volume, &path),
                name => name == Name::Draft,
            };
            if is_unused {
                self.remove(&path);
            }
        }
        Ok(())
    }

    /// Whether a store wrote this table where it now lies.
    pub(super) fn wrote(&self, table: u64) -> bool {
        files::store_identity(&*self.volume, &self.table_path(table), &self.cache)
            .is_some_and(|it| files::is_marked(it, &files::table_path(&self.full_path, table)))
    }

    /// Frees a table that no manifest names and nobody reads, in the cache and on flash.
    pub(super) fn discard(&self, table: &LiveTable) {
        if let Err(error) = table.reader.evict() {
            tracing::warn!(%error, "a deleted table's blocks stay cached until they age out");
        }
        self.remove(&self.table_path(table.meta.number));
    }

    pub(super) fn remove(&self, path: &Path) {
        if let Err(error) = self.volume.remove(path) {
            tracing::warn!(%error, "an unused file stays until the store is next opened");
        }
    }
}
