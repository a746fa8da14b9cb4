//! Reads and writes with `RWF_HIPRI`, the polling interface of the MyNVM paper.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc;
use nix::sys::utsname::uname;

/// The release in which the flag stopped polling. It is still accepted, so no read can tell.
const IGNORED_SINCE: (u32, u32) = (5, 19);

pub(super) fn kernel_ignores_it() -> bool {
    uname().is_ok_and(|name| {
        let release = name.release().to_string_lossy();
        let mut numbers = release.split(['.', '-']).map_while(|number| number.parse().ok());
        numbers.next().zip(numbers.next()) >= Some(IGNORED_SINCE)
    })
}

/// One system call, which may read less than `buffer` holds.
pub(super) fn read(file: &File, buffer: &mut [u8], offset: u64) -> nix::Result<usize> {
    let piece = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let offset = i64::try_from(offset).map_err(|_| Errno::EOVERFLOW)?;
    // SAFETY: `piece` is `buffer`, which is ours to write until the call returns.
    let read = unsafe { libc::preadv2(file.as_raw_fd(), &piece, 1, offset, libc::RWF_HIPRI) };
    Errno::result(read).map(|read| read as usize)
}

/// One system call, which may write only the first of `bytes`.
pub(super) fn write(file: &File, bytes: &[u8], offset: u64) -> nix::Result<usize> {
    let piece = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let offset = i64::try_from(offset).map_err(|_| Errno::EOVERFLOW)?;
    // SAFETY: `piece` is `bytes`, which the call only reads.
    let written = unsafe { libc::pwritev2(file.as_raw_fd(), &piece, 1, offset, libc::RWF_HIPRI) };
    Errno::result(written).map(|written| written as usize)
}
