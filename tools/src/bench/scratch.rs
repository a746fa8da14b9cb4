//! A temporary folder that is on a disk where there is one, and is removed even on Ctrl-C.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{env, fs, io, process, thread};

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{self, SigSet, Signal};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::flash;

const PREFIX: &str = "nvtier-scratch-";

/// A signal takes this and never gives it back.
static MAY_MAKE_FOLDERS: Mutex<()> = Mutex::new(());

pub(crate) struct Scratch(TempDir);

impl Scratch {
    /// No other thread may be running, as only later ones inherit the signals that are blocked.
    pub(crate) fn new(parent: Option<&Path>) -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        signals.thread_block()?;
        let dir = match parent {
            Some(parent) => create(parent)?,
            None => create_on_disk()?,
        };
        if flash::is_ram(dir.path()) {
            tracing::warn!(
                "{} is in RAM, so flash will be as fast as NVM; give --dir a folder on a disk",
                dir.path().display()
            );
        }
        let path = dir.path().to_owned();
        thread::Builder::new().spawn(move || remove_on_signal(&signals, &path))?;
        Ok(Self(dir))
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }
}

/// Runs `make`, unless a signal is ending the process. Whatever makes a folder together with its
/// parents must go through here, or it could bring back a scratch folder that was just removed.
pub(super) fn making_folders<T>(make: impl FnOnce() -> T) -> T {
    let _right = MAY_MAKE_FOLDERS.lock();
    make()
}

pub(super) fn is_scratch(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(PREFIX.as_bytes())
}

fn create(parent: &Path) -> Result<TempDir> {
    tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent).map_err(|error| {
        anyhow!("{}: cannot make a temporary folder here: {}", parent.display(), error.kind())
    })
}

fn create_on_disk() -> Result<TempDir> {
    let mut places = vec![env::temp_dir(), PathBuf::from("/var/tmp")];
    places.extend(env::current_dir().into_iter().chain(env::home_dir()));
    places.sort_by_key(|place| flash::is_ram(place));
    let dir = places.iter().find_map(|place| create(place).ok());
    dir.context("found no place for temporary files; give --dir a folder that can be written to")
}

fn remove_on_signal(signals: &SigSet, dir: &Path) {
    let Ok(signal) = signals.wait() else { return };
    let _no_more_folders = MAY_MAKE_FOLDERS.lock();
    // Holding this lock keeps the other threads from complaining of the files that vanish.
    let _quiet = io::stderr().lock();
    // A table that is created meanwhile leaves the folder not empty.
    while fs::remove_dir_all(dir)
        .is_err_and(|error| error.kind() == io::ErrorKind::DirectoryNotEmpty)
    {}
    // Dying of the signal itself tells a shell script to stop too.
    let _ = signals.thread_unblock().and_then(|()| signal::raise(signal));
    process::exit(128 + signal as i32);
}
