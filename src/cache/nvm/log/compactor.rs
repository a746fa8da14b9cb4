//! Moves what the journal knows into the seals, which makes room in its ring or ends its lapse.
//!
//! A round amends the seal of each outdated segment with a bitmap of its dead entries, as the index
//! has them. So it costs a page for each such segment, however many of its entries have died.

use std::time::Duration;

use super::committer::{Barrier, Epoch, Priority};
use super::context::Context;
use super::journal::{self, Journal};
use super::segments::{Holder, State};
use crate::cache::nvm::format::{Footer, Item, Mark};

const MAX_IN_FLIGHT: usize = 3;
/// The wait after a round that came to nothing, and before one that ends a lapse unasked.
const RETRY_TIME: Duration = Duration::from_secs(10);
/// What a round is expected to write beside its seals: the superblocks and the journal.
const SPARE_PAGES: usize = 8;
/// Tries at ending a lapse take about one part in this many of a budget that has nothing saved up.
const BUDGET_SHARE: u64 = 8;

#[derive(Clone, Copy)]
enum Stage {
    Amending,
    Syncing(Barrier),
    /// The revision that moves the tail.
    Storing(u64),
}

struct Round {
    stage: Stage,
    priority: Priority,
    /// Those from `next` on are still to do.
    segments: Vec<usize>,
    next: usize,
    epoch: Epoch,
    /// The count of the journal's lapses when it began. One more makes the round useless.
    lapses: u64,
    /// The journal's next tail, or `None` if the round is to end a lapse.
    tail: Option<u64>,
    has_failed: bool,
}

#[derive(Default)]
pub(super) struct Compactor {
    round: Option<Round>,
    in_flight: usize,
    lapses_seen: u64,
    retry_at: Duration,
}

impl Compactor {
    pub(super) fn is_running(&self) -> bool {
        self.round.is_some()
    }

    /// Whether a round has come to nothing, and only waits for its actions to end.
    pub(super) fn is_failing(&self) -> bool {
        self.round.as_ref().is_some_and(|round| round.has_failed)
    }

    /// Starts a round if the journal has lapsed, or makes the present one as urgent.
    pub(super) fn end_lapse(
        &mut self,
        cx: &mut Context,
        journal: &mut Journal,
        priority: Priority,
    ) {
        match &mut self.round {
            Some(round) => round.priority = round.priority.max(priority),
            None if journal::mark(cx) == Mark::Unrecorded => self.begin(cx, journal, priority),
            None => {}
        }
    }

    /// Gives up the round. It ends when its actions in flight have, and the next does its work.
    pub(super) fn abandon(&mut self) {
        self.round.iter_mut().for_each(|round| round.has_failed = true);
    }

    /// Forgets the round, as all segments have been disowned. That is no failure, so the next round
    /// need not wait. No action may be in flight.
    pub(super) fn reset(&mut self) {
        self.round = None;
    }

    pub(super) fn advance(&mut self, cx: &mut Context, journal: &mut Journal) {
        if std::mem::replace(&mut self.lapses_seen, journal.lapses()) != journal.lapses() {
            self.retry_at = cx.now + RETRY_TIME;
        }
        if self.round.is_none() && journal.is_usable() {
            let has_lapsed = journal::mark(cx) == Mark::Unrecorded;
            let is_due = if has_lapsed { self.is_affordable(cx) } else { journal.is_half_full(cx) };
            if is_due && cx.now >= self.retry_at && cx.can_write() {
                // The reserve is left to the journal, which would lapse without it. Seals still go
                // before blocks, as each needs fewer tokens than a batch.
                self.begin(cx, journal, Priority::Normal);
            } else if has_lapsed || is_due {
                cx.wake_at(if cx.now < self.retry_at {
                    self.retry_at
                } else {
                    cx.now + RETRY_TIME
                });
            }
        }
        let Some(mut round) = self.round.take() else { return };
        round.has_failed |= round.lapses != journal.lapses();
        if round.has_failed && self.in_flight == 0 {
            round.segments.iter().for_each(|&segment| cx.segments.note_outdated(segment));
            self.retry_at = cx.now + RETRY_TIME;
            cx.wake_at(self.retry_at);
        } else if round.has_failed || !self.work(cx, journal, &mut round) {
            self.round = Some(round);
        } else {
            // A flush may end a lapse early, and the ring may fill before the wait would be over.
            self.retry_at = self.retry_at.min(cx.now);
        }
    }

