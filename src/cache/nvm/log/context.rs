//! What all parts of the log work with.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::action::{Action, Ticket};
use super::committer::{Committer, Priority};
use super::segments::{Holder, Segments, State};
use super::shared::Shared;
use crate::cache::nvm::format::{Footer, Item, Validity};
use crate::wear::Shortage;
use crate::{Error, ErrorKind, Result};

pub(super) struct Context {
    pub(super) shared: Arc<Shared>,
    pub(super) now: Duration,
    pub(super) committer: Committer,
    pub(super) segments: Segments,
    /// The actions that the driver has yet to take.
    pub(super) actions: VecDeque<Action>,
    /// The actions that have been issued and not answered. Writes to the journal do not count.
    pub(super) in_flight: usize,
    pub(super) replies: Vec<(Ticket, Result<()>)>,
    pub(super) deadline: Option<Duration>,
    /// Until this revision is stored, a restart might find mutable entries that have no slot.
    pub(super) disowning_revision: u64,
    /// For [`retirement`](super::retirement) to take up, each with the revision that lists it.
    pub(super) newly_retired: Vec<(usize, u64)>,
    pub(super) failures: u64,
    last_failure: Option<Error>,
    next_sequence: u64,
    /// The revision that reserves `next_sequence`.
    sequence_revision: u64,
}

impl Context {
    pub(super) fn new(shared: Arc<Shared>, committer: Committer) -> Self {
        Self {
            next_sequence: shared.first_sequence,
            shared,
            now: Duration::ZERO,
            committer,
            segments: Segments::default(),
            actions: VecDeque::new(),
            in_flight: 0,
            replies: Vec::new(),
            deadline: None,
            disowning_revision: 0,
            newly_retired: Vec::new(),
            failures: 0,
            last_failure: None,
            sequence_revision: 0,
        }
    }

    pub(super) fn issue(&mut self, action: Action) {
        self.in_flight += usize::from(!matches!(action, Action::WriteJournal(_)));
        self.actions.push_back(action);
    }

    pub(super) fn wake_at(&mut self, time: Duration) {
        self.deadline = Some(self.deadline.map_or(time, |deadline| deadline.min(time)));
    }

    pub(super) fn can_write(&self) -> bool {
        self.shared.can_write(self.now)
    }

    /// Pays for a write that is about to be issued. If it cannot, the parts advance again when it may.
    pub(super) fn pay(&mut self, bytes: usize, priority: Priority) -> Result<(), Shortage> {
        let paid = self.committer.pay(bytes as u64, priority, self.now);
        match paid {
            Ok(()) => self.note_paid(bytes as u64),
            Err(Shortage::Tokens(wait)) => self.wake_at(self.now + wait),
            Err(Shortage::Lease) => {}
        }
        paid
    }

    /// As [`Context::pay`], for anything but blocks.
    pub(super) fn pay_metadata(
        &mut self,
        bytes: usize,
        priority: Priority,
    ) -> Result<(), Shortage> {
        if self.shared.geometry.is_ideal() { Ok(()) } else { self.pay(bytes, priority) }
    }

    pub(super) fn pay_for_seal(&mut self, priority: Priority) -> bool {
        self.pay_metadata(self.shared.geometry.page(), priority).is_ok()
    }

    pub(super) fn note_paid(&self, bytes: u64) {
        // A write that fails may have worn the device all the same.
        self.shared.counts.bytes_written.add(bytes);
        if let Some((allowance, bucket)) =
            self.shared.allowance.as_ref().zip(self.committer.bucket())
        {
            allowance.publish(&bucket, self.now);
        }
    }

    /// Issues a footer that has been paid for. The segment stays held until its holder lets go.
    pub(super) fn write_footer(&mut self, segment: usize, holder: Holder, footer: Footer) {
        let known = &mut self.segments[segment];
        known.holder = Some(holder);
        if let Footer::Whole(seal, _) | Footer::Amended(seal, _) = &footer {
            known.seal = *seal;
            if seal.has_mutable {
                known.vouched_bytes = seal.used_bytes.max(known.vouched_bytes);
            }
        }
        self.issue(Action::WriteFooter(segment, footer));
    }

    pub(super) fn read_summary(&mut self, segment: usize, holder: Holder) {
        self.segments[segment].holder = Some(holder);
        self.issue(Action::ReadSummary(segment, self.segments[segment].seal));
    }

    /// Marks as dead the items that have no live slot. Issue their footer before the log takes another
    /// request: a later change then sees that a restart could find its entry, and leaves a tombstone.
    pub(super) fn mark_dead(&self, items: &mut [Item]) {
        for item in items.iter_mut().filter(|item| !item.dead) {
            item.dead = self.shared.index.lock(item.hash).hits_at(item.location).is_none();
        }
    }

    /// A sequence that no process has used, once the superblock has reserved it.
    pub(super) fn take_sequence(&mut self) -> Option<u64> {
        self.reserve_sequence().then(|| {
            self.next_sequence += 1;
            self.next_sequence - 1
        })
    }

    /// Says whether [`Context::take_sequence`] would succeed, and sees to it that it will.
    pub(super) fn reserve_sequence(&mut self) -> bool {
        if self.next_sequence >= self.committer.superblock().validity.sequence_limit {
            self.sequence_revision = self.committer.edit(Priority::Normal, |superblock| {
                superblock.validity.sequence_limit += Validity::SEQUENCE_STEP;
            });
        }
        self.committer.is_stored(self.sequence_revision)
    }

    /// A sequence that is higher than that of any segment so far.
    pub(super) fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    /// Takes a segment out of use whose footer cannot be trusted. Returns the revision that says so.
    pub(super) fn retire(&mut self, segment: usize) -> u64 {
        let known = &mut self.segments[segment];
        (known.state, known.holder) = (State::Retired, None);
        known.strikes = known.strikes.saturating_add(1);
        self.shared.counts.retired_segments.add(1);
        let next_sequence = self.next_sequence;
        let revision = self.committer.edit(Priority::Normal, |superblock| {
            let validity = &mut superblock.validity;
            if validity.retired.len() < Validity::MAX_RETIRED {
                validity.retired.push(segment as u32);
            } else {
                validity.mutable_floor = next_sequence;
            }
        });
        self.newly_retired.push((segment, revision));
        revision
    }

    pub(super) fn note_failure(&mut self, error: Error) {
        self.shared.counts.write_errors.add(1);
        (self.failures, self.last_failure) = (self.failures + 1, Some(error));
    }

    /// For a caller who cannot be served, as the device has failed or else the budget is spent.
    pub(super) fn error(&self, has_failed: bool) -> Error {
        match &self.last_failure {
            Some(error) if has_failed => error.repeated(""),
            _ => {
                let message = "cannot record the change: the device failed, \
                               and the write budget does not allow another attempt yet";
                Error::new(ErrorKind::Io, message).in_file(self.shared.name.as_ref())
            }
        }
    }
}
