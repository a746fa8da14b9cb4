//! A record store's files: `RECORDS`, the manifest; `flash.seg`, which is also the lock; `RESERVE`;
//! and logs.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::Manifest;
use crate::device::{self, Device, OpenMode, Volume};
use crate::sealed::Sealed;
use crate::{Error, ErrorKind, Result};

const MANIFEST: &str = "RECORDS";
const FLASH: &str = "flash.seg";
const RESERVE: &str = "RESERVE";

/// A directory that this process owns.
pub(super) struct Directory {
    pub volume: Arc<dyn Volume>,
    pub path: PathBuf,
    pub flash: Arc<dyn Device>,
}

impl Directory {
    /// Locks the directory and reads its manifest. A missing or empty one becomes an empty store.
    pub(super) fn claim(volume: Arc<dyn Volume>, path: &Path) -> Result<(Self, Manifest)> {
        if !holds_store(&*volume, path)? {
            volume.create_dir(path)?;
        }
        let flash = volume.open(&path.join(FLASH), OpenMode::Own).map_err(|error| {
            if error.kind() == ErrorKind::InUse { error.in_file(path) } else { error }
        })?;
        let directory = Self { volume, path: path.to_owned(), flash };
        // Only what is read under the lock is sure to be current.
        if holds_store(&*directory.volume, path)? {
            let manifest = Manifest::read(&*directory.volume, &path.join(MANIFEST))?;
            return Ok((directory, manifest));
        }
        if directory.flash_bytes()? > 0 {
            let message = "is missing, though there are records: restore it";
            return Err(Error::new(ErrorKind::Corrupt, message).in_file(&path.join(MANIFEST)));
        }
        let manifest = Manifest { identity: fastrand::u64(..), ..Manifest::default() };
        directory.write_manifest(&manifest)?;
        Ok((directory, manifest))
    }

    /// Strikes the NVM tier from the manifest in `path`, and returns how many records it had.
    pub(super) fn abandon_nvm(volume: Arc<dyn Volume>, path: &Path) -> Result<u64> {
        if !holds_store(&*volume, path)? {
            return Err(Error::invalid("holds no record store").in_file(path));
        }
        let (directory, mut manifest) = Self::claim(volume, path)?;
        let segments = std::mem::take(&mut manifest.nvm.segments);
        directory.write_manifest(&manifest)?;
        Ok(segments.iter().flat_map(|it| &it.live).map(|word| u64::from(word.count_ones())).sum())
    }

    pub(super) fn reserve_path(&self) -> PathBuf {
        self.path.join(RESERVE)
    }

    pub(super) fn flash_bytes(&self) -> Result<u64> {
        self.flash.size().map_err(|cause| Error::io(self.flash.path(), "find its size", cause))
    }

    pub(super) fn log_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("{number:06}.log"))
    }

    pub(super) fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        manifest.write(&*self.volume, &self.path.join(MANIFEST))
    }

    /// Removes the files of ours that the manifest, which must be durable, has no use for.
    pub(super) fn sweep(&self, logs: &Range<u64>) -> Result<()> {
        let is_spent = |path: &PathBuf| {
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
            number.is_some_and(|number| *path == self.log_path(number) && !logs.contains(&number))
        };
        let paths = self.volume.list(&self.path)?;
        let mut unused = paths.iter().filter(|path| is_spent(path) || device::is_draft(path));
        unused.try_for_each(|path| self.volume.remove(path))
    }
}

/// False if the directory is missing or as good as empty, and an error if it holds something else.
fn holds_store(volume: &dyn Volume, dir: &Path) -> Result<bool> {
    let paths = match volume.list(dir) {
        Err(error) if error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::NotFound) => {
            return Ok(false);
        }
        paths => paths?,
    };
    // The root of a file system of its own is a likely place for a store.
    let is_harmless = |path: &PathBuf| {
        path.ends_with(FLASH) || path.ends_with("lost+found") || device::is_draft(path)
    };
    if paths.iter().any(|path| path.ends_with(MANIFEST)) {
        Ok(true)
    } else if paths.iter().all(is_harmless) {
        Ok(false)
    } else {
        let message = "is not empty, and has no RECORDS file of nvtier's: name an empty directory";
        Err(Error::new(ErrorKind::Foreign, message).in_file(dir))
    }
}
