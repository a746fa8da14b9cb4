//! Names the file system that plays flash, so that RAM is never taken for a disk.

use std::collections::BTreeSet;
use std::path::Path;

use nix::sys::statfs::{self, FsType};

const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);

pub(crate) fn is_ram(path: &Path) -> bool {
    matches!(file_system(path), Some(statfs::TMPFS_MAGIC | RAMFS_MAGIC))
}

/// What `paths` lie on, as words for a report.
pub(crate) fn describe(paths: &[impl AsRef<Path>]) -> String {
    let names: BTreeSet<_> = paths.iter().map(|path| name(path.as_ref())).collect();
    format!("files on {}", Vec::from_iter(names).join(" and "))
}

fn name(path: &Path) -> &'static str {
    match file_system(path) {
        Some(statfs::TMPFS_MAGIC) => "tmpfs (RAM, not a disk)",
        Some(RAMFS_MAGIC) => "ramfs (RAM, not a disk)",
        Some(statfs::EXT4_SUPER_MAGIC) => "ext4",
        Some(FsType(0x5846_5342)) => "XFS",
        Some(statfs::BTRFS_SUPER_MAGIC) => "Btrfs",
        Some(statfs::F2FS_SUPER_MAGIC) => "F2FS",
        Some(statfs::NFS_SUPER_MAGIC) => "NFS",
        Some(statfs::OVERLAYFS_SUPER_MAGIC) => "overlayfs",
        _ => "an unrecognised file system",
    }
}

fn file_system(path: &Path) -> Option<FsType> {
    // A database may have removed the file since it was opened.
    let folder = || Path::new(".").join(path).parent().and_then(|it| statfs::statfs(it).ok());
    statfs::statfs(path).ok().or_else(folder).map(|found| found.filesystem_type())
}
