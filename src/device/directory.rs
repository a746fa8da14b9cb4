//! The directories in which new files get their names.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::numa;
use super::volume::parent;
use crate::{Error, Result};

/// The most symbolic links that Linux follows in one path.
const MAX_LINKS: usize = 40;

pub(super) fn sync(dir: &Path) -> Result<()> {
    // Whoever needs the name of a device to last needs its bytes to last too.
    if numa::is_list_of_nodes(dir) {
        let message = "a NUMA node's memory ends with the process, so it can only hold a cache";
        return Err(Error::invalid(message).in_file(dir));
    }
    File::open(dir).and_then(|dir| dir.sync_all()).map_err(|cause| Error::io(dir, "sync", cause))
}

/// Fails if `path` would be created in `/dev`. That is a mistyped or absent
/// device, and a file in its place would fill the RAM. What is mounted below `/dev` is fine.
pub(super) fn refuse_in_dev(path: &Path) -> Result<()> {
    let mut target = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(next) = fs::read_link(&target) else { break };
        target = parent(&target).join(next);
    }
    let file_system = |dir: &Path| fs::metadata(dir).map(|found| found.dev()).ok();
    let is_in_dev = fs::canonicalize(parent(&target)).is_ok_and(|dir| {
        dir.starts_with("/dev")
            && !dir.starts_with("/dev/shm")
            && file_system(&dir) == file_system(Path::new("/dev"))
    });
    if !is_in_dev {
        return Ok(());
    }
    let reason = "there is no such device, and nvtier creates nothing in /dev";
    Err(Error::io(path, "open", io::Error::new(io::ErrorKind::NotFound, reason)))
}
