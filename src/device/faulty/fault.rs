//! What goes wrong, and when.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Crash;

/// A test that waits this long at a gate has hung, and fails instead.
const PATIENCE: Duration = Duration::from_secs(60);

/// A kind of operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Open,
    Size,
    Resize,
    Read,
    Write,
    Discard,
    Sync,
    /// The naming of a draft.
    Rename,
    Remove,
    List,
    CreateDir,
    SyncDir,
}

/// What a fault does. An operation that the effect does not apply to goes ahead.
#[derive(Clone)]
pub(crate) enum Effect {
    /// `EIO`, with nothing done. As on Linux, what a failed sync did not write is not written by a
    /// later one either.
    Error,
    /// `ENOSPC`, otherwise the same.
    NoSpace,
    /// A write stores its start and fails with `ENOSPC`; a read ends early.
    Short,
    /// A write stores some of its sectors and fails with `EIO`.
    Torn,
    /// A read returns, or a write stores, one wrong bit, and succeeds.
    FlipBit,
    /// A read returns, or a write stores, zeros, and succeeds.
    Zeros,
    /// The operation waits at the gate before it starts.
    Stall(Gate),
    /// The operation is done, then waits at the gate before it returns.
    StallAfter(Gate),
    /// The crash comes after the operation is done, but before it returns.
    Crash(Crash),
}

/// An effect and the operations that it strikes: all that match, unless narrowed.
pub(crate) struct Fault {
    effect: Effect,
    op: Option<Op>,
    path: String,
    offset: Option<u64>,
    ordinals: Range<u64>,
    chance: f64,
    seen: u64,
}

impl Fault {
    pub(crate) fn on(op: Op, effect: Effect) -> Self {
        Self { op: Some(op), ..Self::on_any(effect) }
    }

    pub(crate) fn on_any(effect: Effect) -> Self {
        Self {
            effect,
            op: None,
            path: String::new(),
            offset: None,
            ordinals: 0..u64::MAX,
            chance: 1.0,
            seen: 0,
        }
    }

    /// Only where the path contains `part`.
    pub(crate) fn path(self, part: &str) -> Self {
        Self { path: part.into(), ..self }
    }

    /// Only what reads, writes or discards this byte.
    pub(crate) fn at(self, offset: u64) -> Self {
        Self { offset: Some(offset), ..self }
    }

    /// Only one match, counting from 0 at the time of injection.
    pub(crate) fn nth(self, ordinal: u64) -> Self {
        Self { ordinals: ordinal..ordinal + 1, ..self }
    }

    /// Only once `count` matches have gone by.
    pub(crate) fn after(self, count: u64) -> Self {
        Self { ordinals: count..u64::MAX, ..self }
    }

    /// Only this share of the matches, by the volume's seed.
    pub(crate) fn chance(self, chance: f64) -> Self {
        Self { chance, ..self }
    }

    pub(super) fn strike(
        &mut self,
        op: Op,
        (path, range): (&Path, &Range<u64>),
        random: &mut fastrand::Rng,
    ) -> Option<Effect> {
        if self.op.is_some_and(|wanted| wanted != op)
            || self.offset.is_some_and(|offset| !range.contains(&offset))
            || !path.to_string_lossy().contains(&self.path)
        {
            return None;
        }
        self.seen += 1;
        (self.ordinals.contains(&(self.seen - 1)) && random.f64() < self.chance)
            .then(|| self.effect.clone())
    }
}

/// Holds stalled operations until the test opens it, for good. Clones are the same gate.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<(Mutex<Passage>, Condvar)>);

#[derive(Default)]
struct Passage {
    reached: bool,
    open: bool,
}

impl Gate {
    pub(crate) fn open(&self) {
        self.update_and_wait(|passage| passage.open = true, |_| true);
    }

    /// Returns once an operation has come to the gate.
    pub(crate) fn wait_until_reached(&self) {
        self.update_and_wait(|_| {}, |passage| passage.reached);
    }

    pub(crate) fn pass(&self) {
        self.update_and_wait(|passage| passage.reached = true, |passage| passage.open);
    }

    fn update_and_wait(&self, update: impl FnOnce(&mut Passage), done: impl Fn(&Passage) -> bool) {
        let (passage, changed) = &*self.0;
        let mut passage = passage.lock();
        update(&mut passage);
        changed.notify_all();
        let wait = changed.wait_while_for(&mut passage, |passage| !done(passage), PATIENCE);
        assert!(!wait.timed_out(), "the gate was never reached, or never opened");
    }
}
