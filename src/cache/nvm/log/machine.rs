//! The log's parts, and the order in which they advance.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::action::{Action, Event, IndexWork, Request, Ticket};
use super::appender::Appender;
use super::committer::{self, Committer, Priority};
use super::compactor::Compactor;
use super::context::Context;
use super::flusher::{Flusher, Goal, Parts};
use super::formatter::Formatter;
use super::journal::Journal;
use super::options::Options;
use super::reclaimer::Reclaimer;
use super::recovery::Recovery;
use super::retirement::Retirement;
use super::segments::Holder;
use super::shared::{Coverage, Shared};
use super::start::{Journaled, Start};
use crate::Result;
use crate::cache::nvm::format::{JournalPage, Mark};
use crate::wear::Wear;

/// The ledger is saved after this many bytes at first.
const MIN_LEASE_BYTES: u64 = 256 << 10;
/// A crash costs the budget a whole lease, so it is shorter there.
const MIN_BUDGETED_LEASE_BYTES: u64 = 64 << 10;

/// The log of one device.
///
/// A driver [submits](Self::submit) requests and [hands in](Self::handle) the outcomes of actions.
/// After either, when an offer asks for it, and at the [deadline](Self::deadline), it calls
/// [`advance`](Self::advance). It then carries out what [`poll_action`](Self::poll_action) gives, and
/// passes on what [`poll_reply`](Self::poll_reply) does.
pub(crate) struct Log {
    cx: Context,
    recovery: Option<Recovery>,
    appender: Appender,
    formatter: Formatter,
    reclaimer: Reclaimer,
    retirement: Retirement,
    journal: Journal,
    compactor: Compactor,
    flusher: Flusher,
    clearing: Clearing,
    /// The revision of the superblock that [`Request::Store`] waits for.
    first_revision: u64,
    is_coverage_complete: bool,
    next_ticket: u64,
}

/// The callers of [`Request::Clear`] and [`Request::ClearAtRestart`].
#[derive(Default)]
struct Clearing {
    /// Callers whose clearing begins once the actions in flight have ended.
    waiting: Vec<Ticket>,
    /// Callers for whom the index is being cleared.
    served: Vec<Ticket>,
    /// Callers for whom the floor is raised once recovery, which goes by it, has ended.
    at_restart: Vec<Ticket>,
}

impl Log {
    pub(crate) fn new(mut start: Start, options: &Options) -> Result<Self> {
        let limit = options.limit(&start.superblock.geometry, start.capacity)?;
        let shared = Arc::new(Shared::new(&start, options, limit)?);
        let (ledger, save_bytes) =
            (start.superblock.ledger.clone(), committer::save_bytes(&start.superblock));
        let wear = Wear::open(ledger, limit, save_bytes, start.wall_clock);
        let wear = wear.with_min_lease(limit.map_or(MIN_LEASE_BYTES, |_| MIN_BUDGETED_LEASE_BYTES));

        let superblock = &mut start.superblock;
        let (begun, tail) = (superblock.segments_begun, superblock.journal_tail);
        superblock.validity.retired.retain(|&segment| segment < begun);
        let mut cx = Context::new(shared, Committer::new(start.superblock, wear));
        cx.note_paid(0);
        let first_revision = match start.must_store {
            true => cx.committer.edit(Priority::Mark, |_| ()),
            false => 0,
        };
        let (pages, tail) = match start.journaled {
            Journaled::Whole(pages) => (adopt_journal(&mut cx, pages), tail),
            lost => (Vec::new(), drop_journal(&mut cx, matches!(lost, Journaled::Doubtful))),
        };
        // A doubt is stored at once, as the next opening might not have the same.
        let first_revision = first_revision.max(cx.disowning_revision);
        Ok(Self {
            recovery: Some(Recovery::new(&mut cx, pages)),
            appender: Appender::default(),
            formatter: Formatter::new(begun as usize),
            reclaimer: Reclaimer::new(options.discard),
            retirement: Retirement::default(),
            journal: Journal::new(&cx, start.boot_id, tail),
            compactor: Compactor::default(),
            flusher: Flusher::default(),
            clearing: Clearing::default(),
            first_revision,
            is_coverage_complete: false,
            next_ticket: 0,
            cx,
        })
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.cx.shared
    }

