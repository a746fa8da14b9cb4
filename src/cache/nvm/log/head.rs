//! A segment that is being filled.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::committer::{Barrier, Epoch, Priority};
use super::context::Context;
use super::segments::{Holder, State};
use crate::cache::nvm::format::{Footer, Item, Layout, Location, Seal};
use crate::cache::nvm::index::Queued;

/// After this many failed writes the rest of the segment is left empty, as it may all be bad.
const MAX_FAILURES: u8 = 2;

/// Whether blocks may be written. A continued segment first needs a durable seal which says that it
/// cannot be continued again.
#[derive(Clone, Copy)]
enum Claim {
    Unwritten,
    Writing(Epoch),
    Syncing(Barrier),
    Made,
}

pub(super) struct Head {
    pub(super) segment: usize,
    pub(super) layout: Layout,
    pub(super) appends_in_flight: usize,
    /// It takes no more blocks.
    pub(super) is_full: bool,
    seal: Seal,
    items: Vec<Item>,
    /// What the last footer covers.
    summarised: Layout,
    claim: Claim,
    failures: u8,
    has_bad_footer: bool,
}

impl Head {
    /// Starts the next life of a free segment.
    pub(super) fn open(cx: &mut Context, segment: usize, sequence: u64) -> Self {
        let stamp = xxh3_64_with_seed(&sequence.to_le_bytes(), cx.shared.seed);
        cx.shared.set_stamp(segment, stamp);
        cx.shared.policy.usage.note_opened(segment);
        Self::new(cx, segment, Seal { sequence, stamp, ..Seal::default() }, Vec::new(), Claim::Made)
    }

    /// Goes on where the last process stopped.
    pub(super) fn resume(
        cx: &mut Context,
        segment: usize,
        sequence: u64,
        items: Vec<Item>,
    ) -> Self {
        cx.shared.policy.usage.note_resumed(segment, items.len());
        let seal = Seal { sequence, continuable: false, ..cx.segments[segment].seal };
        Self::new(cx, segment, seal, items, Claim::Unwritten)
    }

    fn new(cx: &mut Context, segment: usize, seal: Seal, items: Vec<Item>, claim: Claim) -> Self {
        cx.segments[segment].state = State::Open;
        let layout = Layout { entries: items.len(), used_bytes: seal.used_bytes as usize };
        Self {
            segment,
            layout,
            appends_in_flight: 0,
            is_full: false,
            seal,
            items,
            summarised: layout,
            claim,
            failures: 0,
            has_bad_footer: false,
        }
    }

    pub(super) fn stamp(&self) -> u64 {
        self.seal.stamp
    }

    pub(super) fn is_writable(&self) -> bool {
        matches!(self.claim, Claim::Made) && !self.is_full
    }

    /// The blocks that a restart would find, those that it would not, and the bytes of the latter.
    pub(super) fn progress(&self) -> (usize, usize, usize) {
        let Layout { entries, used_bytes } = self.summarised;
        (entries, self.items.len() - entries, self.layout.used_bytes - used_bytes)
    }

    /// Moves a written block from those that wait to the index.
    pub(super) fn publish(&mut self, cx: &Context, location: Location, block: &Arc<Queued>) {
        let hash = block.key.hash;
        let mut slots = cx.shared.index.lock(hash);
        let is_wanted = slots.take_waiting(block);
        if is_wanted {
            cx.shared.policy.note_published(self.segment, block.hits_while_waiting(), cx.now);
            slots.insert(location, block.hits());
        }
        self.items.push(Item { hash, location, dead: !is_wanted });
    }

    pub(super) fn note_failed_append(&mut self) {
        self.failures = self.failures.saturating_add(1);
        self.is_full |= self.failures >= MAX_FAILURES;
    }

    /// Writes a footer if one is due, or if a `checkpoint` of this priority is. Returns false once
    /// the segment has been handed on.
    pub(super) fn advance(&mut self, cx: &mut Context, checkpoint: Option<Priority>) -> bool {
        if let Claim::Syncing(barrier) = self.claim {
            match cx.committer.passed(barrier) {
                Some(true) => self.claim = Claim::Made,
                // Either seal will do for the entries that are there.
                Some(false) => self.is_full = true,
                None => {}
            }
        }
        if self.appends_in_flight > 0 || cx.segments[self.segment].holder.is_some() {
            return true;
        }
        let has_grown = self.items.len() > self.summarised.entries;
        if self.has_bad_footer || self.is_full && self.items.is_empty() {
            cx.retire(self.segment);
            return false;
        } else if self.is_full && !has_grown {
            cx.segments[self.segment].state = State::Sealed;
            return false;
        }
        let is_last = checkpoint == Some(Priority::Closing) && self.is_writable();
        let priority = checkpoint.unwrap_or(Priority::Normal);
        let is_due = self.is_full || matches!(self.claim, Claim::Unwritten);
        if has_grown && checkpoint.is_some() || is_due && cx.can_write() {
            self.write_footer(cx, priority, is_last, true);
        } else if is_last && !self.items.is_empty() {
            self.write_footer(cx, priority, true, false);
        }
        true
    }

    /// Whether a restart would find all of it, and no footer is on its way.
    pub(super) fn is_summarised(&self, cx: &Context) -> bool {
        self.items.len() == self.summarised.entries && cx.segments[self.segment].holder.is_none()
    }

    pub(super) fn handle_footer(&mut self, cx: &mut Context, succeeded: bool) {
        cx.segments[self.segment].holder = None;
        self.has_bad_footer = !succeeded;
        self.is_full |= !succeeded;
        if let Claim::Writing(epoch) = self.claim {
            self.claim = Claim::Syncing(cx.committer.barrier(epoch));
        }
    }

    /// Without `is_whole`, only the seal is written.
    fn write_footer(
        &mut self,
        cx: &mut Context,
        priority: Priority,
        is_last: bool,
        is_whole: bool,
    ) {
        let geometry = cx.shared.geometry;
        let bytes = geometry.footer_bytes(if is_whole { self.items.len() } else { 0 });
        if cx.pay_metadata(bytes, priority).is_err() {
            return;
        }
        cx.mark_dead(&mut self.items);
        // In an ideal geometry, offsets are names that do not follow from the bytes.
        let used_bytes = if geometry.is_ideal() { u32::MAX } else { self.layout.used_bytes as u32 };
        (self.seal.used_bytes, self.seal.continuable) = (used_bytes, is_last);
        let footer = if is_whole {
            self.seal.summarise(&self.items, geometry.segment_start(self.segment));
            Footer::Whole(self.seal, self.items.clone())
        } else {
            Footer::Amended(self.seal, self.items.clone())
        };
        self.summarised = Layout { entries: self.items.len(), ..self.layout };
        self.is_full |= is_last;
        if let Claim::Unwritten = self.claim {
            self.claim = Claim::Writing(cx.committer.epoch());
        }
        cx.write_footer(self.segment, Holder::Appender, footer);
    }
}
