//! Empties segments for reuse, and rescues the blocks in them that have earned their place.
//!
//! A change of a key without a slot leaves no tombstone, so a victim's seal is revoked before its
//! slots go. Its blocks can be hit until then, and the rescued ones all along.

use std::cmp::Reverse;
use std::sync::Arc;

use super::action::{Action, IndexWork, Rescue};
use super::context::Context;
use super::revocation::Revocation;
use super::segments::{Holder, State};
use super::shared::Fetch;
use crate::cache::codec::Payload;
use crate::cache::key::HashedKey;
use crate::cache::nvm::format::Item;
use crate::cache::nvm::index::{QUEUED_OVERHEAD, Queued};

/// A segment must gain some room when it is evicted, however hot it is.
const MAX_RESCUED_PERCENT: usize = 75;
/// The most victims at a time. They share a sync.
const MAX_VICTIMS: usize = 4;

struct Victim {
    segment: usize,
    /// `None` until they are read, and if they cannot be.
    items: Option<Vec<Item>>,
    /// `None` while it waits for another action.
    revocation: Option<Revocation>,
    /// What it has taken of the write buffer, for blocks that are being read.
    room: usize,
}

pub(super) struct Reclaimer {
    victims: Vec<Victim>,
    discards: bool,
}

impl Reclaimer {
    pub(super) fn new(discards: bool) -> Self {
        Self { victims: Vec::new(), discards }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.victims.is_empty()
    }

    /// Forgets its victims. None may have an action in flight.
    pub(super) fn reset(&mut self) {
        self.victims.clear();
    }

    /// Works towards having `wanted` free segments.
    pub(super) fn advance(&mut self, cx: &mut Context, wanted: usize) {
        for position in (0..self.victims.len()).rev() {
            let Victim { segment, revocation: Some(revocation), .. } = &mut self.victims[position]
            else {
                continue;
            };
            match revocation.advance(cx, *segment, Holder::Reclaimer) {
                Some(true) => self.begin_rescue(cx, position),
                Some(false) => drop(cx.retire(self.victims.remove(position).segment)),
                None => {}
            }
        }
        let wanted = wanted.min((cx.segments.len() / 16).clamp(1, MAX_VICTIMS));
        while self.victims.len() + cx.segments.free.len() < wanted && cx.can_write() {
            let may_go = |segment: usize| {
                cx.segments[segment].state == State::Sealed && cx.segments[segment].holder.is_none()
            };
            let Some(segment) = cx.shared.policy.usage.victim(may_go) else { return };
            cx.read_summary(segment, Holder::Reclaimer);
            self.victims.push(Victim { segment, items: None, revocation: None, room: 0 });
        }
    }

    pub(super) fn handle_summary(&mut self, segment: usize, items: Option<Vec<Item>>) {
        if let Some(position) = self.position(segment) {
            let victim = &mut self.victims[position];
            (victim.items, victim.revocation) = (items, Some(Revocation::Unpaid));
        }
    }

    pub(super) fn handle_written(&mut self, cx: &mut Context, segment: usize, succeeded: bool) {
        // An immutable entry that came back would do no harm.
        let needs_sync = cx.segments[segment].vouched_bytes > 0;
        if let Some(revocation) =
            self.position(segment).and_then(|at| self.victims[at].revocation.as_mut())
        {
            revocation.handle_written(cx, succeeded, needs_sync);
        }
    }

    /// Moves the blocks from the device to those that wait, and returns them.
    pub(super) fn handle_entries(
        &mut self,
        cx: &mut Context,
        segment: usize,
        entries: Vec<(Fetch, HashedKey, Payload)>,
    ) -> Vec<Arc<Queued>> {
        let Some(position) = self.position(segment) else { return Vec::new() };
        let (shared, mut room) = (&cx.shared, self.victims[position].room);
        let mut rescued = Vec::with_capacity(entries.len());
        for (fetch, key, payload) in entries {
            let hits = shared.policy.hits_after_rescue(fetch.hits);
            let block = Arc::new(Queued::new(key, payload, Some(hits)));
            let mut slots = shared.index.lock(fetch.hash);
            // The key may be there twice, if it was offered before recovery had found it.
            if key.hash == fetch.hash && slots.remove(fetch.location).is_some() && !slots.contains()
            {
                room -= block.charge();
                slots.add_waiting(Arc::clone(&block));
                rescued.push(block);
            }
        }
        shared.queue.release(room);
        self.evict(cx, position);
        rescued
    }

    /// The index has no slot for the segment any more.
    pub(super) fn handle_emptied(&mut self, cx: &mut Context, segment: usize) {
        cx.shared.set_stamp(segment, 0);
        if self.discards {
            cx.issue(Action::Discard(segment));
        } else {
            self.handle_discarded(cx, segment);
        }
    }

    pub(super) fn handle_discarded(&mut self, cx: &mut Context, segment: usize) {
        self.victims.retain(|victim| victim.segment != segment);
        cx.segments.set_free(segment);
    }

    fn position(&self, segment: usize) -> Option<usize> {
        self.victims.iter().position(|victim| victim.segment == segment)
    }

    fn begin_rescue(&mut self, cx: &mut Context, position: usize) {
        let victim = &mut self.victims[position];
        let segment = victim.segment;
        (victim.revocation, cx.segments[segment].vouched_bytes) = (None, 0);

        let shared = &cx.shared;
        let (tokens, allowance) = shared.allowance.as_ref().map(|it| it.at(cx.now)).unzip();
        let mut fetches = Vec::new();
        if let Some(enough) = shared.policy.rescue_hits(allowance) {
            for &Item { hash, location, .. } in victim.items.iter().flatten() {
                let hits = shared.index.lock(hash).hits_at(location).filter(|&hits| hits >= enough);
                let stamp = shared.stamp(segment);
                fetches.extend(hits.map(|hits| Fetch { hash, location, stamp, hits }));
            }
        }
        fetches.sort_by_key(|fetch| Reverse(fetch.hits));

        // Half of the tokens, and a quarter of the buffer, are left for new blocks.
        let most = shared.geometry.segment_bytes() * MAX_RESCUED_PERCENT / 100;
        let device_bytes = tokens.map_or(most, |tokens| most.min((tokens / 2) as usize));
        let bound =
            |it: &Fetch| (it.location.end() - it.location.offset) as usize + QUEUED_OVERHEAD;
        let wanted = fetches.iter().map(bound).sum::<usize>().min(shared.queue.capacity() / 4 * 3);
        victim.room = shared.queue.reserve(1, wanted);
        match victim.room {
            0 => self.evict(cx, position),
            buffer_bytes => {
                cx.issue(Action::ReadEntries(Rescue {
                    segment,
                    fetches,
                    buffer_bytes,
                    device_bytes,
                }));
            }
        }
    }

    fn evict(&mut self, cx: &mut Context, position: usize) {
        let Victim { segment, ref mut items, .. } = self.victims[position];
        let Some(items) = items.take() else {
            return cx.issue(Action::Index(IndexWork::SweepVictim(segment)));
        };
        let (shared, mut evicted) = (&cx.shared, 0);
        for Item { hash, location, .. } in items {
            let hits = shared.index.lock(hash).remove(location);
            if let Some(hits) = hits {
                shared.policy.note_evicted(hash, hits);
                evicted += 1;
            }
        }
        shared.counts.evicted.add(evicted);
        self.handle_emptied(cx, segment);
    }
}
