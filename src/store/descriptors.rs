//! Keeps the tables of all stores within half the process's limit on open files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::resource::{Resource, getrlimit};

use crate::Result;
use crate::device::{Device, OpenMode, TaskRoute, Volume};

static KEPT_OPEN: AtomicU64 = AtomicU64::new(0);

/// Opens a table's file: for good while descriptors last, and after that anew for each read.
pub(super) fn open(volume: &Arc<dyn Volume>, path: &Path) -> Result<Arc<dyn Device>> {
    let allowed = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft / 2);
    let file = volume.open(path, OpenMode::Read)?;
    let keep =
        KEPT_OPEN.fetch_update(Relaxed, Relaxed, |kept| (kept < allowed).then_some(kept + 1));
    Ok(Arc::new(BudgetedFile {
        volume: volume.clone(),
        path: path.to_owned(),
        alignment: file.alignment(),
        kept: keep.is_ok().then_some(file),
    }))
}

struct BudgetedFile {
    volume: Arc<dyn Volume>,
    path: PathBuf,
    alignment: usize,
    kept: Option<Arc<dyn Device>>,
}

impl BudgetedFile {
    fn with<T>(&self, work: impl FnOnce(&dyn Device) -> io::Result<T>) -> io::Result<T> {
        match &self.kept {
            Some(file) => work(&**file),
            None => work(&*self.volume.open(&self.path, OpenMode::Read).map_err(io::Error::other)?),
        }
    }
}

impl Device for BudgetedFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn medium(&self) -> String {
        self.with(|file| Ok(file.medium())).unwrap_or_else(|_| "file".into())
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn size(&self) -> io::Result<u64> {
        self.with(|file| file.size())
    }

    fn has_fixed_size(&self) -> bool {
        true
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.with(|file| file.resize(size))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.with(|file| file.read_at(buffer, offset))
    }

    fn read_batch(&self, reads: &mut [(&mut [u8], u64)]) -> Vec<io::Result<usize>> {
        self.with(|file| Ok(file.read_batch(reads))).unwrap_or_else(|cause| {
            reads.iter().map(|_| Err(io::Error::other(cause.to_string()))).collect()
        })
    }

    fn task_route(&self) -> TaskRoute<'_> {
        self.kept.as_ref().map_or(TaskRoute::Pool, |file| file.task_route())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.with(|file| file.write_at(bytes, offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.with(|file| file.sync())
    }

    fn fallbacks(&self) -> Vec<String> {
        match &self.kept {
            Some(file) => file.fallbacks(),
            None => vec![
                "too few open files allowed (ulimit -n): some tables are opened for each read"
                    .into(),
            ],
        }
    }
}

impl Drop for BudgetedFile {
    fn drop(&mut self) {
        if self.kept.is_some() {
            KEPT_OPEN.fetch_sub(1, Relaxed);
        }
    }
}
