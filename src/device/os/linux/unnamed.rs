//! Files that have no name until they are given one. The kernel reclaims them however the process ends.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::libc;
use nix::unistd::linkat;

/// A new file on the file system of `dir`, if that has such files and they can be named later.
pub(crate) fn unnamed_file(dir: &Path) -> Option<File> {
    let file = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(dir);
    file.ok().filter(|file| proc_link(file).exists())
}

/// Gives such a file a name that nothing else has.
pub(crate) fn link(file: &File, name: &Path) -> io::Result<()> {
    Ok(linkat(AT_FDCWD, &proc_link(file), AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
}

/// The only handle by which an unprivileged process can link a file that has no name.
fn proc_link(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
