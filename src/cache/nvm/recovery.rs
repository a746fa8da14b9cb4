//! Rebuilding the index from the summaries, in the same way after a close and after a crash.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::head::Head;
use super::log::Log;
use super::queue::MIN_WRITE_BYTES;
use super::seals::{SealState, Standing};
use super::summary::{Item, Seal};

const SEALS_PER_BATCH: usize = 256;

pub(super) struct Recovered {
    /// The newest segment, if it may be continued and has room left.
    pub(super) head: Option<Head>,
    pub(super) next_sequence: u64,
    pub(super) damaged_segments: usize,
}

impl Log {
    /// Reads the first `begun` segments' seals and summaries, and writes nothing.
    pub(super) fn recover(&self, begun: usize) -> Recovered {
        let mut newest: Option<(usize, Seal, Vec<Item>)> = None;
        let mut damaged_segments = 0;
        for segments in Vec::from_iter(0..begun).chunks(SEALS_PER_BATCH) {
            for (&segment, seal) in segments.iter().zip(self.read_seals(segments)) {
                let found = seal.and_then(|seal| Some((seal, self.read_summary(segment, &seal)?)));
                let Some((seal, items)) = found else {
                    self.seals.doubt(segment);
                    damaged_segments += 1;
                    continue;
                };
                self.restore(segment, &seal, &items);
                if newest.as_ref().is_none_or(|(_, newest, _)| seal.sequence > newest.sequence) {
                    newest = Some((segment, seal, items));
                }
            }
        }
        let next_sequence =
            newest.as_ref().map_or(0, |(_, seal, _)| seal.sequence).saturating_add(1);
        let has_room = |(_, seal, _): &(usize, Seal, Vec<Item>)| {
            seal.continuable
                && seal.used_bytes + MIN_WRITE_BYTES <= self.geometry.entry_room(seal.entries)
        };
        let resume = |(segment, seal, items)| Head::new(self, segment, &seal, items);
        Recovered { head: newest.filter(has_room).map(resume), next_sequence, damaged_segments }
    }

    fn restore(&self, segment: usize, seal: &Seal, items: &[Item]) {
        let served =
            |item: &&Item| !item.dead && (seal.vouches_for_mutable || !item.hash.is_mutable());
        let mut live = 0;
        for item in items.iter().filter(served) {
            self.index.lock(item.hash).insert(item.location, 0);
            live += 1;
        }
        let standing = if seal.vouches_for_mutable { Standing::Vouched } else { Standing::Clear };
        *self.seals.lock(segment) = SealState::new(*seal, standing);
        self.stamps[segment].store(seal.stamp, Ordering::Release);
        self.policy.usage.reset(segment, seal.sequence);
        self.policy.usage.note_written(segment, items.len(), live, Duration::ZERO);
    }
}
