//! Files and raw block devices.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::mem;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc;

use super::backing::{self, Backing};
use super::numa::Node;
use super::os::{self, Engine};
use super::volume::in_use;
use super::{AlignedBuf, Device, IoMode, IoOptions, OpenMode, PAGE, TaskRoute, directory};
use crate::{Error, ErrorKind, Result};

/// A file counts as sparse from this many bytes of holes on. A new cache has fewer in its label.
const SPARSE_BYTES: u64 = 1 << 20;

pub(super) struct FileDevice {
    file: File,
    path: PathBuf,
    backing: Backing,
    /// The node that all of its pages come from.
    node: Option<Node>,
    alignment: usize,
    /// An owner's first handle of the file, which has its lock or its `O_EXCL`.
    claim: Option<File>,
    locked: bool,
    engine: Engine,
    /// Those taken at opening. They name no path, so that a thousand tables make one line.
    fallbacks: Vec<String>,
}

impl FileDevice {
    /// Opens it without `O_DIRECT`.
    pub(super) fn open(path: &Path, access: OpenMode) -> Result<Self> {
        Self::open_with_permissions(path, access, 0o666)
    }

    /// As [`Self::open`], for the NVM tier: a new file is private, and `path` may name a NUMA node.
    pub(super) fn open_nvm(path: &Path, access: OpenMode) -> Result<Self> {
        let Some(node) = Node::at(path).filter(|_| access == OpenMode::Own) else {
            return Self::open_with_permissions(path, access, 0o600);
        };
        let mut device = Self::in_memory(node.new_file(path)?, path);
        device.node = Some(node);
        Ok(device)
    }

    fn open_with_permissions(path: &Path, access: OpenMode, permissions: u32) -> Result<Self> {
        if Node::at(path).is_some() {
            let message = "is a NUMA node, whose memory only the cache that took it can read";
            return Err(Error::new(ErrorKind::Unsupported, message).in_file(path));
        }
        // Look before opening: opening a pipe blocks, and opening a character device can act on it.
        let raw = match fs::metadata(path).map(|metadata| metadata.file_type()) {
            Ok(kind) if kind.is_block_device() => true,
            Ok(kind) if !kind.is_file() => {
                let message =
                    format!("is {}, not a file or a block device", backing::kind_of(kind));
                return Err(Error::invalid(message).in_file(path));
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && access.creates() => {
                directory::refuse_in_dev(path)?;
                false
            }
            _ => false,
        };
        let file = File::options()
            .read(true)
            .write(access != OpenMode::Read)
            .create(access.creates() && !raw)
            .mode(permissions)
            .custom_flags(if access.creates() && raw { libc::O_EXCL } else { 0 })
            .open(path)
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::ResourceBusy if raw => {
                    Error::new(ErrorKind::InUse, "in use by another process, or mounted")
                        .in_file(path)
                }
                _ => Error::io(path, "open", cause),
            })?;
        if access == OpenMode::Buffered {
            os::advise_random(&file);
        }

