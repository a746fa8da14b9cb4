//! Taking a device into use, in three steps, of which only the last writes to it.

use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::clock::Clock;
use super::drive::{Drive, Report};
use super::io::Io;
use super::label;
use super::plan::Plan;
use super::runtime::Runtime;
use crate::cache::nvm::format::{JournalPage, Label, Mark, Membership, Superblock};
use crate::cache::nvm::log::{Journaled, Log, Options, Request, Start};
use crate::device::{self, Device, IoMode, OpenMode, PAGE, StandIn, Volume};
use crate::{Error, Result};

/// Where a device comes from.
#[derive(Clone, Debug)]
pub(crate) enum Source {
    Path(PathBuf),
    /// Anonymous memory, whose reads take this long.
    StandIn(Duration),
}

impl Source {
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Path(path) => path.display().to_string(),
            Self::StandIn(_) => "stand-in".to_owned(),
        }
    }
}

/// A file that this opening has created. It is removed again unless the opening succeeds.
pub(crate) struct NewFile<'a> {
    volume: &'a dyn Volume,
    path: &'a Path,
}

impl NewFile<'_> {
    pub(crate) fn keep(self) {
        std::mem::forget(self);
    }
}

impl Drop for NewFile<'_> {
    fn drop(&mut self) {
        // The error to report is the one that has led here.
        self.volume.remove(self.path).ok();
    }
}

/// A device that is ours to use, with what it holds.
pub(crate) struct Examined<'a> {
    new_file: Option<NewFile<'a>>,
    device: Arc<dyn Device>,
    /// The journal's handle, or why there is none.
    journal: Result<Arc<dyn Device>, String>,
    boot_id: Option<u128>,
    present_bytes: u64,
    plan: Plan,
    journaled: Journaled,
}

/// A device whose log has accepted its settings.
pub(crate) struct Prepared<'a> {
    new_file: Option<NewFile<'a>>,
    log: Log,
    io: Arc<Io>,
    present_bytes: u64,
    report: Report,
    wall_clock: fn() -> SystemTime,
}

impl<'a> Examined<'a> {
    /// Without a size, it takes the one that the device has. A new format takes the seed.
    pub(crate) fn new(
        source: &'a Source,
        (size, seed): (Option<u64>, Option<u64>),
        options: &Options,
        volume: &'a dyn Volume,
    ) -> Result<Self> {
        let (mut new_file, mut cached_chain, mut boot_id) = (None, None, volume.boot_id());
        let (device, journal): (Arc<dyn Device>, _) = match source {
            Source::StandIn(latency) => {
                let device = Arc::new(StandIn::new(*latency, &options.io)?);
                // It ends with the process, so any id will do.
                boot_id = Some(0);
                (Arc::clone(&device) as _, Ok(device as Arc<dyn Device>))
            }
            Source::Path(path) => {
                let buffered = volume.open(path, OpenMode::Buffered);
                let is_absent =
                    |error: &Error| error.io_error().is_some_and(|it| it.kind() == NotFound);
                let is_new = buffered.as_ref().is_err_and(is_absent);
                if is_new && size.is_none() {
                    return Err(needs_size(path).caused_by(NotFound.into()));
                }
                cached_chain = buffered.as_deref().ok().and_then(|it| read_chain(it, boot_id));
                let device = volume.open_in(path, OpenMode::Own, &options.io)?;
                new_file = (is_new && !device.has_fixed_size()).then(|| NewFile { volume, path });
                let journal =
                    buffered.or_else(|_| volume.open(path, OpenMode::Buffered)).or_else(|error| {
                        // A mapping outlives the process as the page cache does.
                        let is_mapped =
                            device.io_mode() == IoMode::Mmap && device.alignment() <= PAGE;
                        is_mapped.then(|| Arc::clone(&device)).ok_or(error.to_string())
                    });
                (device, journal)
            }
        };
        let path = device.path();
        let present_bytes =
            device.size().map_err(|cause| Error::io(path, "find its size", cause))?;
        let size = size
            .or((present_bytes > 0).then_some(present_bytes))
            .ok_or_else(|| needs_size(path))?;
        // What a killed process left unsynced must not be undone by a power cut after we act on it.
        if present_bytes > 0 {
            device.sync().map_err(|cause| Error::io(path, "sync", cause))?;
        }
        let plan = Plan::new(&*device, (present_bytes, size), seed, options)?;
        let journaled = read_journaled(&*device, &plan.superblock, boot_id, cached_chain);
        let journal =
            journal.and_then(|it| boot_id.map(|_| it).ok_or("the boot has no id".to_owned()));
        Ok(Self { new_file, device, journal, boot_id, present_bytes, plan, journaled })
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.plan.superblock.geometry.device_bytes()
    }

    /// Its seed, and the set that it last served in unless it is being formatted.
    pub(crate) fn membership(&self) -> (u64, Option<Membership>) {
        let Plan { superblock, is_formatted, .. } = &self.plan;
        (superblock.seed, (!is_formatted).then_some(superblock.validity.membership))
    }

