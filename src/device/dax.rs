//! Device DAX: persistent or CXL memory behind a character device, such as `/dev/dax0.0`.
//!
//! It can only be mapped. There is no `read`, `write` or `fsync`, and only sysfs knows its size.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use nix::errno::Errno;
use nix::libc;

use super::file::FileDevice;
use super::mapping::{CAN_PERSIST, Mapping};
use super::{Device, Extent, IoMode, OpenMode, TaskRoute, os};
use crate::{Error, ErrorKind, Result};

pub(super) struct DaxDevice {
    mapping: Mapping,
    size: u64,
    /// It holds the lock, and does no I/O.
    file: FileDevice,
}

/// The size of the DAX device at `path`, or `None` if that is anything else.
pub(super) fn size_of(path: &Path) -> Option<u64> {
    let id = fs::metadata(path).ok().filter(|found| found.file_type().is_char_device())?.rdev();
    size_in_sysfs(&os::dax_directory(id)?)
}

pub(super) fn size_in_sysfs(dir: &Path) -> Option<u64> {
    fs::read_link(dir.join("subsystem")).ok().filter(|subsystem| subsystem.ends_with("dax"))?;
    fs::read_to_string(dir.join("size")).ok()?.trim().parse().ok()
}

impl DaxDevice {
    pub(super) fn open(path: &Path, size: u64, access: OpenMode) -> Result<Self> {
        let writable = access != OpenMode::Read;
        if writable && !CAN_PERSIST {
            let message = "writing to device DAX is unsupported, except on x86-64";
            return Err(Error::new(ErrorKind::Unsupported, message).in_file(path));
        }
        if size == 0 {
            return Err(Error::invalid("is a DAX device of no size yet").in_file(path));
        }
        let file = File::options().read(true).write(writable).open(path).map_err(|cause| {
            if cause.raw_os_error() != Some(libc::ENXIO) {
                return Error::io(path, "open", cause);
            }
            let message = "is not in devdax mode; in system-ram mode, name its NUMA node instead";
            Error::invalid(message).in_file(path)
        })?;
        let mut file = FileDevice::buffered(file, path);
        if access == OpenMode::Own {
            file = file.locked(File::try_lock)?;
        }
        // The kernel takes only whole units of the device's alignment, which its size always is.
        let mapping = Mapping::of_dax_device(file.file(), size, writable)
            .map_err(|cause| Error::io(path, "map", cause))?;
        Ok(Self { mapping, size, file })
    }
}

impl Device for DaxDevice {
    fn path(&self) -> &Path {
        self.file.path()
    }

    fn medium(&self) -> String {
        "device DAX".into()
    }

    fn io_mode(&self) -> IoMode {
        IoMode::Mmap
    }

    fn alignment(&self) -> usize {
        1
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn task_route(&self) -> TaskRoute<'_> {
        TaskRoute::Inline
    }

    fn has_fixed_size(&self) -> bool {
        true
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "a DAX device has a fixed size"))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let len = self.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        Ok(if self.mapping.read(&mut buffer[..len], offset) { len } else { 0 })
    }

    fn read_record(&self, buffer: &mut [u8], offset: u64, extent: Extent) -> io::Result<usize> {
        let copied = self.mapping.read_record(buffer, offset, extent);
        copied.map_or_else(|| self.read_at(buffer, offset), Ok)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        match self.mapping.write(bytes, offset) {
            true => Ok(()),
            false if self.mapping.is_writable() => Err(Errno::ENOSPC.into()),
            false => Err(Errno::EBADF.into()),
        }
    }

    /// A write has left the processor's caches by the time it returns.
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
