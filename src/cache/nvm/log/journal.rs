//! Records the deaths of mutable entries, so that they outlive the process without a sync for each.
//!
//! Tombstones go to a ring of pages in the kernel's page cache. The superblock's [`Mark`] says that
//! the ring is whole during this boot alone, so a power cut loses the mutable entries and brings none
//! back. The pages written under one such mark are a *chain*: each says whether another follows.
//!
//! If a tombstone cannot be written, the journal *lapses*: the mark says that nothing is known, until
//! the [`compactor`](super::compactor) has brought every footer up to date.

use std::collections::VecDeque;
use std::time::Duration;

use super::action::{Action, Ticket};
use super::committer::{Epoch, Priority};
use super::context::Context;
use super::shared::Change;
use crate::cache::nvm::format::{JournalPage, Mark, Tombstone};
use crate::device::PAGE;
use crate::wear::Shortage;

/// The kernel writes a dirty page back after about this long, so it is then paid for again.
const WRITEBACK_TIME: Duration = Duration::from_secs(30);
/// How long changes wait for room in the ring before the journal lapses.
const PATIENCE: Duration = Duration::from_secs(1);

struct Waiter {
    ticket: Ticket,
    /// The count of tombstones that includes its own, until those are written or given up.
    tombstones: Option<u64>,
    /// The revision of the superblock that must be stored for it.
    revision: u64,
    /// The count of failed saves when it began to wait. After one more it gets an error.
    failed_saves: u64,
}

pub(super) struct Journal {
    /// `None` if the journal cannot be used.
    boot_id: Option<u128>,
    /// Earlier pages may be overwritten.
    tail: u64,
    next_number: u64,
    /// The last page of the chain that the mark vouches for, or will, as it has been written.
    page: Option<JournalPage>,
    /// The page that is being written, and becomes `page` if that succeeds.
    page_in_flight: Option<JournalPage>,
    /// The epoch of the chain's first write.
    epoch: Epoch,
    /// The sync activity and the time when the last page was paid for. Until a sync or a writeback,
    /// writing it again costs the device nothing.
    paid_at: Option<(u64, Duration)>,
    pending: Vec<Tombstone>,
    /// Tombstones ever taken, and those of them that are written or given up.
    taken: u64,
    done: u64,
    is_recording: bool,
    lapses: u64,
    full_since: Option<Duration>,
    mark_revision: u64,
    waiters: VecDeque<Waiter>,
}

impl Journal {
    pub(super) fn new(cx: &Context, boot_id: Option<u128>, tail: u64) -> Self {
        Self {
            boot_id: boot_id.filter(|_| cx.shared.geometry.journal_pages() >= 2),
            tail,
            next_number: cx.committer.superblock().journal_head,
            page: None,
            page_in_flight: None,
            epoch: Epoch::default(),
            paid_at: None,
            pending: Vec::new(),
            taken: 0,
            done: 0,
            is_recording: true,
            lapses: 0,
            full_since: None,
            mark_revision: 0,
            waiters: VecDeque::new(),
        }
    }

    /// Changes whenever a tombstone is taken.
    pub(super) fn activity(&self) -> u64 {
        self.taken
    }

    pub(super) fn lapses(&self) -> u64 {
        self.lapses
    }

    pub(super) fn is_usable(&self) -> bool {
        self.boot_id.is_some()
    }

    pub(super) fn is_writing(&self) -> bool {
        self.page_in_flight.is_some()
    }

    pub(super) fn is_half_full(&self, cx: &Context) -> bool {
        let used = self.next_number - self.tail;
        self.fold_point() > self.tail && 2 * used >= cx.shared.geometry.journal_pages()
    }

    /// The pages before this one will never be written again, but to link the last of them.
    pub(super) fn fold_point(&self) -> u64 {
        let last = self.page.as_ref().or(self.page_in_flight.as_ref());
        last.map_or(self.next_number, |page| page.number)
    }

    /// The stored superblock no longer needs the pages before `tail`.
    pub(super) fn release(&mut self, tail: u64) {
        self.tail = self.tail.max(tail);
    }

