//! A device whose reads are copies from mapped memory.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock, PoisonError};

use crossbeam_utils::sync::ShardedLock;

use super::file::FileDevice;
use super::mapping::Mapping;
use super::{Device, Extent, IoMode, IoOptions, OpenMode, TaskRoute};
use crate::Result;

/// The mapping covers the size that the file had when it was opened or last resized. What has been
/// written beyond that is read with `pread`.
struct MappedDevice {
    file: FileDevice,
    writable: bool,
    dax: bool,
    /// Locked for writing while the file's size changes, as a copy from a lost page is fatal.
    mapping: ShardedLock<Option<Mapping>>,
    /// Why the file could not be mapped again after a resize.
    unmapped: OnceLock<String>,
}

impl MappedDevice {
    /// `file` must not use `O_DIRECT`, and `mapping` is all of it.
    fn new(file: FileDevice, mapping: Mapping, writable: bool) -> Self {
        let dax = mapping.is_dax();
        Self { file, writable, dax, mapping: Some(mapping).into(), unmapped: OnceLock::new() }
    }

    /// What `work` gives, or false or `None` if there is no mapping.
    #[inline]
    fn mapped<T: Default>(&self, work: impl FnOnce(&Mapping) -> T) -> T {
        let mapping = self.mapping.read().unwrap_or_else(PoisonError::into_inner);
        mapping.as_ref().map(work).unwrap_or_default()
    }
}

/// Gives `file` an I/O mode, or the nearest one that works.
pub(super) fn in_mode(
    file: FileDevice,
    access: OpenMode,
    io: &IoOptions,
) -> Result<Arc<dyn Device>> {
    io.check()?;
    if io.mode != IoMode::Mmap && !file.is_on_a_node() {
        return Ok(Arc::new(file.with_engine(access, io)?));
    }
    let writable = access != OpenMode::Read;
    match file.size().and_then(|size| Mapping::new(file.file(), size, writable)) {
        Ok(mapping) => {
            file.forget_lost_writes(access)?;
            Ok(Arc::new(MappedDevice::new(file, mapping, writable)))
        }
        Err(cause) => {
            let file = file.with_fallback(no_mmap(cause));
            Ok(Arc::new(file.with_engine(access, &IoOptions::default())?))
        }
    }
}

fn no_mmap(reason: impl std::fmt::Display) -> String {
    format!("no mmap ({reason}): reads use system calls")
}

impl Device for MappedDevice {
    fn path(&self) -> &Path {
        self.file.path()
    }

    fn medium(&self) -> String {
        self.file.medium() + if self.dax { " with DAX" } else { "" }
    }

    fn io_mode(&self) -> IoMode {
        if self.unmapped.get().is_none() { IoMode::Mmap } else { IoMode::Sync }
    }

    fn alignment(&self) -> usize {
        1
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    /// A page of an ordinary file may have to be read from its disk.
    fn task_route(&self) -> TaskRoute<'_> {
        if self.dax || self.file.is_in_memory() { TaskRoute::Inline } else { TaskRoute::Pool }
    }

    fn has_fixed_size(&self) -> bool {
        self.file.has_fixed_size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut mapping = self.mapping.write().unwrap_or_else(PoisonError::into_inner);
        let resized = self.file.resize(size);
        if mapping.take().is_some() {
            *mapping = self
                .size()
                .and_then(|size| Mapping::new(self.file.file(), size, self.writable))
                .inspect_err(|cause| drop(self.unmapped.set(no_mmap(cause))))
                .ok();
        }
        resized
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if self.mapped(|mapping| mapping.read(buffer, offset)) {
            return Ok(buffer.len());
        }
        self.file.read_at(buffer, offset)
    }

    fn read_record(&self, buffer: &mut [u8], offset: u64, extent: Extent) -> io::Result<usize> {
        let copied = self.mapped(|mapping| mapping.read_record(buffer, offset, extent));
        copied.map_or_else(|| self.file.read_at(buffer, offset), Ok)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.mapped(|mapping| mapping.write(bytes, offset)) {
            return Ok(());
        }
        self.file.write_at(bytes, offset)
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.discard(offset, len)
    }

    /// `fdatasync` is the `msync` of a whole file, and covers its size too.
    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn fallbacks(&self) -> Vec<String> {
        let cached = (!self.dax && !self.file.is_in_memory()).then(|| {
            let medium = self.medium();
            format!("no DAX for a {medium}: mmap goes through the page cache, which takes DRAM")
        });
        self.unmapped.get().cloned().or(cached).into_iter().collect()
    }
}
