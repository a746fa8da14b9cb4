//! Keeps a cache's figures in a file, for hosts that cannot be changed to ask for them.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io, process};

use nvtier::Cache;

const INTERVAL: Duration = Duration::from_secs(10);
/// How [`nvtier::CacheStats::prometheus`] starts.
const SIGNATURE: &[u8] = b"# HELP nvtier_";

/// Rewrites the file until it is dropped, and then once more.
pub(crate) struct MetricsFile {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl MetricsFile {
    pub(crate) fn start(cache: Cache, path: &Path) -> io::Result<Self> {
        // The host may change its directory.
        let path = std::path::absolute(path)?;
        check_is_ours(&path)?;
        write(&cache, &path)?;
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("nvtier-metrics".into()).spawn(move || {
            // A failed write leaves the earlier figures, whose age shows it.
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                write(&cache, &path).ok();
            }
            write(&cache, &path).ok();
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for MetricsFile {
    fn drop(&mut self) {
        self.stop.send(()).ok();
        self.thread.take().map(JoinHandle::join);
    }
}

fn check_is_ours(path: &Path) -> io::Result<()> {
    let Ok(found) = path.symlink_metadata() else { return Ok(()) };
    let mut start = Vec::new();
    if found.is_file() {
        let mut head = io::Read::take(fs::File::open(path)?, SIGNATURE.len() as u64);
        io::copy(&mut head, &mut start)?;
        if start.is_empty() || start == SIGNATURE {
            return Ok(());
        }
    }
    Err(io::Error::other("it holds something else, which is not overwritten"))
}

/// A collector never sees half of the file.
fn write(cache: &Cache, path: &Path) -> io::Result<()> {
    let draft: PathBuf = path.with_added_extension(format!("{}.tmp", process::id()));
    fs::write(&draft, cache.stats().prometheus().to_string())
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
}
