//! The caches that this process has open, so that databases can share one and `exit` can save them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Once, mpsc};
use std::time::Duration;
use std::{mem, process, thread};

use nvtier::{Cache, ErrorKind};
use parking_lot::Mutex;

use crate::failure::{Result, guard};
use crate::metrics_file::MetricsFile;
use crate::uri::Uri;

/// The longest that a stuck device can hold up the host's exit.
const EXIT_TIME: Duration = Duration::from_secs(5);

/// It stays locked while a cache opens or closes, so that an open never finds its device half closed.
static OPEN: Mutex<Vec<Entry>> = Mutex::new(Vec::new());
/// The process that has the caches' threads. The child of a fork does not.
static OWNER: AtomicU32 = AtomicU32::new(0);

/// Each path, with the size that the URI gives it.
type Devices = BTreeMap<PathBuf, Option<u64>>;

struct Entry {
    /// Empty for a cache without NVM, which has no file to be known by.
    devices: Devices,
    uri: Uri,
    cache: Arc<Cache>,
    metrics: Option<MetricsFile>,
}

/// The cache lives until [`close`] has been given each of the references that this returns.
pub(crate) fn open(uri: &Uri) -> Result<Arc<Cache>> {
    let mut open = OPEN.lock();
    if OWNER.swap(process::id(), Relaxed) != process::id() {
        // These are a parent's. Dropping them would wait for threads that are not here.
        mem::forget(mem::take(&mut *open));
    }
    let wanted = devices(uri);
    let overlaps = |entry: &&Entry| wanted.keys().any(|path| entry.devices.contains_key(path));
    if let Some(entry) = open.iter().find(overlaps) {
        let difference = if !entry.devices.keys().eq(wanted.keys()) {
            Some("nvm")
        } else if entry.devices != wanted {
            Some("size")
        } else {
            entry.uri.first_difference(uri)
        };
        return match difference {
            None => Ok(Arc::clone(&entry.cache)),
            Some(option) => Err(format!(
                "{}: already open in this process, with another value of {option}",
                uri.path().display()
            )
            .into()),
        };
    }

    let cache = uri.builder().open().map_err(|error| match error.kind() {
        ErrorKind::Foreign => format!("{error} (force=true)"),
        _ => error.to_string(),
    })?;
    let cache = Arc::new(cache.with_codec(Arc::new(uri.compression())));
    let metrics = uri.metrics_file().map(|path| {
        MetricsFile::start(Cache::clone(&cache), path)
            .map_err(|cause| format!("metrics_file: cannot write {}: {cause}", path.display()))
    });
    let devices = if cache.stats().nvm.is_some() { devices(uri) } else { Devices::new() };
    let metrics = metrics.transpose()?;
    open.push(Entry { devices, uri: uri.clone(), cache: Arc::clone(&cache), metrics });

    static HANDLER: Once = Once::new();
    // SAFETY: the handler does not unwind, and the library is never unloaded. If it cannot be
    // registered, an exit loses only what a crash would.
    HANDLER.call_once(|| _ = unsafe { libc::atexit(save_at_exit) });
    Ok(cache)
}

/// Those that exist, under names that are the same however the URI spells them.
fn devices(uri: &Uri) -> Devices {
    uri.devices()
        .iter()
        .filter_map(|(path, size)| Some((path.canonicalize().ok()?, *size)))
        .collect()
}

pub(crate) fn close(cache: Arc<Cache>) {
    if OWNER.load(Relaxed) != process::id() {
        return;
    }
    let mut open = OPEN.lock();
    drop(cache);
    for entry in open.extract_if(.., |entry| Arc::strong_count(&entry.cache) == 1) {
        // So that the last figures count every write.
        if entry.metrics.is_some() {
            entry.cache.flush().ok();
        }
    }
}

/// Other threads may still use the caches, so they stay open.
extern "C" fn save_at_exit() {
    if OWNER.load(Relaxed) != process::id() {
        return;
    }
    guard((), || {
        let (running, done) = mpsc::channel::<()>();
        thread::Builder::new().name("nvtier-exit".into()).spawn(move || {
            for entry in OPEN.lock().iter_mut() {
                entry.cache.flush().ok();
                entry.metrics = None;
            }
            drop(running);
        })?;
        done.recv_timeout(EXIT_TIME).ok();
        Ok(())
    });
}
