//! Finds the tables that the user means, and makes room to hold them all open.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The files among `paths`, and every `*.sst` below the folders, each once and in a fixed order.
pub(super) fn find(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for path in paths {
        let before = found.len();
        if path.is_dir() {
            search(path, &mut found)?;
        } else {
            found.push(path.clone());
        }
        ensure!(found.len() > before, "{}: no *.sst file in this folder", path.display());
    }
    found.sort();
    // A RocksDB checkpoint holds hard links to its database's tables.
    let mut seen = HashSet::new();
    found.retain(|path| {
        fs::metadata(path).map_or(true, |file| seen.insert((file.dev(), file.ino())))
    });
    Ok(found)
}

/// Links to folders are not followed, as they can form a loop.
fn search(folder: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    for entry in entries.with_context(|| format!("{}: cannot list", folder.display()))? {
        let path = entry.path();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            // Such as `lost+found`, when the database has a file system to itself.
            if let Err(error) = search(&path, found) {
                tracing::warn!("{error:#}; leaving it out");
            }
        } else if path.extension().is_some_and(|extension| extension == "sst") {
            found.push(path);
        }
    }
    Ok(())
}

/// Raises the limit on open files as far as it goes, which must be far enough for `tables`.
pub(super) fn allow_open(tables: usize) -> Result<()> {
    const OTHER_FILES: u64 = 32;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        tables as u64 + OTHER_FILES <= most,
        "cannot hold {tables} tables open under a limit of {most} files; raise `ulimit -Hn`, or name fewer"
    );
    setrlimit(Resource::RLIMIT_NOFILE, most, most).context("cannot raise the limit on open files")
}
