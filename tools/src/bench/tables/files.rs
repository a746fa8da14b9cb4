//! Finds the tables that the user means, and makes room to hold them all open.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The files among `paths`, and every table below the folders, in a fixed order. A folder
/// without tables is taken for a mistake, unless a database is `in_use`.
pub(super) fn find(paths: &[PathBuf], in_use: bool) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for path in paths {
        let before = found.len();
        if path.is_dir() {
            search(path, &mut found)?;
        } else {
            found.push(path.clone());
        }
        ensure!(in_use || found.len() > before, "{}: no *.sst file in this folder", path.display());
    }
    found.sort();
    Ok(found)
}

/// LevelDB's tables count, so that their owner learns why they are not read.
pub(super) fn is_named_as_table(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "sst" || extension == "ldb")
}

/// Whether RocksDB has the database in `folder` open. This asks about its lock, and takes none.
pub(super) fn is_in_use(folder: &Path) -> bool {
    let path = folder.join("LOCK");
    let mut lock =
        libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    path.is_file()
        && File::open(path).is_ok_and(|file| fcntl(file, FcntlArg::F_GETLK(&mut lock)).is_ok())
        && lock.l_type != libc::F_UNLCK as libc::c_short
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
        } else if is_named_as_table(&path) {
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
