//! Memory as a medium: files in RAM, NUMA nodes and DAX.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use nix::errno::Errno;
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::sysinfo::sysinfo;

/// The flags of a mapping that is the medium itself. Only DAX accepts them.
pub(crate) const MAP_SYNC: Option<MapFlags> =
    Some(MapFlags::from_bits_retain(libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC));

/// An empty file in RAM. Unlike one on tmpfs, it is not capped by a container's mount options, and
/// it vanishes with the process.
pub(crate) fn memory_file() -> io::Result<File> {
    Ok(memfd_create(c"nvtier", MFdFlags::MFD_CLOEXEC)?.into())
}

pub(crate) fn total_ram() -> io::Result<u64> {
    Ok(sysinfo()?.ram_total())
}

/// Where sysfs describes the character device `id`, which may be device DAX.
pub(crate) fn dax_directory(id: u64) -> Option<PathBuf> {
    Some(format!("/sys/dev/char/{}:{}", libc::major(id), libc::minor(id)).into())
}

/// Makes the first `len` bytes of a [`memory_file`] take their pages from one NUMA node.
///
/// A policy is set through a mapping. It then stays with the file, also for `pwrite`.
pub(crate) fn bind_to_node(file: &File, len: NonZeroUsize, node: u16) -> io::Result<()> {
    const BITS: usize = libc::c_ulong::BITS as usize;
    let number = usize::from(node);
    let mut mask: Vec<libc::c_ulong> = vec![0; number / BITS + 1];
    mask[number / BITS] = 1 << (number % BITS);
    // The kernel reads one bit fewer than it is told.
    let (mode, bits) = (libc::c_long::from(libc::MPOL_BIND), mask.len() * BITS + 1);
    // SAFETY: the kernel chooses the address, and nothing touches the mapping before it is
    // unmapped. `mbind` only reads the mask, within its length.
    unsafe {
        let start = mmap(None, len, ProtFlags::PROT_NONE, MapFlags::MAP_SHARED, file, 0)?;
        let (address, len) = (start.as_ptr(), len.get());
        let bound = libc::syscall(libc::SYS_mbind, address, len, mode, mask.as_ptr(), bits, 0);
        Ok(Errno::result(bound).and(munmap(start, len))?)
    }
}