        let device = Self::buffered(file, path);
        match access {
            OpenMode::Own if raw => device.reopened(),
            OpenMode::Own => device.locked(File::try_lock)?.reopened(),
            _ => Ok(device),
        }
    }

    /// Moves its I/O to a second handle. A read through io_uring keeps its handle open even after
    /// `kill -9`, and with it any lock, so a prompt restart would be refused. Writes never take
    /// that way, so none can land after the claim has ended.
    fn reopened(mut self) -> Result<Self> {
        let failed = |cause| Error::io(&self.path, "open", cause);
        let file = File::options().read(true).write(true).open(&self.path).map_err(failed)?;
        let identity = |file: &File| file.metadata().map(|it| (it.dev(), it.ino())).map_err(failed);
        // Somebody has put another file in its place meanwhile.
        if identity(&file)? != identity(&self.file)? {
            return Err(in_use(&self.path));
        }
        self.claim = Some(mem::replace(&mut self.file, file));
        Ok(self)
    }

    /// Takes a lock, which it holds until it is dropped.
    pub(super) fn locked(
        mut self,
        try_lock: fn(&File) -> Result<(), TryLockError>,
    ) -> Result<Self> {
        try_lock(&self.file).map_err(|refusal| match refusal {
            TryLockError::WouldBlock => in_use(&self.path),
            TryLockError::Error(cause) => Error::io(&self.path, "lock", cause),
        })?;
        self.locked = true;
        Ok(self)
    }

    /// Turns on `O_DIRECT` where `access` and the medium call for it.
    pub(super) fn direct(mut self, access: OpenMode) -> Result<Self> {
        if access.is_direct() && !self.is_in_memory() {
            match os::enable_direct_io(&self.file) {
                Ok(alignment) => self.alignment = alignment,
                Err(reason) => {
                    self.forget_lost_writes(access)?;
                    self.fallbacks.push(format!(
                        "no O_DIRECT for a {} ({reason}): its I/O goes through the page cache",
                        self.medium()
                    ));
                }
            }
        }
        Ok(self)
    }

    pub(super) fn with_fallback(mut self, line: String) -> Self {
        self.fallbacks.push(line);
        self
    }

    /// Takes an I/O mode that makes system calls, or the nearest one that works.
    pub(super) fn with_engine(mut self, access: OpenMode, io: &IoOptions) -> Result<Self> {
        let mut io = *io;
        if self.is_in_memory() && matches!(io.mode, IoMode::Hipri | IoMode::Poll | IoMode::Hybrid) {
            self.fallbacks.push("no polling (RAM has no queue): reads use pread".into());
            io = IoMode::Sync.into();
        }
        self = self.direct(access)?;
        self.engine = Engine::fitted(&io, &self.file, self.alignment > 1);

        // A trial of each path, so that a refusal shows from the start. Errors can wait.
        let mut page = AlignedBuf::zeroed(self.alignment.max(PAGE));
        self.engine.read(&self.file, &mut page, 0);
        if !self.is_in_memory() {
            self.engine.read_batch(&self.file, &mut [(&mut page, 0)]);
        }
        Ok(self)
    }

    /// After a failed sync the page cache goes on showing what never reached the disk, and a new
    /// owner would rely on it. Those pages count as clean, so this drops them.
    pub(super) fn forget_lost_writes(&self, access: OpenMode) -> Result<()> {
        if access != OpenMode::Own {
            return Ok(());
        }
        os::drop_cached_pages(&self.file)
            .map_err(|cause| Error::io(&self.path, "drop its cached pages", cause))
    }

    /// Wraps a file that was opened without `O_DIRECT`.
    pub(super) fn buffered(file: File, path: &Path) -> Self {
        let is_raw = file.metadata().is_ok_and(|found| found.file_type().is_block_device());
        Self {
            backing: if is_raw { Backing::BlockDevice } else { os::file_system(&file) },
            file,
            path: path.to_owned(),
            node: None,
            alignment: 1,
            claim: None,
            locked: false,
            engine: Engine::new(&IoOptions::default()),
            fallbacks: Vec::new(),
        }
    }

    /// Wraps what [`os::memory_file`] gave.
    pub(super) fn in_memory(file: File, name: &Path) -> Self {
        let mut device = Self::buffered(file, name);
        device.backing = Backing::Memory("RAM");
        device
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn is_on_a_node(&self) -> bool {
        self.node.is_some()
    }

    pub(super) fn is_in_memory(&self) -> bool {
        matches!(self.backing, Backing::Memory(_))
    }

    fn pread(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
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

    fn grow(&self, from: u64, to: u64) -> io::Result<()> {
        let taken = self.file.metadata()?.blocks().saturating_mul(512);
        if self.node.is_none() && from.saturating_sub(taken) >= SPARSE_BYTES {
            return self.file.set_len(to);
        }
        // Asking for too much would fill the file system, for everyone, before it failed.
        if let Some(free) = self.free_bytes().filter(|&free| free < to - from) {
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                format!("only {free} bytes are free"),
            ));
        }
        // To take a node's pages now would mean to zero them all before opening returns.
        if self.node.is_some() {
            return self.file.set_len(to);
        }
        loop {
            match os::reserve(&self.file, from, to - from) {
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
        if let Some(node) = self.node {
            return format!("memory of NUMA node {}", node.number);
        }
        match self.backing {
            Backing::BlockDevice => "block device".into(),
            Backing::Memory(name) | Backing::FileSystem(name) => format!("file on {name}"),
        }
    }

    fn io_mode(&self) -> IoMode {
        self.engine.mode()
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn size(&self) -> io::Result<u64> {
        // Unlike `stat`, this serves block devices too. Nothing else uses the file's position.
        (&self.file).seek(SeekFrom::End(0))
    }

    fn free_bytes(&self) -> Option<u64> {
        self.node.map_or_else(|| backing::free_space(&self.file), Node::free_bytes)
    }

    fn has_fixed_size(&self) -> bool {
        self.backing == Backing::BlockDevice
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
        if self.engine.read(&self.file, buffer, offset) {
            return Ok(buffer.len());
        }
        self.pread(buffer, offset)
    }

    fn read_batch(&self, reads: &mut [(&mut [u8], u64)]) -> Vec<io::Result<usize>> {
        // The ring hands reads of a file in RAM to a kernel thread, which costs more than the copy.
        let together = reads.len() > 1 && !self.is_in_memory();
        let outcomes = together.then(|| self.engine.read_batch(&self.file, reads));
        let mut outcomes = outcomes.into_iter().flatten();
        let finish = |(buffer, offset): &mut (&mut [u8], u64)| match outcomes.next() {
            Some(Ok(read)) if read == buffer.len() => Ok(read),
            Some(_) => self.pread(buffer, *offset),
            None => self.read_at(buffer, *offset),
        };
        reads.iter_mut().map(finish).collect()
    }

    fn task_route(&self) -> TaskRoute<'_> {
        match self.engine.mode() {
            _ if self.is_in_memory() => TaskRoute::Inline,
            IoMode::Sync => TaskRoute::Pool,
            _ => TaskRoute::Ring(&self.file),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.engine.write(&self.file, bytes, offset) {
            return Ok(());
        }
        self.file.write_all_at(bytes, offset)
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        // The kernel refuses an empty range.
        if len == 0 {
            return Ok(());
        }
        loop {
            let outcome = match self.backing {
                Backing::BlockDevice => os::discard_blocks(&self.file, offset, len),
                _ => os::punch_hole(&self.file, offset, len),
            };
            match outcome {
                Err(Errno::EINTR) => {}
                Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::ENOTTY) => {
                    return Err(io::ErrorKind::Unsupported.into());
                }
                outcome => return Ok(outcome?),
            }
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn fallbacks(&self) -> Vec<String> {
        [self.fallbacks.clone(), self.engine.fallbacks()].concat()
    }
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the lock.
        if self.locked {
            let _ = self.claim.as_ref().unwrap_or(&self.file).unlock();
        }
    }
}