    /// Unless it `is_current`, its mutable entries are dropped.
    pub(crate) fn join(&mut self, set: Membership, is_current: bool) {
        let Plan { superblock, is_formatted, must_store, remarks } = &mut self.plan;
        let validity = &mut superblock.validity;
        *must_store |= std::mem::replace(&mut validity.membership, set) != set;
        if !is_current && !*is_formatted {
            validity.mutable_floor = validity.sequence_limit;
            remarks.push("dropped its mutable keys, as it may have missed changes".to_owned());
        }
    }

    pub(crate) fn prepare(self, options: &Options, clock: &Clock) -> Result<Prepared<'a>> {
        let Self { new_file, device, journal, boot_id, present_bytes, plan, journaled } = self;
        let Plan { superblock, must_store, mut remarks, .. } = plan;
        if !matches!(journaled, Journaled::Whole(_)) {
            remarks.push("dropped its mutable keys, as not all changes were saved".to_owned());
        }
        let consequence = "after a change, mutable keys outlive a crash only once they are flushed";
        let fallback =
            journal.as_ref().err().map(|why| format!("no journal ({why}): {consequence}"));
        let report = Report { remarks, had_segments: superblock.segments_begun > 0, fallback };
        let start = Start {
            name: device.path().display().to_string(),
            capacity: superblock.geometry.device_bytes(),
            packing: device.io_mode().into(),
            superblock,
            must_store,
            journaled,
            boot_id: boot_id.filter(|_| journal.is_ok()),
            wall_clock: (options.wall_clock)()
                .checked_sub(clock.now())
                .unwrap_or(SystemTime::UNIX_EPOCH),
        };
        let log = Log::new(start, options).map_err(|error| error.in_file(device.path()))?;
        let io = Arc::new(Io::new(device, journal.ok(), Arc::clone(log.shared()), clock.clone()));
        Ok(Prepared { new_file, log, io, present_bytes, report, wall_clock: options.wall_clock })
    }
}

impl<'a> Prepared<'a> {
    /// Starts the log, and says whether the device has taken its size and its superblock.
    pub(crate) fn start(
        self,
        runtime: &dyn Runtime,
    ) -> Result<(Drive, Result<()>, Option<NewFile<'a>>)> {
        let Self { new_file, log, io, present_bytes, report, wall_clock } = self;
        let (device, size) = (&*io.device, io.shared.capacity);
        let resize = || {
            device.resize(size).map_err(|cause| {
                device.resize(present_bytes).ok();
                io.error(format_args!("make it {size} bytes long"), cause)
            })
        };
        // An empty file is labelled before it grows, or a crash would leave one that is not ours.
        // Any other grows first, so that nothing changes if there is no room.
        let resizes = !device.has_fixed_size() && present_bytes != size;
        let grows_first = resizes && (1..size).contains(&present_bytes);
        if grows_first {
            resize()?;
        }
        let driver = runtime.start(log, Arc::clone(&io), wall_clock)?;
        let drive = Drive::new(Arc::clone(&io.shared), driver, Some(Arc::clone(&io)), report);
        let stored = drive.driver.call(&Request::Store);
        if stored.is_ok() && resizes && !grows_first {
            resize()?;
        }
        if let Some(NewFile { volume, path }) = &new_file {
            volume.sync_dir(device::parent(path))?;
        }
        Ok((drive, stored, new_file))
    }
}

fn needs_size(path: &Path) -> Error {
    Error::invalid("the cache does not exist yet, so it needs a size").in_file(path)
}

/// The pages of the journal that a killed process may have left in the page cache alone. Read them
/// before taking the device, which drops any that the kernel has failed to write.
fn read_chain(device: &dyn Device, boot_id: Option<u128>) -> Option<Vec<JournalPage>> {
    let Ok(Label::Ours { newest, .. }) = label::read_label(device) else { return None };
    let has_chain = Some(newest.validity.mark) == boot_id.map(Mark::Journal);
    has_chain.then(|| label::read_journal(device, &newest, newest.journal_head))?
}

fn read_journaled(
    device: &dyn Device,
    superblock: &Superblock,
    boot_id: Option<u128>,
    cached_chain: Option<Vec<JournalPage>>,
) -> Journaled {
    let read = || label::read_journal(device, superblock, superblock.journal_tail);
    let pages = match superblock.validity.mark {
        Mark::Clean => read(),
        Mark::Journal(id) if Some(id) == boot_id => {
            // Memory that has no page cache has lost nothing to it.
            let is_uncached = device.has_fixed_size() && device.io_mode() == IoMode::Mmap;
            read().filter(|pages| cached_chain.map_or(is_uncached, |chain| pages.ends_with(&chain)))
        }
        Mark::Journal(_) if boot_id.is_none() => None,
        Mark::Journal(_) | Mark::Unrecorded => return Journaled::Lacking,
    };
    pages.map_or(Journaled::Doubtful, Journaled::Whole)
}