    /// Has the ledger follow a wall clock that may have been set since the opening.
    pub(crate) fn set_wall_clock(&mut self, wall_clock: SystemTime, now: Duration) {
        self.cx.committer.set_wall_clock(wall_clock, now);
    }

    pub(crate) fn submit(&mut self, request: &Request) -> Ticket {
        self.next_ticket += 1;
        let (cx, ticket) = (&mut self.cx, Ticket(self.next_ticket));
        match *request {
            Request::Record(ref change) => self.journal.record(cx, ticket, change),
            Request::Store => self.journal.await_revision(cx, ticket, self.first_revision),
            Request::Join(set) => {
                let revision = cx.committer.edit(Priority::Mark, |it| it.validity.membership = set);
                self.journal.await_revision(cx, ticket, revision);
            }
            Request::Rejoin(set) => {
                let floor = cx.next_sequence();
                let revision = cx.committer.edit(Priority::Closing, |superblock| {
                    (superblock.validity.membership, superblock.validity.mutable_floor) =
                        (set, floor);
                });
                self.journal.await_revision(cx, ticket, revision);
            }
            Request::Flush => self.flusher.request(cx, Goal::Flush, ticket),
            Request::Close => self.flusher.request(cx, Goal::Close, ticket),
            Request::Clear => self.clearing.waiting.push(ticket),
            Request::ClearAtRestart => self.clearing.at_restart.push(ticket),
        }
        ticket
    }

    pub(crate) fn handle(&mut self, event: Event, now: Duration) {
        self.cx.now = now.max(self.cx.now);
        self.cx.in_flight -= usize::from(!matches!(event, Event::JournalWritten(_)));
        let cx = &mut self.cx;
        match event {
            Event::SuperblockWritten(result) => {
                let succeeded = note_write(cx, result, true);
                cx.committer.handle_written(succeeded, cx.now);
            }
            Event::Synced(result) => {
                let succeeded = result.map_err(|error| note_failure(cx, error, true)).is_ok();
                cx.committer.handle_synced(succeeded, cx.now);
            }
            Event::JournalWritten(result) => {
                let succeeded = note_write(cx, result, false);
                self.journal.handle_written(cx, succeeded);
            }
            Event::Encoded(blocks) => self.appender.handle_encoded(&cx.shared, blocks),
            Event::Appended(append, result) => {
                let succeeded = note_write(cx, result, true);
                self.appender.handle_appended(cx, append, succeeded);
            }
            Event::FooterWritten(segment, result) => self.handle_footer(segment, result),
            Event::SummaryRead(segment, items) => {
                cx.shared.counts.read_errors.add(items.is_none().into());
                match cx.segments[segment].holder {
                    Some(Holder::Compactor) => self.compactor.handle_summary(cx, segment, items),
                    _ => self.reclaimer.handle_summary(segment, items),
                }
            }
            Event::EntriesRead(segment, entries) => {
                let rescued = self.reclaimer.handle_entries(cx, segment, entries);
                rescued.into_iter().for_each(|block| self.appender.add(&cx.shared, block));
            }
            Event::Discarded(segment) => self.reclaimer.handle_discarded(cx, segment),
            Event::IndexWorked(IndexWork::SweepVictim(segment)) => {
                self.reclaimer.handle_emptied(cx, segment);
            }
            Event::IndexWorked(IndexWork::SweepRetired(segments)) => {
                self.retirement.handle_swept(cx, segments);
            }
            Event::IndexWorked(IndexWork::Clear) => self.finish_clearing(),
            Event::SealsRead(first, seals) => {
                if let Some(recovery) = &mut self.recovery {
                    recovery.handle_seals(cx, first, seals);
                }
            }
            Event::Restored(restored) => {
                if let Some(recovery) = &mut self.recovery {
                    recovery.handle_restored(cx, restored);
                }
            }
            Event::IndexWorked(IndexWork::FinishRestoring(_)) => {
                self.recovery.iter_mut().for_each(Recovery::handle_sorted);
            }
        }
    }

