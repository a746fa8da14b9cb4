//! Opens the tables of a database that may be in use.
//!
//! Compaction writes and removes tables at any time, but never changes a finished one. So each is
//! opened once, as soon as it is found, and held: an open file stays readable without its name.

use std::collections::{BTreeMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, anyhow};
use nvtier::{Cache, Table, TableInfo};

use super::files;
use super::left_out::{LeftOut, Reason};
use crate::output;

/// How long to wait for the first table of a database that has only just started.
const PATIENCE: Duration = Duration::from_secs(60);

/// How often to list the folders, while tables keep vanishing between the listing and the opening.
const LISTINGS: usize = 3;

pub(super) struct OpenTable {
    pub(super) path: PathBuf,
    pub(super) table: Table,
    pub(super) info: TableInfo,
}

#[derive(Default)]
struct Snapshot {
    tables: BTreeMap<PathBuf, (Table, TableInfo)>,
    left_out: BTreeMap<PathBuf, LeftOut>,
    /// The device and inode of each table, as a checkpoint holds hard links to its database's.
    held: HashSet<(u64, u64)>,
}

/// The tables at or below `paths`, of which there is at least one, and the files that were left out.
/// They read past any cache.
pub(super) fn take(paths: &[PathBuf]) -> Result<(Vec<OpenTable>, Vec<LeftOut>)> {
    let (start, no_cache) = (Instant::now(), Cache::builder().dram(0).open()?);
    let mut snapshot = Snapshot::default();
    let in_use = paths.iter().any(|path| files::is_in_use(path));
    let mut waited = false;
    for listing in 1.. {
        // The rows of a table that has vanished are in newer ones, which the next listing shows.
        let any_vanished = snapshot.add(files::find(paths, in_use)?, &no_cache)?;
        if any_vanished && listing < LISTINGS {
            continue;
        }
        let may_come =
            snapshot.left_out.values().all(|file| file.reason != Reason::Unsupported) && in_use;
        if !snapshot.tables.is_empty() || !may_come || start.elapsed() > PATIENCE {
            break;
        }
        if !std::mem::replace(&mut waited, true) {
            output::note("waiting for the database to finish its first table");
        }
        thread::sleep(Duration::from_millis(100));
    }

    let left_out: Vec<_> = snapshot.left_out.into_values().collect();
    if snapshot.tables.is_empty() {
        return Err(nothing_to_read(&left_out, "the database has written no table yet"));
    }
    let tables = snapshot.tables.into_iter();
    Ok((tables.map(|(path, (table, info))| OpenTable { path, table, info }).collect(), left_out))
}

/// The error for a run without tables: why the first was left out, if any was.
pub(super) fn nothing_to_read(left_out: &[LeftOut], otherwise: &'static str) -> anyhow::Error {
    match left_out {
        [] => anyhow!("{otherwise}, so there is nothing to read"),
        [only] => anyhow!("{}", only.error),
        [first, ..] => anyhow!("none of {} files can be read; {}", left_out.len(), first.error),
    }
}

impl Snapshot {
    /// Opens those of `found` that it does not hold yet. Says whether any had vanished.
    fn add(&mut self, found: Vec<PathBuf>, cache: &Cache) -> Result<bool> {
        let new: Vec<_> = found.into_iter().filter(|it| !self.tables.contains_key(it)).collect();
        let inode = |file: fs::Metadata| (file.dev(), file.ino());
        let inodes = new.iter().filter_map(|path| fs::metadata(path).ok().map(inode));
        files::allow_open(inodes.chain(self.held.iter().copied()).collect::<HashSet<_>>().len())?;

        let mut any_vanished = false;
        for path in new {
            let file = fs::metadata(&path).ok();
            let (size, inode) = (file.as_ref().map_or(0, fs::Metadata::len), file.map(inode));
            self.left_out.remove(&path);
            if inode.is_some_and(|inode| self.held.contains(&inode)) {
                continue;
            }
            match Table::open(&path, cache).and_then(|table| Ok((table.info()?, table))) {
                Ok((info, table)) => {
                    self.held.extend(inode);
                    self.tables.insert(path, (table, info));
                }
                Err(error) => {
                    let left_out = LeftOut::excuse(&path, size, error)?;
                    any_vanished |= left_out.reason == Reason::Removed;
                    self.left_out.insert(path, left_out);
                }
            }
        }
        Ok(any_vanished)
    }
}
