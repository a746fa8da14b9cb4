//! What lies behind a path.

use std::fs::{File, FileType};
use std::os::unix::fs::FileTypeExt;

use nix::sys::statvfs::fstatvfs;

/// Where a device's bytes are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backing {
    BlockDevice,
    /// A file system in RAM, by name. It has no page cache to bypass and no queue to fill.
    Memory(&'static str),
    /// Any other file system, by name.
    FileSystem(&'static str),
}

/// Words for a kind of file, to follow "is".
pub(super) fn kind_of(kind: FileType) -> &'static str {
    match kind {
        _ if kind.is_dir() => "a directory",
        _ if kind.is_fifo() => "a pipe",
        _ if kind.is_socket() => "a socket",
        _ if kind.is_char_device() => "a character device",
        _ if kind.is_block_device() => "a block device",
        _ => "a file",
    }
}

/// The bytes that the file system could still give to `file`, if it keeps count.
pub(super) fn free_space(file: &File) -> Option<u64> {
    let stat = fstatvfs(file).ok().filter(|stat| stat.blocks() > 0)?;
    // The widths of these differ between systems.
    let bytes = u128::from(stat.blocks_available()) * u128::from(stat.fragment_size());
    u64::try_from(bytes).ok()
}
