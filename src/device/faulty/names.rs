//! Opening, listing and removing the files of a [`FaultyVolume`].

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::handle::Handle;
use super::{FaultyVolume, Op};
use crate::Result;
use crate::device::volume::in_use;
use crate::device::{Device, Draft, IoMode, IoOptions, OpenMode, Volume};

impl Volume for FaultyVolume {
    fn open(&self, path: &Path, access: OpenMode) -> Result<Arc<dyn Device>> {
        self.open_in(path, access, &IoOptions::default())
    }

    fn open_in(&self, path: &Path, access: OpenMode, io: &IoOptions) -> Result<Arc<dyn Device>> {
        io.check()?;
        // A handle takes the lock when it is dropped, so it is made only once the lock is free.
        let opened = self.on_names(Op::Open, path, "open", |state| {
            let id = match state.files.find(path) {
                Some(id) => id,
                None if !access.creates() => return Err(Errno::ENOENT.into()),
                None => {
                    let id = state.files.create();
                    state.files.link(path, id);
                    id
                }
            };
            let taken =
                access == OpenMode::Own && std::mem::replace(&mut state.files.get(id).owned, true);
            if access == OpenMode::Own && !taken {
                state.files.get(id).forget_lost_writes();
            }
            Ok((!taken).then_some((id, state.life)))
        })?;
        let (id, life) = opened.ok_or_else(|| in_use(path))?;
        Ok(Arc::new(Handle {
            volume: self.clone(),
            path: path.to_owned(),
            id,
            access,
            mode: io.mode,
            life,
        }))
    }

    /// The twin has no shared locks, so its readers keep each other out too.
    fn lock_shared(&self, path: &Path) -> Result<Box<dyn Send + Sync>> {
        self.open(path, OpenMode::Read)?;
        Ok(Box::new(self.open(path, OpenMode::Own)?))
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        Ok(path.to_owned())
    }

    fn draft(&self, path: &Path) -> Result<Box<dyn Draft>> {
        let (id, life) = self
            .on_names(Op::Open, path, "create", |state| Ok((state.files.create(), state.life)))?;
        Ok(Box::new(Handle {
            volume: self.clone(),
            path: path.to_owned(),
            id,
            access: OpenMode::Append,
            mode: IoMode::default(),
            life,
        }))
    }

    fn remove(&self, path: &Path) -> Result<()> {
        self.on_names(Op::Remove, path, "remove", |state| state.files.unlink(path))
    }

    fn list(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        self.on_names(Op::List, dir, "list", |state| Ok(state.files.list(dir)))
    }

    fn create_dir(&self, dir: &Path) -> Result<()> {
        self.on_names(Op::CreateDir, dir, "create the directory", |_| Ok(()))
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.on_names(Op::SyncDir, dir, "sync", |state| {
            state.files.sync_dir(dir);
            Ok(())
        })
    }

    fn boot_id(&self) -> Option<u128> {
        Some(self.state.lock().boot_id)
    }
}
