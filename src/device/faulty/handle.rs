//! An open file of a [`FaultyVolume`].

use std::io;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::errno::Errno;

use super::files::{Change, File, FileId, tear};
use super::{Call, Effect, FaultyVolume, Op};
use crate::device::volume::parent;
use crate::device::{Device, Draft, IoMode, OpenMode, PAGE, Volume};
use crate::{Error, Result};

/// Beyond this a file meets a full disk, before it can exhaust the test's memory.
const MAX_SIZE: u64 = 1 << 30;

pub(super) struct Handle {
    pub(super) volume: FaultyVolume,
    pub(super) path: PathBuf,
    pub(super) id: FileId,
    pub(super) access: OpenMode,
    pub(super) mode: IoMode,
    pub(super) life: u64,
}

impl Handle {
    fn call(&self, op: Op, (offset, bytes): (u64, usize)) -> Call<'_> {
        let range = offset..offset.saturating_add(bytes as u64);
        let is_cached = self.access == OpenMode::Buffered;
        Call { op, path: &self.path, range, is_cached, life: Some(self.life) }
    }

    fn perform<T>(
        &self,
        op: Op,
        range: (u64, usize),
        work: impl FnOnce(&mut File, Option<&Effect>, &mut Rng) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.access == OpenMode::Read && matches!(op, Op::Write | Op::Discard | Op::Resize) {
            return Err(Errno::EBADF.into());
        }
        self.volume.perform(&self.call(op, range), |state, effect| {
            work(state.files.get(self.id), effect, &mut state.random)
        })
    }

    fn check_alignment(&self, buffer: &[u8], offset: u64) -> io::Result<()> {
        let alignment = self.alignment();
        let aligned = offset.is_multiple_of(alignment as u64)
            && buffer.len().is_multiple_of(alignment)
            && buffer.as_ptr().addr().is_multiple_of(alignment.min(PAGE));
        if aligned || buffer.is_empty() { Ok(()) } else { Err(Errno::EINVAL.into()) }
    }

    /// An aligned length below `len`.
    fn shorten(&self, len: usize, random: &mut Rng) -> usize {
        random.usize(..len.max(1)) & !(self.alignment() - 1)
    }
}

fn damage(bytes: &mut [u8], effect: Option<&Effect>, random: &mut Rng) {
    match effect {
        Some(Effect::FlipBit) if !bytes.is_empty() => {
            bytes[random.usize(..bytes.len())] ^= 1 << random.u8(..8)
        }
        Some(Effect::Zeros) => bytes.fill(0),
        _ => {}
    }
}

impl Device for Handle {
    fn path(&self) -> &Path {
        &self.path
    }

    fn medium(&self) -> String {
        "faulty twin".into()
    }

    fn io_mode(&self) -> IoMode {
        self.mode
    }

    fn alignment(&self) -> usize {
        if !self.access.is_direct() || self.mode == IoMode::Mmap {
            1
        } else {
            self.volume.alignment
        }
    }

    fn size(&self) -> io::Result<u64> {
        self.perform(Op::Size, (0, 0), |file, _, _| Ok(file.bytes().len() as u64))
    }

    fn has_fixed_size(&self) -> bool {
        self.volume.state.lock().files.get(self.id).raw
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.perform(Op::Resize, (0, 0), |file, _, _| {
            if file.raw {
                return Err(io::ErrorKind::Unsupported.into());
            }
            if size > MAX_SIZE {
                return Err(Errno::ENOSPC.into());
            }
            file.change(Change::Resize(size as usize));
            Ok(())
        })
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.check_alignment(buffer, offset)?;
        self.perform(Op::Read, (offset, buffer.len()), |file, effect, random| {
            let stored = file.bytes().get(offset as usize..).unwrap_or_default();
            let mut len = stored.len().min(buffer.len());
            if let Some(Effect::Short) = effect {
                len = self.shorten(len, random);
            }
            buffer[..len].copy_from_slice(&stored[..len]);
            damage(&mut buffer[..len], effect, random);
            Ok(len)
        })
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.check_alignment(bytes, offset)?;
        self.perform(Op::Write, (offset, bytes.len()), |file, effect, random| {
            let limit = if file.raw { file.bytes().len() as u64 } else { MAX_SIZE };
            if offset.saturating_add(bytes.len() as u64) > limit {
                return Err(Errno::ENOSPC.into());
            }
            let (offset, mut bytes) = (offset as usize, bytes.to_vec());
            damage(&mut bytes, effect, random);
            let mut result = Ok(());
            match effect {
                Some(Effect::Torn) => {
                    tear(offset, &bytes, random).into_iter().for_each(|piece| file.change(piece));
                    return Err(Errno::EIO.into());
                }
                Some(Effect::Short) => {
                    bytes.truncate(self.shorten(bytes.len(), random));
                    result = Err(Errno::ENOSPC.into());
                }
                _ => {}
            }
            if !bytes.is_empty() {
                file.change(Change::Write { offset, bytes });
            }
            result
        })
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        if !(offset | len).is_multiple_of(self.alignment() as u64) {
            return Err(Errno::EINVAL.into());
        }
        self.perform(Op::Discard, (offset, len as usize), |file, _, _| {
            let size = file.bytes().len() as u64;
            if file.raw && offset.saturating_add(len) > size {
                return Err(Errno::EINVAL.into());
            }
            let bytes = vec![0; len.min(size.saturating_sub(offset)) as usize];
            if !bytes.is_empty() {
                file.change(Change::Write { offset: offset as usize, bytes });
            }
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.perform(Op::Sync, (0, 0), |file, effect, random| {
            let errno = match effect {
                Some(Effect::Error) => Errno::EIO,
                Some(Effect::NoSpace) => Errno::ENOSPC,
                _ => {
                    file.sync();
                    return Ok(());
                }
            };
            file.sync_partly(random);
            Err(errno.into())
        })
    }
}

impl Draft for Handle {
    fn device(&self) -> &dyn Device {
        self
    }

    fn publish(self: Box<Self>) -> Result<()> {
        self.sync().map_err(|cause| Error::io(&self.path, "sync", cause))?;
        let linked = self.volume.perform(&self.call(Op::Rename, (0, 0)), |state, _| {
            state.files.link(&self.path, self.id);
            Ok(())
        });
        linked.map_err(|cause| Error::io(&self.path, "create", cause))?;
        self.volume.sync_dir(parent(&self.path))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.volume.state.lock();
        // After a crash the lock may be someone else's.
        if self.access == OpenMode::Own && self.life == state.life {
            state.files.get(self.id).owned = false;
        }
    }
}
