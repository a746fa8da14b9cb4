//! Brings the device up to date: when asked, at the close, and now and then by itself.

use std::time::Duration;

use super::action::Ticket;
use super::appender::{Appender, Mode};
use super::committer::{Barrier, Priority};
use super::compactor::Compactor;
use super::context::Context;
use super::journal::{self, Journal};
use super::reclaimer::Reclaimer;
use crate::cache::nvm::format::Mark;
use crate::cache::stats::Skip;

const TICK: Duration = Duration::from_secs(1);
/// After this long without a block or a change, the journal and the ledger are made durable.
const IDLE_TIME: Duration = Duration::from_secs(10);
/// What closing spends on blocks, and on ending a lapse, of the five seconds that it has.
const CLOSING_DRAIN_TIME: Duration = Duration::from_secs(2);
const CLOSING_COMPACTION_TIME: Duration = Duration::from_secs(3);
/// A checkpoint is made when a crash would lose more than one block in this many...
const MAX_LOSS: usize = 128;
/// ...and those blocks are this many times the size of its footer.
const MIN_CHECKPOINT_YIELD: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Goal {
    /// Write the blocks, and footers for them.
    Checkpoint,
    /// Make the journal and the ledger durable.
    Rest,
    /// Both.
    Flush,
    Close,
}

#[derive(Clone, Copy)]
enum Stage {
    Draining,
    Sealing,
    /// A compaction that has failed must end before the next can begin.
    AwaitingCompactor,
    Compacting,
    /// With the journal's activity when the sync was asked for, if it had written everything.
    Syncing(Barrier, Option<u64>),
    Settling,
}

struct Round {
    goal: Goal,
    stage: Stage,
    tickets: Vec<Ticket>,
    began: Duration,
    failures: u64,
}

/// The other parts that a round directs.
pub(super) struct Parts<'a> {
    pub(super) appender: &'a mut Appender,
    pub(super) reclaimer: &'a Reclaimer,
    pub(super) journal: &'a mut Journal,
    pub(super) compactor: &'a mut Compactor,
}

#[derive(Default)]
pub(super) struct Flusher {
    round: Option<Round>,
    /// The next round's goal and callers, and the count of failures before the first of them came.
    requested: Option<(Goal, Vec<Ticket>, u64)>,
    /// `None` while the log is dormant.
    next_tick: Option<Duration>,
    activity: u64,
    active_at: Duration,
    has_rested: bool,
    /// A footer has been written since the last tick.
    has_new_footers: bool,
}

impl Flusher {
    pub(super) fn request(&mut self, cx: &mut Context, goal: Goal, ticket: Ticket) {
        cx.committer.hurry(Priority::Normal);
        let (highest, tickets, _) = self.requested.get_or_insert((goal, Vec::new(), cx.failures));
        *highest = goal.max(*highest);
        tickets.push(ticket);
    }

    pub(super) fn note_footer(&mut self) {
        self.has_new_footers = true;
    }

    pub(super) fn mode(&self) -> Mode {
        match &self.round {
            Some(Round { stage: Stage::Draining, .. }) => Mode::Draining,
            Some(round @ Round { stage: Stage::Sealing, .. }) => Mode::Sealing(round.priority()),
            Some(Round { goal: Goal::Close, .. }) => Mode::Sealing(Priority::Closing),
            _ => Mode::Steady,
        }
    }

    /// Call it after all other parts. Returns true if they must advance again.
    pub(super) fn advance(&mut self, cx: &mut Context, mut parts: Parts<'_>) -> bool {
        let Some(round) = &mut self.round else {
            let ticked = self.tick(cx, &mut parts);
            if let Some((goal, tickets, failures)) = self.requested.take() {
                let stage = if goal == Goal::Rest {
                    Stage::AwaitingCompactor
                } else {
                    parts.appender.collect(&cx.shared);
                    Stage::Draining
                };
                self.round = Some(Round { goal, stage, tickets, began: cx.now, failures });
            }
            return ticked || self.round.is_some();
        };
        if !round.is_stage_over(cx, &parts) {
            return false;
        } else if !round.next_stage(cx, &mut parts) {
            let has_failed = cx.failures > round.failures;
            for ticket in round.tickets.drain(..) {
                let reply = if has_failed { Err(cx.error(true)) } else { Ok(()) };
                cx.replies.push((ticket, reply));
            }
            self.round = None;
        }
        true
    }

