//! The faulty twin of [`Disk`](super::Disk): a seeded volume in memory that fails on request.
//!
//! ```text
//! let volume = FaultyVolume::new(seed).aligned(16 << 10);
//! volume.inject(Fault::on(Op::Read, Effect::FlipBit).path("cache.nv").chance(0.1));
//! volume.inject(Fault::on_any(Effect::Crash(Crash::PowerCut)).nth(70));
//! // Work until `volume.is_down()`, drop what was open, then `volume.restart()` and reopen.
//! ```
//!
//! One lock covers everything, and is never held while an operation stalls. Paths are compared as
//! they are spelled, and a directory exists wherever a file is wanted.

mod fault;
mod files;
mod handle;
mod names;
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;

pub(crate) use fault::{Effect, Fault, Gate, Op};
pub(crate) use files::Crash;

use self::files::Files;
use crate::device::PAGE;
use crate::{Error, Result};

/// Clones share the same files.
#[derive(Clone)]
pub(crate) struct FaultyVolume {
    state: Arc<Mutex<State>>,
    alignment: usize,
}

/// What was asked of the volume, whether or not it then failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    /// Calls of every kind.
    pub(crate) operations: u64,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) syncs: u64,
    pub(crate) bytes_read: u64,
    /// A page that [`OpenMode::Buffered`] writes counts once between two syncs.
    pub(crate) bytes_written: u64,
    pub(crate) bytes_discarded: u64,
    /// Calls that met a fault.
    pub(crate) faults: u64,
}

struct State {
    files: Files,
    faults: Vec<Fault>,
    counts: BTreeMap<PathBuf, Counts>,
    random: fastrand::Rng,
    /// Counts crashes. A handle works only in the life that opened it.
    life: u64,
    down: bool,
    boot_id: u128,
    hides_power_cuts: bool,
    dirty_pages: BTreeSet<(PathBuf, u64)>,
}

/// One operation, as faults and counters see it.
struct Call<'a> {
    op: Op,
    path: &'a Path,
    /// What it reads, writes or discards.
    range: Range<u64>,
    /// Its writes go to the page cache.
    is_cached: bool,
    /// The life of the handle, if the call comes through one.
    life: Option<u64>,
}

impl FaultyVolume {
    /// An empty volume whose direct I/O needs an alignment of 512.
    pub(crate) fn new(seed: u64) -> Self {
        let state = State {
            files: Files::default(),
            faults: Vec::new(),
            counts: BTreeMap::new(),
            random: fastrand::Rng::with_seed(seed),
            life: 0,
            down: false,
            boot_id: u128::from(seed) << 64 | 1,
            hides_power_cuts: false,
            dirty_pages: BTreeSet::new(),
        };
        Self { state: Arc::new(Mutex::new(state)), alignment: 512 }
    }

    /// Sets the alignment. Direct I/O that breaks it fails with `EINVAL`.
    pub(crate) fn aligned(self, alignment: usize) -> Self {
        Self { alignment, ..self }
    }

    /// Keeps the boot's id across power cuts, which no kernel does. It shows what relies on the id.
    pub(crate) fn hide_power_cuts(&self) {
        self.state.lock().hides_power_cuts = true;
    }

    /// Adds a zeroed device whose size is fixed.
    pub(crate) fn add_raw_device(&self, path: impl AsRef<Path>, size: usize) {
        self.state.lock().files.install(path.as_ref(), vec![0; size], true);
    }

    /// Creates or overwrites a file durably, unseen by faults and counters.
    pub(crate) fn set_contents(&self, path: impl AsRef<Path>, bytes: Vec<u8>) {
        self.state.lock().files.install(path.as_ref(), bytes, false);
    }

    /// The bytes that a read would give, unseen by faults and counters.
    pub(crate) fn contents(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let files = &mut self.state.lock().files;
        files.find(path.as_ref()).map(|id| files.get(id).bytes().to_vec())
    }

    /// The totals over paths that contain `part`; `""` gives them all.
    pub(crate) fn counts(&self, part: &str) -> Counts {
        let state = self.state.lock();
        let matching =
            state.counts.iter().filter(|(path, _)| path.to_string_lossy().contains(part));
        matching.fold(Counts::default(), |sum, (_, one)| Counts {
            operations: sum.operations + one.operations,
            reads: sum.reads + one.reads,
            writes: sum.writes + one.writes,
            syncs: sum.syncs + one.syncs,
            bytes_read: sum.bytes_read + one.bytes_read,
            bytes_written: sum.bytes_written + one.bytes_written,
            bytes_discarded: sum.bytes_discarded + one.bytes_discarded,
            faults: sum.faults + one.faults,
        })
    }

