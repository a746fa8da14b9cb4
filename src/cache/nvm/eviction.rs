//! How much use each segment is, and which to reuse next. It knows nothing of devices.
//!
//! Hit rates are measured against a clock of lookups, not of seconds, so that they mean the same
//! under any load. A *turn* is as many lookups as the tier holds blocks.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::cache::admission::Climate;
use crate::choice::choice;

choice! {
    /// The order in which the NVM tier gives up its segments.
    ///
    /// Under any order, a segment whose blocks have mostly been removed goes first.
    pub enum Eviction ("eviction") {
        /// The segment that has gone longest without a hit, as in MyNVM.
        Lru = "lru",
        /// The segment that was written first.
        Fifo = "fifo",
        /// After NVCache: of the segments that are not new, the one with the fewest recent hits.
        Lfru = "lfru",
    }
}

const TICKS_PER_TURN: u32 = 16;
const MIN_TICK_LOOKUPS: u64 = 16;
/// What a tick leaves of the past: half in 1.6 turns.
const DECAY: f32 = 0.973;
/// The victims' hit rate is smoothed over nearly two turns.
const SMOOTHING: f32 = 1.0 / 28.0;
/// This share of the segments, the newest, have not had the time to show their worth.
const NEW_PERCENT: u64 = 48;

/// Readers update it without a lock.
pub(super) struct Usage {
    order: Eviction,
    segments: Box<[SegmentUsage]>,
    begun: AtomicUsize,
    newest_sequence: AtomicU64,
    lookups: CachePadded<AtomicU64>,
    next_tick: AtomicU64,
    ticks: AtomicU32,
    /// The bits of an `f32`.
    victim_hit_rate: AtomicU32,
    heat: Mutex<Box<[Heat]>>,
}

#[derive(Default)]
struct SegmentUsage {
    sequence: AtomicU64,
    last_used_nanos: AtomicU64,
    hits_this_tick: AtomicU32,
    entries: AtomicU32,
    live: AtomicU32,
}

/// A segment's hits, and the turns that it had to get them in. Both decay.
#[derive(Clone, Copy, Default)]
struct Heat {
    hits: f32,
    turns: f32,
}

impl Heat {
    fn rate(self) -> f32 {
        self.hits / self.turns.max(f32::EPSILON)
    }
}

impl Usage {
    pub(super) fn new(order: Eviction, segments: usize) -> Self {
        Self {
            order,
            segments: (0..segments).map(|_| SegmentUsage::default()).collect(),
            begun: AtomicUsize::new(0),
            newest_sequence: AtomicU64::new(0),
            lookups: CachePadded::default(),
            next_tick: AtomicU64::new(MIN_TICK_LOOKUPS),
            ticks: AtomicU32::new(0),
            victim_hit_rate: AtomicU32::new(0),
            heat: Mutex::new(vec![Heat::default(); segments].into()),
        }
    }

    /// Starts a segment's next life, and returns the number of blocks that ends.
    pub(super) fn reset(&self, segment: usize, sequence: u64) -> u32 {
        self.begun.fetch_max(segment + 1, Relaxed);
        self.newest_sequence.fetch_max(sequence, Relaxed);
        self.heat.lock()[segment] = Heat::default();
        let usage = &self.segments[segment];
        usage.sequence.store(sequence, Relaxed);
        usage.hits_this_tick.store(0, Relaxed);
        usage.entries.store(0, Relaxed);
        usage.live.swap(0, Relaxed)
    }

    pub(super) fn note_written(&self, segment: usize, entries: usize, live: usize, now: Duration) {
        let usage = &self.segments[segment];
        usage.entries.fetch_add(entries as u32, Relaxed);
        usage.live.fetch_add(live as u32, Relaxed);
        usage.last_used_nanos.store(now.as_nanos() as u64, Relaxed);
    }

    #[inline]
    pub(super) fn note_hits(&self, segment: usize, hits: u32, now: Duration) {
        let usage = &self.segments[segment];
        usage.last_used_nanos.store(now.as_nanos() as u64, Relaxed);
        // A race loses a count, which is cheaper than preventing it.
        usage
            .hits_this_tick
            .store(usage.hits_this_tick.load(Relaxed).saturating_add(hits), Relaxed);
    }

    /// Call it under the lock of the block's index slot, so that it precedes the segment's reset.
    pub(super) fn note_dead(&self, segment: usize) {
        self.segments[segment].live.fetch_sub(1, Relaxed);
    }