    /// Returns true if it has done anything.
    fn tick(&mut self, cx: &mut Context, parts: &mut Parts<'_>) -> bool {
        let activity = |parts: &Parts<'_>| parts.appender.activity + parts.journal.activity();
        if self.next_tick.is_none()
            && activity(parts) == self.activity
            && cx.shared.queue.fall_asleep()
        {
            return false;
        }
        let due = *self.next_tick.get_or_insert(cx.now + TICK);
        if cx.now < due {
            cx.wake_at(due);
            return false;
        }
        parts.appender.collect(&cx.shared);
        if std::mem::replace(&mut self.activity, activity(parts)) != self.activity {
            (self.active_at, self.has_rested) = (cx.now, false);
        }
        if std::mem::take(&mut self.has_new_footers) {
            cx.committer.barrier(cx.committer.epoch());
        }
        let is_idle = cx.now >= self.active_at + IDLE_TIME;
        self.next_tick = (!self.has_rested).then_some(cx.now + TICK);
        let goal = if self.has_rested || !cx.can_write() || !cx.shared.is_recovered() {
            None
        } else if is_checkpoint_due(cx, parts.appender, is_idle) {
            self.has_rested = is_idle;
            Some(if is_idle { Goal::Flush } else { Goal::Checkpoint })
        } else {
            self.has_rested = is_idle;
            let is_at_rest = journal::mark(cx) == Mark::Clean && cx.committer.is_settled();
            (is_idle && !is_at_rest).then_some(Goal::Rest)
        };
        if let Some(goal) = goal {
            self.requested.get_or_insert((goal, Vec::new(), cx.failures));
        }
        true
    }
}

fn is_checkpoint_due(cx: &Context, appender: &Appender, is_idle: bool) -> bool {
    let (saved, unsaved, bytes) = appender.progress();
    let footer_bytes = cx.shared.geometry.footer_bytes(saved + unsaved);
    // A slow trickle may never fill its segment. Doubling keeps its footers few.
    let is_worth_it = bytes >= MIN_CHECKPOINT_YIELD * footer_bytes || is_idle && unsaved > saved;
    is_worth_it && (unsaved * MAX_LOSS) as u64 > cx.shared.index.live_entries()
}

impl Round {
    fn priority(&self) -> Priority {
        if self.goal == Goal::Close { Priority::Closing } else { Priority::Normal }
    }

    fn is_stage_over(&self, cx: &mut Context, parts: &Parts<'_>) -> bool {
        let (is_done, closing_time) = match self.stage {
            Stage::Draining => {
                (parts.appender.is_drained() && parts.reclaimer.is_idle(), Some(CLOSING_DRAIN_TIME))
            }
            Stage::Sealing => (parts.appender.is_sealed(cx), None),
            Stage::AwaitingCompactor => {
                (!parts.compactor.is_failing(), Some(CLOSING_COMPACTION_TIME))
            }
            Stage::Compacting => {
                let has_lapsed = journal::mark(cx) == Mark::Unrecorded;
                (!(has_lapsed && parts.compactor.is_running()), Some(CLOSING_COMPACTION_TIME))
            }
            Stage::Syncing(barrier, _) => (cx.committer.passed(barrier).is_some(), None),
            Stage::Settling => (!cx.committer.is_settling(), None),
        };
        let deadline = closing_time.filter(|_| self.goal == Goal::Close).map(|it| self.began + it);
        if let Some(deadline) = deadline.filter(|_| !is_done) {
            cx.wake_at(deadline);
        }
        // With nothing in flight, it waits for the budget or for a device that has failed.
        let is_stuck = cx.in_flight == 0 && !(self.is_compacting() && parts.journal.is_writing());
        is_done || is_stuck || deadline.is_some_and(|deadline| cx.now >= deadline)
    }

    fn is_compacting(&self) -> bool {
        matches!(self.stage, Stage::Compacting)
    }

    /// Begins the next stage. Returns false if the round is over.
    fn next_stage(&mut self, cx: &mut Context, parts: &mut Parts<'_>) -> bool {
        match self.stage {
            Stage::Draining => {
                if !self.tickets.is_empty() {
                    let is_short = cx.failures == self.failures && cx.committer.bucket().is_some();
                    let reason = if is_short { Skip::Budget } else { Skip::Device };
                    parts.appender.drop_blocks(&cx.shared, reason);
                }
                self.stage = Stage::Sealing;
            }
            Stage::Sealing if self.goal == Goal::Checkpoint => return false,
            Stage::Sealing => self.stage = Stage::AwaitingCompactor,
            Stage::AwaitingCompactor => {
                parts.compactor.end_lapse(cx, parts.journal, self.priority());
                self.stage = Stage::Compacting;
            }
            Stage::Compacting => {
                if self.goal == Goal::Close {
                    parts.compactor.abandon();
                }
                let barrier = cx.committer.barrier(cx.committer.epoch());
                self.stage = Stage::Syncing(barrier, parts.journal.written_activity());
            }
            Stage::Syncing(barrier, activity) => {
                let priority = self.priority().max(Priority::Journal);
                if let (Some(true), Some(activity)) = (cx.committer.passed(barrier), activity) {
                    parts.journal.mark_clean(cx, activity, priority);
                }
                cx.committer.settle(Some(priority));
                self.stage = Stage::Settling;
            }
            Stage::Settling => {
                cx.committer.settle(None);
                return false;
            }
        }
        true
    }
}