    pub(super) fn record(&mut self, cx: &mut Context, ticket: Ticket, change: &Change) {
        let before = self.pending.len();
        for &(location, stamp) in &change.places {
            let segment = cx.shared.geometry.segment_at(location.offset);
            let offset = location.offset - cx.shared.geometry.segment_start(segment);
            if cx.shared.stamp(segment) == stamp
                && offset < cx.segments[segment].vouched_bytes.into()
            {
                cx.segments.note_outdated(segment);
                self.pending.push(Tombstone::by_place(segment, offset, stamp));
            }
        }
        if change.is_during_recovery {
            self.pending.truncate(before);
            self.pending.push(Tombstone::by_key(change.hash));
        }
        self.taken += (self.pending.len() - before) as u64;
        let tombstones = (self.pending.len() > before).then_some(self.taken);
        self.wait(cx, ticket, tombstones, cx.disowning_revision);
    }

    /// Answers the ticket once the revision is stored.
    pub(super) fn await_revision(&mut self, cx: &mut Context, ticket: Ticket, revision: u64) {
        self.wait(cx, ticket, None, revision);
    }

    pub(super) fn advance(&mut self, cx: &mut Context, is_compacting: bool) {
        // A failed sync may have lost pages that changes have relied on.
        if self.page.is_some() && self.epoch != cx.committer.epoch() {
            self.lapse(cx);
        }
        if self.pending.is_empty() || self.is_writing() {
            return;
        } else if !self.is_recording || !self.is_usable() {
            return self.lapse(cx);
        }
        let is_new =
            self.page.as_ref().is_none_or(|it| it.tombstones.len() == JournalPage::CAPACITY);
        if is_new && self.next_number - self.tail >= cx.shared.geometry.journal_pages() {
            let deadline = *self.full_since.get_or_insert(cx.now) + PATIENCE;
            return if is_compacting && cx.now < deadline {
                cx.wake_at(deadline)
            } else {
                self.lapse(cx)
            };
        }
        self.full_since = None;

        let syncs = cx.committer.sync_activity();
        let is_dirty =
            self.paid_at.is_some_and(|(then, at)| then == syncs && cx.now < at + WRITEBACK_TIME);
        let pages = usize::from(is_new) + usize::from(self.page.is_some() && !is_dirty);
        if pages > 0 {
            match cx.pay_metadata(pages * PAGE, Priority::Journal) {
                Ok(()) => self.paid_at = Some((syncs, cx.now)),
                Err(Shortage::Lease) => return,
                Err(Shortage::Tokens(_)) => return self.lapse(cx),
            }
        }
        self.write(cx, is_new);
    }

    pub(super) fn handle_written(&mut self, cx: &mut Context, succeeded: bool) {
        let Some(page) = self.page_in_flight.take().filter(|_| self.is_recording) else { return };
        if !succeeded {
            return self.lapse(cx);
        }
        self.done = self.taken - self.pending.len() as u64;
        if let (Mark::Clean, Some(boot_id)) = (mark(cx), self.boot_id) {
            self.set_mark(cx, Priority::Mark, Mark::Journal(boot_id), page.number);
        }
        self.page = Some(page);
    }

    /// Answers those who need not wait any more. Call it after the committer has advanced. Returns
    /// true if the log must advance again.
    pub(super) fn answer(&mut self, cx: &mut Context) -> bool {
        let (has_lapsed, is_stuck) = (mark(cx) == Mark::Unrecorded, !cx.committer.is_busy());
        let mut needs_lease = false;
        self.waiters.retain_mut(|waiter| {
            if waiter.tombstones.is_some_and(|count| count > self.done) && !has_lapsed {
                needs_lease = self.page_in_flight.is_none() && self.full_since.is_none();
                return true;
            }
            // It needs the present mark only. A later one may have to wait for the budget.
            if waiter.tombstones.take().is_some() {
                waiter.revision = waiter.revision.max(self.mark_revision);
            }
            let has_failed = cx.committer.failed_saves() > waiter.failed_saves;
            let reply = match cx.committer.is_stored(waiter.revision) {
                true => Ok(()),
                false if has_failed || is_stuck => Err(cx.error(has_failed)),
                false => return true,
            };
            cx.replies.push((waiter.ticket, reply));
            false
        });
        // The lease that the page needs is not on its way.
        let gives_up = needs_lease && is_stuck;
        if gives_up {
            self.lapse(cx);
        }
        gives_up
    }

