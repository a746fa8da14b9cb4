//! Which segment to reuse next. It knows nothing of devices, and is handed the time.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::choice::choice;

choice! {
    /// The order in which the NVM tier gives up its segments.
    ///
    /// Under any order, a segment whose blocks have mostly been removed goes first.
    #[derive(Default)]
    pub enum Eviction ("eviction") {
        /// The segment that has gone longest without a hit, as in MyNVM.
        #[default]
        Lru = "lru",
        /// The segment that was written first.
        Fifo = "fifo",
    }
}

/// How much use each segment is. Readers update it without a lock.
pub(super) struct Usage {
    order: Eviction,
    segments: Box<[SegmentUsage]>,
}

#[derive(Default)]
struct SegmentUsage {
    sequence: AtomicU64,
    last_used_nanos: AtomicU64,
    entries: AtomicU32,
    live: AtomicU32,
}

impl Usage {
    pub(super) fn new(order: Eviction, segments: usize) -> Self {
        Self { order, segments: (0..segments).map(|_| SegmentUsage::default()).collect() }
    }

    /// Starts a segment's next life, and returns the number of blocks that ends.
    pub(super) fn reset(&self, segment: usize, sequence: u64) -> u32 {
        let usage = &self.segments[segment];
        usage.sequence.store(sequence, Relaxed);
        usage.entries.store(0, Relaxed);
        usage.live.swap(0, Relaxed)
    }

    pub(super) fn note_written(&self, segment: usize, entries: usize, live: usize) {
        self.segments[segment].entries.fetch_add(entries as u32, Relaxed);
        self.segments[segment].live.fetch_add(live as u32, Relaxed);
    }

    #[inline]
    pub(super) fn note_used(&self, segment: usize, now: Duration) {
        self.segments[segment].last_used_nanos.store(now.as_nanos() as u64, Relaxed);
    }

    /// Call it under the lock of the block's index slot, so that it precedes the segment's reset.
    pub(super) fn note_dead(&self, segment: usize) {
        self.segments[segment].live.fetch_sub(1, Relaxed);
    }

    pub(super) fn live_entries(&self) -> u64 {
        self.segments.iter().map(|usage| u64::from(usage.live.load(Relaxed))).sum()
    }

    /// The emptiest segment that is over half dead, or else the first in the chosen order.
    pub(super) fn victim(&self) -> usize {
        let rank = |&segment: &usize| {
            let usage = &self.segments[segment];
            let live = u64::from(usage.live.load(Relaxed));
            let live_percent = live * 100 / u64::from(usage.entries.load(Relaxed).max(1));
            let recency = match self.order {
                Eviction::Lru => usage.last_used_nanos.load(Relaxed),
                Eviction::Fifo => 0,
            };
            (live_percent.min(50), recency, usage.sequence.load(Relaxed))
        };
        (0..self.segments.len()).min_by_key(rank).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn victims_are_the_empty_then_the_mostly_dead_then_by_order() {
        for (order, coldest) in [(Eviction::Fifo, 0), (Eviction::Lru, 1)] {
            let usage = Usage::new(order, 3);
            for segment in 0..3 {
                assert_eq!(usage.victim(), segment);
                usage.reset(segment, segment as u64 + 1);
                usage.note_written(segment, 10, 10);
                usage.note_used(segment, Duration::from_secs(segment as u64));
            }
            usage.note_used(0, Duration::from_secs(5));
            (0..5).for_each(|_| usage.note_dead(2));
            assert_eq!(usage.victim(), coldest);
            usage.note_dead(2);
            assert_eq!(usage.victim(), 2);
        }
    }
}