    #[inline]
    pub(super) fn note_lookup(&self) {
        let lookups = self.lookups.fetch_add(1, Relaxed);
        if lookups >= self.next_tick.load(Relaxed) {
            self.tick(lookups);
        }
    }

    #[cold]
    fn tick(&self, lookups: u64) {
        let Some(mut heat) = self.heat.try_lock() else { return };
        if lookups < self.next_tick.load(Relaxed) {
            return;
        }
        let begun = &self.segments[..self.begun.load(Relaxed)];
        let mut entries = 0;
        for (heat, usage) in heat.iter_mut().zip(begun) {
            entries += u64::from(usage.entries.load(Relaxed));
            heat.hits = heat.hits * DECAY + usage.hits_this_tick.swap(0, Relaxed) as f32;
            heat.turns = heat.turns * DECAY + 1.0 / TICKS_PER_TURN as f32;
        }
        let per_segment = (entries as f32 / begun.len().max(1) as f32).max(1.0);
        let tick = (per_segment * self.segments.len() as f32) as u64 / u64::from(TICKS_PER_TURN);
        self.next_tick.store(lookups + tick.max(MIN_TICK_LOOKUPS), Relaxed);
        self.ticks.fetch_add(1, Relaxed);

        if self.is_full() {
            let settled = heat.iter().zip(begun).filter(|(_, usage)| !self.is_new(usage));
            let coldest = settled.map(|(heat, _)| heat.rate()).reduce(f32::min).unwrap_or(0.0);
            let rate = f32::from_bits(self.victim_hit_rate.load(Relaxed));
            let rate = rate + (coldest / per_segment - rate) * SMOOTHING;
            self.victim_hit_rate.store(rate.to_bits(), Relaxed);
        }
    }

    #[inline]
    pub(super) fn climate(&self) -> Climate {
        let rate = || f32::from_bits(self.victim_hit_rate.load(Relaxed));
        let turns = self.ticks.load(Relaxed) / TICKS_PER_TURN;
        Climate { turns, victim_hit_rate: self.is_full().then(rate) }
    }

    pub(super) fn live_entries(&self) -> u64 {
        self.segments.iter().map(|usage| u64::from(usage.live.load(Relaxed))).sum()
    }

    /// The emptiest segment that is over half dead, or else the first in the chosen order.
    pub(super) fn victim(&self) -> usize {
        let heat = self.heat.lock();
        let rank = |&segment: &usize| {
            let usage = &self.segments[segment];
            let live = u64::from(usage.live.load(Relaxed));
            let live_percent = live * 100 / u64::from(usage.entries.load(Relaxed).max(1));
            let worth = match self.order {
                Eviction::Lru => usage.last_used_nanos.load(Relaxed),
                Eviction::Fifo => 0,
                Eviction::Lfru if self.is_new(usage) => u64::MAX,
                // The bits of positive floats sort as the floats do.
                Eviction::Lfru => heat[segment].rate().to_bits().into(),
            };
            (live_percent.min(50), worth, usage.sequence.load(Relaxed))
        };
        (0..self.segments.len()).min_by_key(rank).unwrap_or(0)
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.begun.load(Relaxed) == self.segments.len()
    }

    fn is_new(&self, usage: &SegmentUsage) -> bool {
        let age = self.newest_sequence.load(Relaxed).saturating_sub(usage.sequence.load(Relaxed));
        age.saturating_mul(100) < self.segments.len() as u64 * NEW_PERCENT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn victims_are_the_empty_then_the_mostly_dead_then_by_order() {
        let seconds = Duration::from_secs;
        for (order, coldest) in [(Eviction::Fifo, 0), (Eviction::Lru, 1), (Eviction::Lfru, 2)] {
            let usage = Usage::new(order, 6);
            for segment in 0..6 {
                assert_eq!(usage.victim(), segment);
                usage.reset(segment, segment as u64 + 1);
                usage.note_written(segment, 10, 10, seconds(segment as u64 * 9));
            }
            for (segment, time) in [(1, 11), (1, 12), (2, 50), (0, 60), (0, 70)] {
                usage.note_hits(segment, 1, seconds(time));
            }
            (0..100).for_each(|_| usage.note_lookup());
            (0..5).for_each(|_| usage.note_dead(4));
            assert_eq!(usage.victim(), coldest);
            usage.note_dead(4);
            assert_eq!(usage.victim(), 4);
        }
    }
}
