//! Rebuilds the index after an opening, while the cache serves. It writes nothing.
//!
//! It reads all seals, then the summaries from the newest to the oldest, and then sorts the index.
//! Each step is cut into actions that run in parallel.

use std::collections::{BinaryHeap, HashSet};
use std::sync::Arc;

use super::action::{Action, IndexWork};
use super::context::Context;
use super::options;
use super::restore::{Restore, Restored};
use super::segments::State;
use super::shared::Coverage;
use crate::cache::nvm::format::{Item, JournalPage, Seal, Tombstone};

/// One fewer than a driver has threads, so that a change need not wait for one.
const MAX_IN_FLIGHT: usize = 3;
const SEALS_PER_ACTION: usize = 256;
/// Large batches fill the index faster, and each takes 50 bytes an entry while it does.
const ENTRIES_PER_ACTION: u64 = 1 << 18;
const SEGMENTS_PER_ACTION: usize = 256;
const SHARDS_PER_ACTION: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Seals,
    Summaries,
    Sorting,
}

/// What is left for other parts when recovery ends.
#[derive(Default)]
pub(super) struct Recovered {
    pub(super) head: Option<(usize, Vec<Item>)>,
    pub(super) retired: Vec<usize>,
}

pub(super) struct Recovery {
    stage: Stage,
    /// The next segment or shard to issue.
    next: usize,
    in_flight: usize,
    listed_as_retired: HashSet<u32>,
    tombstones: Arc<[Tombstone]>,
    /// Sequences and segments, for those whose summary is still to be read.
    sealed: BinaryHeap<(u64, usize)>,
    head: Option<usize>,
    entries: u64,
    entries_done: u64,
    recovered: Recovered,
}

impl Recovery {
    pub(super) fn new(cx: &mut Context, journal: Vec<JournalPage>) -> Self {
        let mut tombstones = Vec::new();
        for page in journal {
            for tombstone in page.tombstones {
                match tombstone.key() {
                    Some(hash) => cx.shared.index.lock(hash).note_changed(page.first_sequence),
                    None => tombstones.push(tombstone),
                }
            }
        }
        tombstones.sort_unstable();
        let superblock = cx.committer.superblock();
        cx.segments.grow_to(superblock.segments_begun as usize);
        Self {
            stage: Stage::Seals,
            next: 0,
            in_flight: 0,
            listed_as_retired: superblock.validity.retired.iter().copied().collect(),
            tombstones: tombstones.into(),
            sealed: BinaryHeap::new(),
            head: None,
            entries: 0,
            entries_done: 0,
            recovered: Recovered::default(),
        }
    }

    pub(super) fn advance(&mut self, cx: &mut Context) -> Option<Recovered> {
        loop {
            while self.in_flight < MAX_IN_FLIGHT
                && let Some(action) = self.next_action(cx)
            {
                cx.issue(action);
                self.in_flight += 1;
            }
            if self.in_flight > 0 {
                return None;
            }
            self.next = 0;
            match self.stage {
                Stage::Seals => {
                    let newest = self.sealed.peek().map(|&(_, segment)| segment);
                    self.head = newest.filter(|&segment| has_room(cx, &cx.segments[segment].seal));
                    self.stage = Stage::Summaries;
                }
                Stage::Summaries => {
                    cx.shared.set_coverage(Coverage::Partial);
                    self.stage = Stage::Sorting;
                }
                Stage::Sorting => {
                    cx.shared.set_recovery_progress(1.0);
                    return Some(std::mem::take(&mut self.recovered));
                }
            }
        }
    }

