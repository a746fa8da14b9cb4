//! Emptying a segment for reuse, and rescuing the blocks in it that have earned their place.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::log::Log;
use super::policy;
use super::queue::Queued;
use super::summary::{Item, Seal};
use crate::Result;
use crate::cache::codec::Payload;

impl Log {
    /// Gives the segment the empty `seal`. Returns blocks to write again, of `rescue_bytes` at most;
    /// they can be hit all along.
    pub(super) fn reclaim(
        &self,
        segment: usize,
        seal: Seal,
        rescue_bytes: usize,
    ) -> Result<Vec<Arc<Queued>>> {
        let old_seal = self.seals.lock(segment).seal;
        let items = self.read_summary(segment, &old_seal);
        // A change of a key that the index has forgotten makes no mark, so the seal must go first.
        self.write_empty_seal(segment, seal)?;

        let mut rescued = Vec::new();
        if let Some(items) = &items {
            rescued = self.rescue(items, rescue_bytes);
            for item in items {
                let removed = self.index.lock(item.hash).remove(item.location);
                if let Some(hits) = removed {
                    self.policy.note_evicted(item.hash, hits);
                }
            }
        } else {
            let start = |segment| self.geometry.segment_start(segment);
            self.index.sweep(&(start(segment)..start(segment + 1)));
        }
        self.stamps[segment].store(seal.stamp, Ordering::Release);
        let live = self.policy.usage.reset(segment, seal.sequence);
        self.evicted.add(u64::from(live).saturating_sub(rescued.len() as u64));
        Ok(rescued)
    }

    /// Moves the live items that have enough hits from the device to the waiting blocks.
    fn rescue(&self, items: &[Item], mut room: usize) -> Vec<Arc<Queued>> {
        let with_hits = |item| Some((item, self.hits_of(item)?));
        let chosen = self.policy.worth_rescuing(items.iter().filter_map(with_hits), self.io.now());

        let fetch = |&(item, hits): &(&Item, u8)| self.fetch(item.hash, item.location, hits);
        let fetches: Vec<_> = chosen.iter().map(fetch).collect();
        let ranges: Vec<_> = fetches.iter().map(|fetch| self.range(fetch)).collect();
        let mut rescued = Vec::new();
        self.io.read_many(&ranges, |position, bytes| {
            let Some(entry) = self.verify(&fetches[position], bytes) else { return };
            let (item, hits) = chosen[position];
            let bytes = Bytes::copy_from_slice(entry.stored);
            let payload = Payload { encoding: entry.encoding, bytes, encoder: None };
            let block = Arc::new(Queued::new(
                entry.key.hashed(self.seed),
                payload,
                Some(policy::hits_after_rescue(hits)),
            ));
            let Some(left) = room.checked_sub(self.footprint(entry.stored.len())) else { return };

            let mut slots = self.index.lock(item.hash);
            if block.key.hash == item.hash && slots.remove(item.location).is_some() {
                slots.add_waiting(Arc::clone(&block));
                rescued.push(block);
                room = left;
            }
        });
        rescued
    }

    fn hits_of(&self, item: &Item) -> Option<u8> {
        self.index.lock(item.hash).hits_at(item.location)
    }
}