    /// Starts all that is due, and answers all who can be.
    pub(crate) fn advance(&mut self, now: Duration) {
        self.cx.now = now.max(self.cx.now);
        while self.advance_once() {}
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    /// Takes a write to the journal alone. It is quick, so a caller who waits for it may as well do it.
    pub(crate) fn poll_journal_write(&mut self) -> Option<Action> {
        let position =
            self.cx.actions.iter().position(|it| matches!(it, Action::WriteJournal(_)))?;
        self.cx.actions.remove(position)
    }

    pub(crate) fn has_actions(&self) -> bool {
        !self.cx.actions.is_empty()
    }

    /// Whether an action is under way, whose outcome may let the log go on.
    pub(crate) fn is_busy(&self) -> bool {
        self.cx.in_flight > 0
    }

    pub(crate) fn poll_reply(&mut self, ticket: Ticket) -> Option<Result<()>> {
        let position = self.cx.replies.iter().position(|(answered, _)| *answered == ticket)?;
        Some(self.cx.replies.swap_remove(position).1)
    }

    /// Takes the replies to the tickets that are `wanted`.
    pub(crate) fn poll_replies(
        &mut self,
        wanted: impl Fn(Ticket) -> bool,
    ) -> Vec<(Ticket, Result<()>)> {
        self.cx.replies.extract_if(.., |(ticket, _)| wanted(*ticket)).collect()
    }

    pub(crate) fn has_replies(&self) -> bool {
        !self.cx.replies.is_empty()
    }

    /// When to advance if nothing else happens.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.cx.deadline
    }

    /// Returns true if one part has changed what an earlier one would do.
    fn advance_once(&mut self) -> bool {
        self.cx.deadline = None;
        let is_clearing = !(self.clearing.waiting.is_empty() && self.clearing.served.is_empty());
        if is_clearing {
            self.advance_clearing();
        } else {
            self.advance_recovery();
            self.advance_clearing_at_restart();
            self.advance_writing();
            self.compactor.advance(&mut self.cx, &mut self.journal);
        }
        let cx = &mut self.cx;
        let lapses = self.journal.lapses();
        self.journal.advance(cx, self.compactor.is_running());
        match cx.committer.advance(cx.now) {
            Ok((action, bytes)) => {
                cx.note_paid(bytes);
                cx.issue(action);
            }
            Err(deadline) => deadline.into_iter().for_each(|time| cx.wake_at(time)),
        }
        let is_covered = cx.shared.is_recovered() && cx.committer.is_stored(cx.disowning_revision);
        if is_covered && !std::mem::replace(&mut self.is_coverage_complete, true) {
            cx.shared.set_coverage(Coverage::Complete);
        }
        if self.journal.answer(cx) || self.journal.lapses() != lapses {
            return true;
        }
        let Self { appender, reclaimer, journal, compactor, .. } = self;
        !is_clearing && self.flusher.advance(cx, Parts { appender, reclaimer, journal, compactor })
    }

    fn advance_recovery(&mut self) {
        if let Some(recovered) = self.recovery.as_mut().and_then(|it| it.advance(&mut self.cx)) {
            self.recovery = None;
            self.appender.set_resumable(recovered.head);
            recovered.retired.into_iter().for_each(|segment| self.retirement.add_unused(segment));
        }
    }

    fn advance_writing(&mut self) {
        let (cx, mode) = (&mut self.cx, self.flusher.mode());
        let sequence = cx.next_sequence();
        self.appender.advance(cx, mode);
        if self.recovery.is_some() {
            return;
        }
        let (demand, free) = (self.appender.demand(cx, mode), cx.segments.free.len());
        self.formatter.advance(cx, demand > 0 || cx.next_sequence() != sequence);
        let (begun, is_short) = (self.formatter.begun(), demand > cx.segments.free.len());
        self.retirement.advance(cx, is_short, begun);
        let is_all_begun = begun == cx.shared.geometry.segments();
        if is_all_begun && cx.segments.free.is_empty() {
            cx.shared.policy.usage.set_full(true);
        }
        let wanted = demand.saturating_sub(self.retirement.is_trying().into());
        self.reclaimer.advance(cx, if is_all_begun { wanted } else { 0 });
        if cx.segments.free.len() > free {
            self.appender.advance(cx, mode);
        }
    }