    pub(super) fn handle_seals(
        &mut self,
        cx: &mut Context,
        first: usize,
        seals: Vec<Option<Seal>>,
    ) {
        self.in_flight -= 1;
        let floor = cx.committer.superblock().validity.floor;
        for (segment, seal) in (first..).zip(seals) {
            match seal.filter(|seal| seal.entries == 0 || seal.sequence < cx.shared.first_sequence)
            {
                _ if self.listed_as_retired.contains(&(segment as u32)) => {
                    cx.segments[segment].state = State::Retired;
                    cx.shared.counts.retired_segments.add(1);
                    self.recovered.retired.push(segment);
                }
                None => self.give_up(cx, segment),
                Some(seal) if seal.entries == 0 || seal.sequence < floor => {
                    cx.segments.set_free(segment)
                }
                Some(seal) => {
                    let known = &mut cx.segments[segment];
                    (known.state, known.seal) = (State::Sealed, seal);
                    known.vouched_bytes = if seal.has_mutable { seal.used_bytes } else { 0 };
                    cx.shared.set_stamp(segment, seal.stamp);
                    self.sealed.push((seal.sequence, segment));
                    self.entries += u64::from(seal.entries);
                }
            }
        }
        cx.shared.set_recovery_progress(0.05 * self.next as f32 / cx.segments.len() as f32);
    }

    pub(super) fn handle_restored(&mut self, cx: &mut Context, restored: Restored) {
        self.in_flight -= 1;
        restored.unreadable.into_iter().for_each(|segment| self.give_up(cx, segment));
        restored.outdated.into_iter().for_each(|segment| cx.segments.note_outdated(segment));
        self.recovered.head = restored.head.or(self.recovered.head.take());
        self.entries_done += restored.entries;
        cx.shared
            .set_recovery_progress(0.05 + 0.85 * self.entries_done as f32 / self.entries as f32);
    }

    pub(super) fn handle_sorted(&mut self) {
        self.in_flight -= 1;
    }

    fn next_action(&mut self, cx: &Context) -> Option<Action> {
        let mut take = |step: usize, end: usize| {
            let start = self.next;
            self.next = end.min(start + step);
            (start < end).then_some(start..self.next)
        };
        match self.stage {
            Stage::Seals => take(SEALS_PER_ACTION, cx.segments.len()).map(Action::ReadSeals),
            Stage::Summaries => self.next_batch(cx).map(Action::Restore),
            Stage::Sorting if cx.segments.len() == 0 => None,
            Stage::Sorting => take(SHARDS_PER_ACTION, cx.shared.index.shards())
                .map(|shards| Action::Index(IndexWork::FinishRestoring(shards))),
        }
    }

    fn next_batch(&mut self, cx: &Context) -> Option<Restore> {
        let (mut segments, mut entries) = (Vec::new(), 0);
        // A small device is cut into several batches too, so that all threads have one.
        while entries <= ENTRIES_PER_ACTION.min(self.entries / 4)
            && segments.len() < SEGMENTS_PER_ACTION
            && let Some((_, segment)) = self.sealed.pop()
        {
            let seal = cx.segments[segment].seal;
            // One that a crash left mostly empty is then among the first to go.
            let room = cx.shared.geometry.entry_room(seal.entries as usize) as u64;
            let if_full = u64::from(seal.entries) * room / u64::from(seal.used_bytes.max(1));
            cx.shared.policy.usage.note_recovered(segment, if_full.min(1 << 20) as u32);
            entries += u64::from(seal.entries);
            segments.push((segment, seal));
        }
        segments.sort_unstable_by_key(|&(segment, _)| segment);
        (!segments.is_empty()).then(|| Restore {
            segments,
            tombstones: Arc::clone(&self.tombstones),
            mutable_floor: cx.committer.superblock().validity.mutable_floor,
            expected: self.entries,
            head: self.head,
        })
    }

    /// The segment might be readable another time, and then offer entries that have no slot.
    fn give_up(&mut self, cx: &mut Context, segment: usize) {
        cx.disowning_revision = cx.retire(segment);
        cx.newly_retired.pop();
        cx.shared.counts.unrecovered_segments.add(1);
        self.recovered.retired.push(segment);
    }
}

fn has_room(cx: &Context, seal: &Seal) -> bool {
    let (geometry, entries) = (&cx.shared.geometry, seal.entries as usize);
    seal.continuable
        && entries < geometry.max_entries()
        && seal.used_bytes as usize + options::batch_bytes(geometry) <= geometry.entry_room(entries)
}
