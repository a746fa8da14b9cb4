//! Files and raw block devices.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::libc;

use super::probe::{self, Medium};
use super::volume::in_use;
use super::{Access, Device, ring};
use crate::{Error, ErrorKind, Result};

pub(super) struct FileDevice {
    file: File,
    path: PathBuf,
    medium: Medium,
    alignment: usize,
    locked: bool,
    /// Why `O_DIRECT` is off although it was wanted.
    no_direct_io: Option<String>,
    /// Why batches are read one by one. Once set, the ring is not tried again.
    no_ring: OnceLock<String>,
}

impl FileDevice {
    pub(super) fn open(path: &Path, access: Access) -> Result<Self> {
        // Look before opening: opening a pipe blocks, and opening a character device can act on it.
        let raw = match fs::metadata(path).map(|metadata| metadata.file_type()) {
            Ok(kind) if kind.is_block_device() => true,
            Ok(kind) if !kind.is_file() => {
                let message = format!("is {}, not a file or a block device", probe::kind_of(kind));
                return Err(Error::invalid(message).in_file(path));
            }
            _ => false,
        };
        let writable = access != Access::Read;
        let file = File::options()
            .read(true)
            .write(writable)
            .create(writable && !raw)
            .custom_flags(if writable && raw { libc::O_EXCL } else { 0 })
            .open(path)
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::ResourceBusy if raw => {
                    Error::new(ErrorKind::InUse, "in use by another process, or mounted")
                        .in_file(path)
                }
                _ => Error::io(path, "open", cause),
            })?;

        let mut device = Self::buffered(file, path);
        if access == Access::Own && !raw {
            device.file.try_lock().map_err(|refusal| match refusal {
                TryLockError::WouldBlock => in_use(path),
                TryLockError::Error(cause) => Error::io(path, "lock", cause),
            })?;
            device.locked = true;
        }
        if access != Access::Append && !device.is_in_memory() {
            match probe::enable_direct_io(&device.file) {
                Ok(alignment) => device.alignment = alignment,
                Err(reason) => device.no_direct_io = Some(reason),
            }
        }
        if access == Access::Own && device.no_direct_io.is_some() {
            // After a failed sync the page cache goes on showing what never reached the disk, and
            // a new owner would rely on it. Those pages count as clean, so this drops them.
            posix_fadvise(&device.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
                .map_err(|errno| Error::io(path, "drop its cached pages", errno.into()))?;
        }
        Ok(device)
    }

    /// Wraps a file that was opened without `O_DIRECT`.
    pub(super) fn buffered(file: File, path: &Path) -> Self {
        Self {
            medium: Medium::of(&file),
            file,
            path: path.to_owned(),
            alignment: 1,
            locked: false,
            no_direct_io: None,
            no_ring: OnceLock::new(),
        }
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    fn is_in_memory(&self) -> bool {
        matches!(self.medium, Medium::Memory(_))
    }

    fn grow(&self, from: u64, to: u64) -> io::Result<()> {
        // Asking for too much would fill the file system, for everyone, before it failed.
        if let Some(free) = probe::free_space(&self.file).filter(|&free| free < to - from) {
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                format!("only {free} bytes are free"),
            ));
        }
        let len = i64::try_from(to).map_err(|_| Errno::EFBIG)?;
        loop {
            match fallocate(&self.file, FallocateFlags::empty(), 0, len) {
                Ok(()) => return Ok(()),
                Err(Errno::EINTR) => {}
                Err(Errno::EOPNOTSUPP) => return self.file.set_len(to),
                Err(errno) => return self.file.set_len(from).and(Err(errno.into())),
            }
        }
    }
}

impl Device for FileDevice {
    fn path(&self) -> &Path {
        &self.path
    }

    fn medium(&self) -> String {
        match self.medium {
            Medium::BlockDevice => "block device".into(),
            Medium::Memory(name) | Medium::FileSystem(name) => format!("file on {name}"),
        }
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn size(&self) -> io::Result<u64> {
        // Unlike `stat`, this serves block devices too. Nothing else uses the file's position.
        (&self.file).seek(SeekFrom::End(0))
    }

    fn has_fixed_size(&self) -> bool {
        self.medium == Medium::BlockDevice
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        if self.has_fixed_size() {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "a block device has a fixed size",
            ));
        }
        match self.size()? {
            current if current < size => self.grow(current, size),
            _ => self.file.set_len(size),
        }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        // A direct read stops off its alignment only at the end, and could not go on from there.
        while filled < buffer.len() && filled & (self.alignment - 1) == 0 {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(filled)
    }

    fn read_batch(&self, reads: &mut [(&mut [u8], u64)]) -> Vec<io::Result<usize>> {
        let mut outcomes = Vec::new();
        // The ring hands reads of a file in RAM to a kernel thread, which costs more than the copy.
        if reads.len() > 1 && !self.is_in_memory() && self.no_ring.get().is_none() {
            match ring::read(&self.file, reads) {
                Ok(done) => outcomes = done,
                Err(cause) => drop(self.no_ring.set(cause.to_string())),
            }
        }
        // Whatever the ring did not read in full is read again, so that `pread` has the last word.
        let mut outcomes = outcomes.into_iter();
        let finish = |(buffer, offset): &mut (&mut [u8], u64)| match outcomes.next() {
            Some(Ok(read)) if read == buffer.len() => Ok(read),
            Some(Err(
                errno @ (Errno::EINVAL | Errno::EOPNOTSUPP | Errno::EPERM | Errno::EACCES),
            )) => self
                .read_at(buffer, *offset)
                .inspect(|_| drop(self.no_ring.set(errno.desc().into()))),
            _ => self.read_at(buffer, *offset),
        };
        reads.iter_mut().map(finish).collect()
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn fallbacks(&self) -> Vec<String> {
        // No path in these, so that a thousand tables on one file system make one line.
        let direct = self.no_direct_io.iter().map(|reason| {
            format!(
                "no O_DIRECT for a {} ({reason}): its I/O goes through the page cache",
                self.medium()
            )
        });
        let ring = self
            .no_ring
            .get()
            .map(|reason| format!("no io_uring ({reason}): batches are read with pread"));
        direct.chain(ring).collect()
    }
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the lock.
        if self.locked {
            let _ = self.file.unlock();
        }
    }
}