    fn handle_footer(&mut self, segment: usize, result: Result<()>) {
        let (holder, cx) = (self.cx.segments[segment].holder, &mut self.cx);
        // A segment that is known to be bad says nothing of the rest of the device.
        let succeeded = note_write(cx, result, holder != Some(Holder::Retirement));
        match holder {
            Some(Holder::Appender) => {
                self.flusher.note_footer();
                self.appender.handle_footer(cx, segment, succeeded);
            }
            Some(Holder::Compactor) => self.compactor.handle_written(cx, segment, succeeded),
            Some(Holder::Formatter) => self.formatter.handle_written(cx, segment, succeeded),
            Some(Holder::Reclaimer) => self.reclaimer.handle_written(cx, segment, succeeded),
            Some(Holder::Retirement) => self.retirement.handle_written(cx, succeeded),
            None => {}
        }
    }

    /// Raises the floor above all the sequences that this process has reserved, which are more than
    /// it can use up. The next process begins at that floor, and a clearing lowers it again.
    fn advance_clearing_at_restart(&mut self) {
        if self.recovery.is_some() {
            return;
        }
        for ticket in self.clearing.at_restart.drain(..) {
            self.cx.reserve_sequence();
            let revision = self.cx.committer.edit(Priority::Mark, |superblock| {
                superblock.validity.floor = superblock.validity.sequence_limit;
            });
            self.journal.await_revision(&mut self.cx, ticket, revision);
        }
    }

    /// Once the other parts have come to rest, disowns every segment and has the index cleared.
    fn advance_clearing(&mut self) {
        let cx = &mut self.cx;
        if cx.in_flight > usize::from(cx.committer.is_busy()) {
            return;
        }
        let floor = cx.next_sequence();
        cx.disowning_revision = cx.committer.edit(Priority::Mark, |superblock| {
            superblock.validity.floor = floor;
            superblock.validity.retired.clear();
        });
        (self.recovery, self.is_coverage_complete) = (None, false);
        cx.shared.set_coverage(Coverage::Partial);
        cx.shared.set_recovery_progress(1.0);
        self.appender.reset(&cx.shared);
        self.reclaimer.reset();
        self.compactor.reset();
        self.retirement = Retirement::default();
        self.clearing.served = std::mem::take(&mut self.clearing.waiting);
        cx.issue(Action::Index(IndexWork::Clear));
    }

    fn finish_clearing(&mut self) {
        let cx = &mut self.cx;
        let begun = cx.committer.superblock().segments_begun as usize;
        cx.newly_retired.clear();
        cx.segments.free_all(begun);
        (0..begun).for_each(|segment| cx.shared.set_stamp(segment, 0));
        self.formatter = Formatter::new(begun);
        cx.shared.counts.retired_segments.subtract(cx.shared.counts.retired_segments.get());
        cx.shared.policy.usage.set_full(false);
        for ticket in std::mem::take(&mut self.clearing.served) {
            self.journal.await_revision(cx, ticket, cx.disowning_revision);
        }
    }
}

/// Goes on after a journal that is whole and durable.
fn adopt_journal(cx: &mut Context, pages: Vec<JournalPage>) -> Vec<JournalPage> {
    if cx.committer.superblock().validity.mark != Mark::Clean {
        cx.committer.edit(Priority::Normal, |superblock| {
            superblock.validity.mark = Mark::Clean;
            superblock.journal_head = superblock.journal_tail + pages.len() as u64;
        });
    }
    pages
}

/// Disowns all mutable entries, and returns the tail of the new, empty journal.
fn drop_journal(cx: &mut Context, is_doubtful: bool) -> u64 {
    let revision = cx.committer.edit(Priority::Normal, |superblock| {
        superblock.validity.mark = Mark::Clean;
        superblock.validity.mutable_floor = superblock.validity.sequence_limit;
        superblock.journal_tail = superblock.journal_head;
    });
    if is_doubtful {
        cx.disowning_revision = revision;
    }
    cx.committer.superblock().journal_tail
}

/// Says whether the write has succeeded. If it `strains`, a failure counts against the device's health.
fn note_write(cx: &mut Context, result: Result<()>, strains: bool) -> bool {
    cx.committer.note_write_ended();
    result.map_err(|error| note_failure(cx, error, strains)).is_ok()
}

fn note_failure(cx: &mut Context, error: crate::Error, strains: bool) {
    if strains {
        cx.shared.strain_writing(&error, cx.now);
    }
    cx.note_failure(error);
}
