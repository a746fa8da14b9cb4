//! The file that says which data a benchmark's directory holds.
//!
//! It is named [`LOADING`] before anything else is written, and renamed [`LOADED`] once the data is
//! durable. So a directory with neither is somebody else's, and is never written to.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::scratch;

const LOADING: &str = "nvtier-bench.loading";
const LOADED: &str = "nvtier-bench.loaded";
/// The directory of `--engine records`, which loads anew in each run and needs no marker.
pub(super) const RECORDS: &str = "nvtier-bench-records";

/// The sole right to fill a directory.
pub(super) struct Claim {
    dir: PathBuf,
    lock: Flock<File>,
}

/// Claims `dir` for the data that `recipe` describes, or returns `None` if it holds that already.
pub(super) fn claim(dir: &Path, recipe: &str) -> Result<Option<Claim>> {
    try_claim(dir, recipe).with_context(|| dir.display().to_string())
}

fn try_claim(dir: &Path, recipe: &str) -> Result<Option<Claim>> {
    ensure!(dir.is_dir() || !dir.exists(), "is not a directory");
    scratch::making_folders(|| fs::create_dir_all(dir))?;
    let lock = match Flock::lock(File::open(dir)?, FlockArg::LockExclusiveNonblock) {
        Err((_, Errno::EWOULDBLOCK)) => bail!("in use by another process"),
        locked => locked.map_err(|(_, errno)| errno)?,
    };
    match fs::read(dir.join(LOADED)) {
        Ok(found) if found.trim_ascii() == recipe.as_bytes() => return Ok(None),
        Ok(found) => bail!(
            "holds `{}`, not `{recipe}`; use those flags, or another --dir",
            String::from_utf8_lossy(found.trim_ascii())
        ),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(error.into()),
    }
    let is_harmless = |path: PathBuf| {
        path.ends_with("lost+found") || path.file_stem().is_some_and(|stem| stem == RECORDS)
    };
    let is_empty = fs::read_dir(dir)?.flatten().all(|entry| is_harmless(entry.path()));
    ensure!(
        is_empty || dir.join(LOADING).exists(),
        "holds files that no benchmark loaded; give --dir a new or empty directory"
    );
    let mut marker = File::create(dir.join(LOADING))?;
    writeln!(marker, "{recipe}")?;
    marker.sync_all()?;
    lock.sync_all()?;
    Ok(Some(Claim { dir: dir.into(), lock }))
}

impl Claim {
    /// Marks the load as complete. The data must be durable by now.
    pub(super) fn complete(self) -> Result<()> {
        fs::rename(self.dir.join(LOADING), self.dir.join(LOADED))
            .and_then(|()| self.lock.sync_all())
            .with_context(|| self.dir.display().to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_complete_load_is_reused() {
        let dir = tempfile::tempdir().unwrap();
        let interrupted = claim(dir.path(), "a").unwrap().unwrap();
        assert!(format!("{:#}", claim(dir.path(), "a").err().unwrap()).contains("in use"));
        drop(interrupted);
        claim(dir.path(), "b").unwrap().unwrap().complete().unwrap();
        assert!(claim(dir.path(), "b").unwrap().is_none());
        assert!(format!("{:#}", claim(dir.path(), "a").err().unwrap()).contains("holds `b`"));
    }
}
