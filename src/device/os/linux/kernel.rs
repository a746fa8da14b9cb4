//! What the kernel can tell about an open file or block device, and do to its space.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::{io, iter};

use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};
use nix::libc;
use nix::sys::statfs::fstatfs;
use nix::unistd::{Whence, lseek};

use crate::device::PAGE;
use crate::device::backing::Backing;

/// The file system of a regular file.
pub(crate) fn file_system(file: &File) -> Backing {
    // The numbers are those of statfs(2).
    match fstatfs(file).map_or(0, |stat| stat.filesystem_type().0 as u32) {
        0x0102_1994 => Backing::Memory("tmpfs"),
        0x8584_58f6 => Backing::Memory("ramfs"),
        0xef53 => Backing::FileSystem("ext4"),
        0x5846_5342 => Backing::FileSystem("XFS"),
        0x9123_683e => Backing::FileSystem("Btrfs"),
        0xf2f5_2010 => Backing::FileSystem("F2FS"),
        0x2fc1_2fc1 => Backing::FileSystem("ZFS"),
        0x794c_7630 => Backing::FileSystem("overlayfs"),
        0x6969 => Backing::FileSystem("NFS"),
        0x6573_5546 => Backing::FileSystem("FUSE"),
        _ => Backing::FileSystem("an unknown file system"),
    }
}

/// Turns on `O_DIRECT` and returns the alignment that it needs, or else the reason why it stays off.
pub(crate) fn enable_direct_io(file: &File) -> Result<usize, String> {
    let alignment = match direct_io_alignment(file) {
        // ext4 with data journalling, for one, accepts the flag and then ignores it.
        Some((_, 0)) => return Err("the file system does not offer it".into()),
        Some((memory, _)) if memory > PAGE => {
            return Err(format!("it needs memory aligned to {memory} bytes"));
        }
        Some((memory, offset)) => memory.max(offset),
        None => logical_block_size(file).unwrap_or(PAGE),
    };
    if !alignment.is_power_of_two() {
        return Err(format!("it needs an alignment of {alignment} bytes"));
    }
    match fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)) {
        Ok(_) => Ok(alignment),
        Err(errno) => Err(format!("the file system refuses it: {}", errno.desc())),
    }
}

/// Whether the block device that is `file`, or that holds it, can be polled.
pub(crate) fn has_poll_queues(file: &File) -> bool {
    let Ok(metadata) = file.metadata() else { return false };
    let id = if metadata.file_type().is_block_device() { metadata.rdev() } else { metadata.dev() };
    let device = format!("/sys/dev/block/{}:{}", libc::major(id), libc::minor(id));
    // A partition has the queue of its disk, one directory up.
    fs::read(format!("{device}/queue/io_poll"))
        .or_else(|_| fs::read(format!("{device}/../queue/io_poll")))
        .is_ok_and(|flag| flag.starts_with(b"1"))
}

/// The first `limit` parts of `file` that have been written. The rest reads as zeros with no I/O.
pub(crate) fn written_extents(file: &File, size: u64, limit: usize) -> Vec<Range<u64>> {
    let seek = |from: u64, whence| lseek(file, from as i64, whence).map(|to| to as u64);
    let extent = |from| {
        let start = seek(from, Whence::SeekData)?;
        Ok(start..seek(start, Whence::SeekHole)?)
    };
    let first = match extent(0) {
        // A block device keeps no such account.
        Err(Errno::EINVAL) => Some(0..size),
        first => first.ok(),
    };
    iter::successors(first, |last| extent(last.end).ok()).take(limit).collect()
}

/// Advises against reading ahead.
pub(crate) fn advise_random(file: &File) {
    // This is mere advice.
    let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
}

/// Drops the file's clean pages from the page cache.
pub(crate) fn drop_cached_pages(file: &File) -> io::Result<()> {
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}

/// Names this run of the kernel.
pub(crate) fn boot_id() -> Option<u128> {
    let uuid = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    u128::from_str_radix(&uuid.trim().replace('-', ""), 16).ok()
}

/// Takes the space for a range of a file, which grows if need be.
pub(crate) fn reserve(file: &File, offset: u64, len: u64) -> nix::Result<()> {
    fallocate(file, FallocateFlags::empty(), signed(offset)?, signed(len)?)
}

/// Discards a range of a block device.
pub(crate) fn discard_blocks(file: &File, offset: u64, len: u64) -> nix::Result<()> {
    nix::ioctl_write_ptr_bad!(blkdiscard, nix::request_code_none!(0x12, 119), [u64; 2]);
    // SAFETY: this request reads two 64-bit integers, and is given two.
    unsafe { blkdiscard(file.as_raw_fd(), &[offset, len]) }.map(drop)
}

/// Frees a range of a file, and keeps its size.
pub(crate) fn punch_hole(file: &File, offset: u64, len: u64) -> nix::Result<()> {
    let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(file, flags, signed(offset)?, signed(len)?)
}

fn signed(number: u64) -> nix::Result<i64> {
    i64::try_from(number).map_err(|_| Errno::EFBIG)
}

/// The alignment of memory and of offsets. Linux tells since 6.1, and not for every file system.
fn direct_io_alignment(file: &File) -> Option<(usize, usize)> {
    let mut stat = MaybeUninit::<libc::statx>::zeroed();
    // SAFETY: the path is a C string and `stat` has room for the answer. It holds only integers, so
    // it is valid whether or not the kernel fills it; if not, its mask stays empty.
    let stat = unsafe {
        libc::statx(
            file.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            libc::STATX_DIOALIGN,
            stat.as_mut_ptr(),
        );
        stat.assume_init()
    };
    (stat.stx_mask & libc::STATX_DIOALIGN != 0)
        .then_some((stat.stx_dio_mem_align as usize, stat.stx_dio_offset_align as usize))
}

fn logical_block_size(file: &File) -> Option<usize> {
    file.metadata().ok().filter(|found| found.file_type().is_block_device())?;
    let mut size: libc::c_int = 0;
    // SAFETY: on a block device this request writes one int, and `size` is one.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::BLKSSZGET, &raw mut size) };
    usize::try_from(size).ok().filter(|_| status == 0)
}