    /// Adds a fault. Where several strike one operation, the earliest added takes effect.
    pub(crate) fn inject(&self, fault: Fault) {
        self.state.lock().faults.push(fault);
    }

    /// Removes every fault. Operations that are stalled still wait for their gate.
    pub(crate) fn heal(&self) {
        self.state.lock().faults.clear();
    }

    /// Crashes now. Everything fails until [`restart`](Self::restart), and open handles for ever.
    pub(crate) fn crash(&self, crash: Crash) {
        self.state.lock().crash(crash);
    }

    pub(crate) fn is_down(&self) -> bool {
        self.state.lock().down
    }

    /// Begins the next process's life. Injected faults stay.
    pub(crate) fn restart(&self) {
        self.state.lock().down = false;
    }

    /// Counts a call and does its `work`, under any fault that strikes it. `work` is handed the
    /// effects that depend on the kind of operation.
    fn perform<T>(
        &self,
        call: &Call,
        work: impl FnOnce(&mut State, Option<&Effect>) -> io::Result<T>,
    ) -> io::Result<T> {
        let effect = self.state.lock().begin(call)?;
        if let Some(Effect::Stall(gate)) = &effect {
            gate.pass();
        }
        let mut state = self.state.lock();
        state.check_alive(call)?;
        let result = match &effect {
            Some(Effect::Error) if call.op != Op::Sync => Err(Errno::EIO.into()),
            Some(Effect::NoSpace) if call.op != Op::Sync => Err(Errno::ENOSPC.into()),
            effect => work(&mut state, effect.as_ref()),
        };
        match effect {
            Some(Effect::Crash(crash)) => {
                state.crash(crash);
                Err(crashed())
            }
            Some(Effect::StallAfter(gate)) => {
                drop(state);
                gate.pass();
                result
            }
            _ => result,
        }
    }

    /// Does an operation on names, whose failure reads as `cannot ACTION`.
    fn on_names<T>(
        &self,
        op: Op,
        path: &Path,
        action: &str,
        work: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> Result<T> {
        self.perform(&Call { op, path, range: 0..0, is_cached: false, life: None }, |state, _| {
            work(state)
        })
        .map_err(|cause| Error::io(path, action, cause))
    }
}

impl State {
    fn begin(&mut self, call: &Call) -> io::Result<Option<Effect>> {
        self.check_alive(call)?;
        // Every fault sees every call, so that its ordinals do not depend on the others.
        let strikes = self
            .faults
            .iter_mut()
            .map(|fault| fault.strike(call.op, (call.path, &call.range), &mut self.random));
        let effect = strikes.fold(None, Option::or);

        let counts = self.counts.entry(call.path.to_owned()).or_default();
        let bytes = call.range.end - call.range.start;
        counts.operations += 1;
        counts.faults += u64::from(effect.is_some());
        match call.op {
            Op::Read => {
                counts.reads += 1;
                counts.bytes_read += bytes;
            }
            Op::Write => {
                counts.writes += 1;
                let page = PAGE as u64;
                let pages = call.range.start / page..call.range.end.div_ceil(page);
                let is_clean =
                    |&number: &u64| self.dirty_pages.insert((call.path.to_owned(), number));
                counts.bytes_written += if call.is_cached {
                    pages.filter(is_clean).count() as u64 * page
                } else {
                    bytes
                };
            }
            Op::Discard => counts.bytes_discarded += bytes,
            Op::Sync => {
                counts.syncs += 1;
                self.dirty_pages.retain(|(path, _)| path != call.path);
            }
            _ => {}
        }
        Ok(effect)
    }

    fn check_alive(&self, call: &Call) -> io::Result<()> {
        if self.down || call.life.is_some_and(|life| life != self.life) {
            Err(crashed())
        } else {
            Ok(())
        }
    }

    fn crash(&mut self, crash: Crash) {
        self.files.crash(crash, &mut self.random);
        self.life += 1;
        self.boot_id += u128::from(crash != Crash::Kill && !self.hides_power_cuts);
        self.down = true;
    }
}

fn crashed() -> io::Error {
    io::Error::other("the process has crashed")
}
