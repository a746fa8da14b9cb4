//! A file in the address space.
//!
//! No reference into the mapping is ever made, since its bytes may change at any moment. They are
//! copied out, and whoever asked checks the copy.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};

use super::{Extent, os};

/// Whether this processor's stores can be made durable without the kernel.
pub(super) const CAN_PERSIST: bool = cfg!(target_arch = "x86_64");

pub(super) struct Mapping {
    start: NonNull<u8>,
    len: usize,
    dax: bool,
    writable: bool,
}

// SAFETY: the memory belongs to no thread, and is only copied to and from, as by `pread` and
// `pwrite`. A copy that races with a write gives a mix of old and new bytes, as they would.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the first `size` bytes, which the file must keep for as long as the mapping lives.
    pub(super) fn new(file: &File, size: u64, writable: bool) -> io::Result<Self> {
        let dax = os::MAP_SYNC.and_then(|flags| Self::map(file, size, flags, true, writable).ok());
        dax.map_or_else(|| Self::map(file, size, MapFlags::MAP_SHARED, false, false), Ok)
    }

    /// A DAX device has no file system whose records `MAP_SYNC` would have to keep in step.
    pub(super) fn of_dax_device(file: &File, size: u64, writable: bool) -> io::Result<Self> {
        Self::map(file, size, MapFlags::MAP_SHARED, true, writable)
    }

    fn map(file: &File, size: u64, flags: MapFlags, dax: bool, writable: bool) -> io::Result<Self> {
        let len = usize::try_from(size).map_err(|_| Errno::ENOMEM)?;
        // An empty file gets a page that is never touched, to learn whether it can be mapped.
        let length = NonZeroUsize::new(len).unwrap_or(NonZeroUsize::MIN);
        let mut protection = ProtFlags::PROT_READ;
        protection.set(ProtFlags::PROT_WRITE, writable);
        // SAFETY: the kernel chooses the address, so nothing in use is replaced.
        let start = unsafe { mmap(None, length, protection, flags, file, 0) }?;
        // SAFETY: this advice, against reading ahead, changes no byte.
        let _ = unsafe { madvise(start, length.get(), MmapAdvise::MADV_RANDOM) };
        Ok(Self { start: start.cast(), len, dax, writable })
    }

    pub(super) fn is_writable(&self) -> bool {
        self.writable
    }

    /// Whether this is the medium itself, with no page cache between.
    pub(super) fn is_dax(&self) -> bool {
        self.dax
    }

    /// Fills `buffer`, unless that would pass the end of the mapping.
    #[inline]
    pub(super) fn read(&self, buffer: &mut [u8], offset: u64) -> bool {
        let Some(source) = self.locate(offset, buffer.len()) else { return false };
        // SAFETY: `locate` has checked the range, and no slice lies in the mapping.
        unsafe { ptr::copy_nonoverlapping(source, buffer.as_mut_ptr(), buffer.len()) };
        true
    }

    /// Copies as much of the record at `offset` as `buffer` holds, and returns that length, unless
    /// it would pass the end of the mapping.
    #[inline]
    pub(super) fn read_record(
        &self,
        buffer: &mut [u8],
        offset: u64,
        extent: Extent,
    ) -> Option<usize> {
        let (header, rest) = buffer.split_at_mut_checked(extent.header)?;
        self.read(header, offset).then_some(())?;
        let body = (extent.body)(header).min(rest.len());
        self.read(&mut rest[..body], offset + header.len() as u64).then_some(header.len() + body)
    }

    /// Stores `bytes` durably, if that can be done without the kernel. Through a page cache it is
    /// left to `pwrite`, which reads no page first, and has errors where a store has `SIGBUS`.
    pub(super) fn write(&self, bytes: &[u8], offset: u64) -> bool {
        match self.locate(offset, bytes.len()).filter(|_| self.writable) {
            // SAFETY: `locate` has checked the range, it is writable, and no slice lies in it.
            Some(target) => unsafe { persist(bytes, target) },
            None => false,
        }
    }

    #[inline]
    fn locate(&self, offset: u64, len: usize) -> Option<*mut u8> {
        let inside = offset.checked_add(len as u64)? <= self.len as u64;
        inside.then(|| self.start.as_ptr().wrapping_add(offset as usize))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and nothing points into it.
        let _ = unsafe { munmap(self.start.cast(), self.len.max(1)) };
    }
}

/// Copies `bytes` to `target` and past the processor's caches. Says whether it could.
///
/// # Safety
///
/// `target` must be writable for the length of `bytes`, and apart from them.
#[cfg(target_arch = "x86_64")]
unsafe fn persist(bytes: &[u8], target: *mut u8) -> bool {
    use std::arch::x86_64::{_mm_clflush, _mm_mfence};
    const CACHE_LINE: usize = 64;

    // SAFETY: the caller vouches for the range, and each address flushed lies in it.
    unsafe {
        ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len());
        for offset in (0..bytes.len()).step_by(CACHE_LINE).chain(bytes.len().checked_sub(1)) {
            _mm_clflush(target.add(offset));
        }
        _mm_mfence();
    }
    true
}

/// Elsewhere only the kernel knows how to make a store durable.
#[cfg(not(target_arch = "x86_64"))]
unsafe fn persist(_: &[u8], _: *mut u8) -> bool {
    false
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn a_durable_store_changes_its_own_bytes_alone() {
        let mut memory = [0; 300];
        // SAFETY: 200 bytes from offset 7 lie in `memory`.
        assert!(unsafe { persist(&[1; 200], memory.as_mut_ptr().add(7)) });
        assert_eq!(memory[..], [&[0; 7][..], &[1; 200], &[0; 93]].concat());
    }
}