    pub(super) fn handle_summary(
        &mut self,
        cx: &mut Context,
        segment: usize,
        items: Option<Vec<Item>>,
    ) {
        let Some(mut items) = items else { return self.handle_written(cx, segment, false) };
        cx.mark_dead(&mut items);
        let footer = Footer::Amended(cx.segments[segment].seal, items);
        cx.write_footer(segment, Holder::Compactor, footer);
    }

    pub(super) fn handle_written(&mut self, cx: &mut Context, segment: usize, succeeded: bool) {
        self.in_flight -= 1;
        cx.segments[segment].holder = None;
        match cx.segments[segment].state {
            _ if succeeded => {}
            // The superblock lists it no later than it takes the round's outcome.
            State::Sealed => drop(cx.retire(segment)),
            _ => self.abandon(),
        }
    }

    /// Whether the budget allows a try at ending a lapse. New blocks may spend every token as it
    /// comes, so it is enough that much has been earned since the last failure.
    fn is_affordable(&self, cx: &Context) -> bool {
        let cost =
            ((cx.segments.outdated_count() + SPARE_PAGES) * cx.shared.geometry.page()) as u64;
        cx.committer.bucket().is_none_or(|bucket| {
            let seconds = (cx.now + RETRY_TIME).saturating_sub(self.retry_at).as_secs();
            let earned = bucket.bytes_per_second().saturating_mul(seconds);
            cost <= bucket.available(cx.now).max(earned / BUDGET_SHARE)
        })
    }

    fn begin(&mut self, cx: &mut Context, journal: &mut Journal, priority: Priority) {
        let has_lapsed = journal::mark(cx) == Mark::Unrecorded;
        // Only the whole index tells which entries are dead.
        if !cx.shared.is_recovered() || has_lapsed && journal.is_writing() {
            return;
        } else if has_lapsed {
            journal.restart();
        }
        self.round = Some(Round {
            stage: Stage::Amending,
            priority,
            segments: cx.segments.take_outdated(),
            next: 0,
            epoch: cx.committer.epoch(),
            lapses: journal.lapses(),
            tail: (!has_lapsed).then(|| journal.fold_point()),
            has_failed: false,
        });
    }

    /// Returns true when the round is done.
    fn work(&mut self, cx: &mut Context, journal: &mut Journal, round: &mut Round) -> bool {
        if let Stage::Amending = round.stage {
            self.amend(cx, round);
            if round.next == round.segments.len() && self.in_flight == 0 {
                round.stage = Stage::Syncing(cx.committer.barrier(round.epoch));
            }
        }
        if let Stage::Syncing(barrier) = round.stage {
            match (cx.committer.passed(barrier), round.tail) {
                (None, _) => {}
                (Some(false), _) => {
                    round.has_failed = true;
                    cx.wake_at(cx.now);
                }
                (Some(true), None) => return journal.end_lapse(cx, round.priority),
                (Some(true), Some(tail)) => {
                    round.stage = Stage::Storing(cx.committer.edit(round.priority, |superblock| {
                        superblock.journal_tail = tail;
                        superblock.journal_head = superblock.journal_head.max(tail);
                    }));
                }
            }
        }
        let is_done = matches!(round.stage, Stage::Storing(it) if cx.committer.is_stored(it));
        if let Some(tail) = round.tail.filter(|_| is_done) {
            journal.release(tail);
        }
        is_done
    }

    fn amend(&mut self, cx: &mut Context, round: &mut Round) {
        while let Some(&segment) =
            round.segments.get(round.next).filter(|_| self.in_flight < MAX_IN_FLIGHT)
        {
            let known = cx.segments[segment];
            if known.vouched_bytes > 0 && known.state != State::Retired {
                if known.holder.is_some() || !cx.pay_for_seal(round.priority) {
                    return;
                }
                cx.read_summary(segment, Holder::Compactor);
                self.in_flight += 1;
            }
            round.next += 1;
        }
    }
}
