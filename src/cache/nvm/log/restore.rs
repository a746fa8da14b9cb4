//! Filling the index from the summaries of a batch of segments. Many batches may do so at once.

use std::sync::Arc;

use super::shared::Shared;
use crate::cache::nvm::format::{Item, Location, Seal, Tombstone};

pub(crate) struct Restore {
    /// In the order of their numbers.
    pub(crate) segments: Vec<(usize, Seal)>,
    /// The journal's tombstones by place, sorted.
    pub(super) tombstones: Arc<[Tombstone]>,
    pub(super) mutable_floor: u64,
    /// The entries of all batches together.
    pub(super) expected: u64,
    /// A segment whose items are wanted, as it may be continued.
    pub(super) head: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Restored {
    /// Those of the batch, whether or not they could be read.
    pub(super) entries: u64,
    pub(super) unreadable: Vec<usize>,
    /// Segments with entries that only the journal says are dead.
    pub(super) outdated: Vec<usize>,
    pub(super) head: Option<(usize, Vec<Item>)>,
}

impl Restore {
    /// `summaries` has the items of each segment, if they could be read.
    pub(crate) fn apply(self, mut summaries: Vec<Option<Vec<Item>>>, shared: &Shared) -> Restored {
        let (mut restored, mut live) = (Restored::default(), 0);
        for (&(segment, ref seal), items) in self.segments.iter().zip(&mut summaries) {
            restored.entries += u64::from(seal.entries);
            let Some(items) = items else {
                restored.unreadable.push(segment);
                continue;
            };
            if self.drop_dead(segment, seal, items, shared) {
                restored.outdated.push(segment);
            }
            let count = items.iter().filter(|item| !item.dead).count();
            shared.policy.usage.note_live(segment, count as u32);
            live += count as u64;
        }

        let segment_of = |at: Location| shared.geometry.segment_at(at.offset);
        let sequence = |at| {
            let position = self.segments.partition_point(|&(segment, _)| segment < segment_of(at));
            self.segments[position].1.sequence
        };
        shared.index.restore(summaries.iter().flatten().flatten(), self.expected, sequence, |at| {
            shared.policy.usage.note_dead(segment_of(at));
            live -= 1;
            restored.outdated.push(segment_of(at));
        });
        shared.counts.recovered.add(live);

        let head = self.segments.iter().position(|&(segment, _)| Some(segment) == self.head);
        restored.head = self.head.zip(head.and_then(|position| summaries[position].take()));
        restored
    }

    /// Marks the items that have died since the seal, and says whether the journal had any.
    fn drop_dead(&self, segment: usize, seal: &Seal, items: &mut [Item], shared: &Shared) -> bool {
        let mutable = items.iter_mut().filter(|item| item.hash.is_mutable() && !item.dead);
        if seal.sequence < self.mutable_floor {
            mutable.for_each(|item| item.dead = true);
            return false;
        }
        let first = self.tombstones.partition_point(|it| it.segment() < segment);
        let end = self.tombstones.partition_point(|it| it.segment() <= segment);
        let (start, mut found) = (shared.geometry.segment_start(segment), false);
        for item in mutable.take(if first == end { 0 } else { usize::MAX }) {
            let tombstone = Tombstone::by_place(segment, item.location.offset - start, seal.stamp);
            item.dead = self.tombstones[first..end].binary_search(&tombstone).is_ok();
            found |= item.dead;
        }
        found
    }
}
