//! The real file system.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::dax::{self, DaxDevice};
use super::draft::FileDraft;
use super::file::FileDevice;
use super::mapped::in_mode;
use super::{Device, Draft, IoOptions, OpenMode, Volume, directory, os};
use crate::{Error, Result};

/// The operating system's files and block devices.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Disk;

impl Volume for Disk {
    fn open(&self, path: &Path, access: OpenMode) -> Result<Arc<dyn Device>> {
        Ok(match dax::size_of(path) {
            Some(size) => Arc::new(DaxDevice::open(path, size, access)?),
            None => Arc::new(FileDevice::open(path, access)?.direct(access)?),
        })
    }

    fn open_in(&self, path: &Path, access: OpenMode, io: &IoOptions) -> Result<Arc<dyn Device>> {
        match dax::size_of(path) {
            Some(size) => {
                io.check()?;
                Ok(Arc::new(DaxDevice::open(path, size, access)?))
            }
            None => in_mode(FileDevice::open_nvm(path, access)?, access, io),
        }
    }

    fn lock_shared(&self, path: &Path) -> Result<Box<dyn Send + Sync>> {
        Ok(Box::new(FileDevice::open(path, OpenMode::Read)?.locked(File::try_lock_shared)?))
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        fs::canonicalize(path).map_err(|cause| Error::io(path, "find", cause))
    }

    fn draft(&self, path: &Path) -> Result<Box<dyn Draft>> {
        Ok(Box::new(FileDraft::new(path)?))
    }

    fn remove(&self, path: &Path) -> Result<()> {
        fs::remove_file(path).map_err(|cause| Error::io(path, "remove", cause))
    }

    fn list(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        let mut paths = fs::read_dir(dir)
            .and_then(|entries| {
                entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()
            })
            .map_err(|cause| Error::io(dir, "list", cause))?;
        paths.sort();
        Ok(paths)
    }

    fn create_dir(&self, dir: &Path) -> Result<()> {
        let missing: Vec<_> = dir
            .ancestors()
            .take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists())
            .collect();
        missing.last().into_iter().try_for_each(|dir| directory::refuse_in_dev(dir))?;
        fs::create_dir_all(dir).map_err(|cause| Error::io(dir, "create the directory", cause))?;
        missing.into_iter().try_for_each(|dir| self.sync_dir(super::volume::parent(dir)))
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        directory::sync(dir)
    }

    fn boot_id(&self) -> Option<u128> {
        os::boot_id()
    }
}