    /// Stops relying on the page cache, if no tombstone has come since the `activity` at which a sync
    /// was asked for, and that has succeeded.
    pub(super) fn mark_clean(&mut self, cx: &mut Context, activity: u64, priority: Priority) {
        let is_durable = activity == self.taken && self.epoch == cx.committer.epoch();
        if matches!(mark(cx), Mark::Journal(_)) && is_durable {
            self.page = None;
            self.set_mark(cx, priority, Mark::Clean, self.next_number);
        }
    }

    /// The activity to give to [`Journal::mark_clean`], if all tombstones have been written.
    pub(super) fn written_activity(&self) -> Option<u64> {
        (self.done == self.taken).then_some(self.taken)
    }

    /// After a lapse, starts a new chain that nothing relies on yet. No write may be in flight.
    pub(super) fn restart(&mut self) {
        (self.tail, self.page, self.is_recording) = (self.next_number, None, true);
    }

    /// Ends a lapse, now that the footers know of all deaths before the restart. Returns false if it
    /// must wait for tombstones to be written.
    pub(super) fn end_lapse(&mut self, cx: &mut Context, priority: Priority) -> bool {
        if self.done < self.taken {
            return false;
        }
        let chain = self.page.as_ref().and(self.boot_id);
        let tail = self.tail;
        cx.committer.edit(priority, |superblock| superblock.journal_tail = tail);
        self.set_mark(cx, priority, chain.map_or(Mark::Clean, Mark::Journal), tail);
        true
    }

    fn wait(&mut self, cx: &mut Context, ticket: Ticket, tombstones: Option<u64>, revision: u64) {
        if !cx.committer.is_stored(revision.max(tombstones.map_or(0, |_| self.mark_revision))) {
            cx.committer.hurry(Priority::Mark);
        }
        let failed_saves = cx.committer.failed_saves();
        self.waiters.push_back(Waiter { ticket, tombstones, revision, failed_saves });
    }

    fn write(&mut self, cx: &mut Context, is_new: bool) {
        let (mut page, link) = match self.page.clone() {
            Some(page) if !is_new => (page, None),
            full => {
                if full.is_none() {
                    self.epoch = cx.committer.epoch();
                }
                let (number, first_sequence) = (self.next_number, cx.shared.first_sequence);
                self.next_number += 1;
                let page = JournalPage { number, first_sequence, ..JournalPage::default() };
                (page, full.map(|full| JournalPage { has_next: true, ..full }))
            }
        };
        let count = self.pending.len().min(JournalPage::CAPACITY - page.tombstones.len());
        page.tombstones.extend(self.pending.drain(..count));
        self.page_in_flight = Some(page.clone());
        // The link comes second, so that it never leads to a page of an earlier chain.
        cx.issue(Action::WriteJournal([page].into_iter().chain(link).collect()));
    }

    fn lapse(&mut self, cx: &mut Context) {
        self.pending.clear();
        (self.done, self.page, self.full_since) = (self.taken, None, None);
        self.lapses += u64::from(std::mem::take(&mut self.is_recording));
        if mark(cx) != Mark::Unrecorded {
            let head = cx.committer.superblock().journal_head;
            self.set_mark(cx, Priority::Mark, Mark::Unrecorded, head);
        }
    }

    fn set_mark(&mut self, cx: &mut Context, priority: Priority, mark: Mark, head: u64) {
        self.mark_revision = cx.committer.edit(priority, |superblock| {
            (superblock.validity.mark, superblock.journal_head) = (mark, head);
        });
        cx.committer.hurry(priority);
    }
}

pub(super) fn mark(cx: &Context) -> Mark {
    cx.committer.superblock().validity.mark
}
