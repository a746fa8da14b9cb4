//! Files that appear whole or not at all.
//!
//! A draft has no name, so the kernel reclaims it however the process ends. Where that cannot be, it
//! gets a hidden name instead, which a killed process leaves behind.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::file::FileDevice;
use super::volume::parent;
use super::{Device, Draft, backing, directory, os};
use crate::{Error, Result};

pub(super) struct FileDraft {
    device: FileDevice,
    /// The name that the file has for now, if it has one.
    hidden: Option<PathBuf>,
}

impl FileDraft {
    pub(super) fn new(path: &Path) -> Result<Self> {
        if let Ok(existing) = fs::metadata(path)
            && !existing.is_file()
        {
            let kind = backing::kind_of(existing.file_type());
            return Err(Error::invalid(format!("is {kind}; name a file to write")).in_file(path));
        }
        directory::refuse_in_dev(path)?;
        match os::unnamed_file(parent(path)) {
            Some(file) => Ok(Self { device: FileDevice::buffered(file, path), hidden: None }),
            None => Self::with_hidden_name(path),
        }
    }

    fn with_hidden_name(path: &Path) -> Result<Self> {
        let hidden = hidden_name(path);
        let file = File::create_new(&hidden).map_err(|cause| Error::io(path, "create", cause))?;
        Ok(Self { device: FileDevice::buffered(file, path), hidden: Some(hidden) })
    }

    fn take_name(&mut self, path: &Path) -> io::Result<()> {
        let hidden = match &self.hidden {
            Some(hidden) => hidden,
            None => match os::link(self.device.file(), path) {
                // Only a rename can replace a file in one step.
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
                    let hidden = hidden_name(path);
                    os::link(self.device.file(), &hidden)?;
                    self.hidden.insert(hidden)
                }
                linked => return linked,
            },
        };
        fs::rename(hidden, path)?;
        self.hidden = None;
        Ok(())
    }
}

impl Draft for FileDraft {
    fn device(&self) -> &dyn Device {
        &self.device
    }

    fn publish(mut self: Box<Self>) -> Result<()> {
        let path = self.device.path().to_owned();
        self.device.sync().map_err(|cause| Error::io(&path, "sync", cause))?;
        // Readers bypass the page cache, where a copy would only take DRAM. This is mere advice.
        let _ = os::drop_cached_pages(self.device.file());
        self.take_name(&path).map_err(|cause| Error::io(&path, "create", cause))?;
        directory::sync(parent(&path))
    }
}

impl Drop for FileDraft {
    fn drop(&mut self) {
        if let Some(hidden) = &self.hidden {
            let _ = fs::remove_file(hidden);
        }
    }
}

/// Whether this is the hidden name of a draft.
pub(crate) fn is_draft(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.is_some_and(|name| name.starts_with(".nvtier-") && name.ends_with(".tmp"))
}

fn hidden_name(path: &Path) -> PathBuf {
    parent(path).join(format!(".nvtier-{:016x}.tmp", fastrand::Rng::new().u64(..)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{Disk, Volume};

    #[test]
    fn a_draft_replaces_its_target_when_published_and_leaves_nothing_when_dropped() {
        for start in [FileDraft::new, FileDraft::with_hidden_name] {
            let dir = tempfile::tempdir().unwrap();
            let path = dir.path().join("table");
            let draft = |bytes: &[u8]| {
                let draft = Box::new(start(&path).unwrap());
                draft.device().write_at(bytes, 0).unwrap();
                draft
            };
            drop(draft(b"dropped"));
            assert!(Disk.list(dir.path()).unwrap().is_empty());

            draft(b"first").publish().unwrap();
            let second = draft(b"second");
            assert_eq!(fs::read(&path).unwrap(), b"first");
            second.publish().unwrap();
            assert_eq!(fs::read(&path).unwrap(), b"second");
            assert_eq!(Disk.list(dir.path()).unwrap(), [path]);
        }
    }
}
