//! How much use each segment is, and which to reuse next. It knows nothing of devices.
//!
//! Hit rates are measured against a clock of lookups, not of seconds, so that they mean the same
//! under any load. A *turn* is as many lookups as the tier holds blocks.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::candidate::Pressure;
use crate::cache::striped::SloppyCounter;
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

pub(super) const TICKS_PER_TURN: u32 = 16;
const MIN_TICK_LOOKUPS: u64 = 16;
/// The victims' hit rate is smoothed over this many ticks.
const SMOOTHING_TICKS: f32 = 12.0;

/// A victim is the best of this many segments. On a large device they take turns.
const WINDOW: usize = 256;

/// How a segment's hits are weighed over its life.
#[derive(Clone, Copy)]
pub(super) struct Aging {
    pub(super) half_life_turns: f32,
    /// This share of the segments, the newest, have not had the time to show their worth.
    pub(super) new_share: f32,
    /// A segment starts as if each of its blocks had had so many hits, over so many turns.
    pub(super) prior_hits: f32,
    pub(super) prior_turns: f32,
}

impl Aging {
    /// For the rules that do not set their own.
    pub(super) const FIXED: Self =
        Self { half_life_turns: 1.6, new_share: 0.48, prior_hits: 0.0, prior_turns: 0.0 };

    /// What a tick leaves of the past.
    fn decay(self) -> f32 {
        (-1.0 / (self.half_life_turns * TICKS_PER_TURN as f32)).exp2()
    }
}

/// Readers update it without a lock.
pub(crate) struct Usage {
    order: Eviction,
    segments: Box<[SegmentUsage]>,
    is_full: AtomicBool,
    lookups: SloppyCounter,
    next_tick: AtomicU64,
    ticks: AtomicU32,
    /// The ranking's, for readers, as the bits of an `f32`.
    victim_hit_rate: AtomicU32,
    ranking: Mutex<Ranking>,
}

#[derive(Default)]
struct SegmentUsage {
    last_used_nanos: AtomicU64,
    /// Those that its [`Record`] has yet to count.
    hits: AtomicU32,
    live: AtomicU32,
}

struct Ranking {
    records: Box<[Record]>,
    aging: Aging,
    /// `None` until a tick has found the tier full.
    victim_hit_rate: Option<f32>,
    /// The first segment of the window.
    cursor: usize,
    newest: i64,
    oldest: i64,
    entries: u64,
    segments_in_use: u32,
    /// No segment from this one on has been used, so reading its record would cost a page fault.
    first_untouched: usize,
}

#[derive(Clone, Copy, Default)]
struct Record {
    /// Larger in a segment that was opened later.
    ordinal: i64,
    /// The entries that it was given, or would have been had it been filled.
    entries: u32,
    /// Its hits, and the turns that it had to get them in. Both decay, up to `tick`.
    hits: f32,
    turns: f32,
    tick: u32,
}

impl Record {
    /// The hits in a turn, as of `tick`.
    fn hit_rate(&mut self, usage: &SegmentUsage, tick: u32, per_tick: f32) -> f32 {
        let ticks = tick.wrapping_sub(std::mem::replace(&mut self.tick, tick));
        if ticks > 0 {
            let decay = if ticks == 1 { per_tick } else { per_tick.powf(ticks as f32) };
            // The sum of what is left of each tick.
            let weight = (1.0 - decay) / (1.0 - per_tick);
            self.hits =
                self.hits * decay + usage.hits.swap(0, Relaxed) as f32 * weight / ticks as f32;
            self.turns = self.turns * decay + weight / TICKS_PER_TURN as f32;
        }
        self.hits / self.turns.max(f32::EPSILON)
    }
}

impl Ranking {
    /// Evenly spread, so that it has old segments as well as new ones.
    fn window(&self) -> impl Iterator<Item = usize> + use<> {
        let count = self.records.len();
        (self.cursor..self.first_untouched).step_by(count.div_ceil(WINDOW))
    }

    fn is_new(&self, segment: usize) -> bool {
        let age = (self.newest - self.records[segment].ordinal) as f32;
        age < self.records.len() as f32 * self.aging.new_share
    }

    fn set_entries(&mut self, segment: usize, entries: u32) {
        self.first_untouched = self.first_untouched.max(segment + 1);
        let before = std::mem::replace(&mut self.records[segment].entries, entries);
        self.entries = self.entries + u64::from(entries) - u64::from(before);
        self.segments_in_use =
            self.segments_in_use + u32::from(entries > 0) - u32::from(before > 0);
    }
}

impl Usage {
    pub(super) fn new(order: Eviction, aging: Aging, segments: usize) -> Self {
        let records = vec![Record::default(); segments].into();
        Self {
            order,
            segments: (0..segments).map(|_| SegmentUsage::default()).collect(),
            is_full: AtomicBool::new(false),
            lookups: SloppyCounter::new((segments as u64).clamp(MIN_TICK_LOOKUPS, 1024)),
            next_tick: AtomicU64::new(MIN_TICK_LOOKUPS),
            ticks: AtomicU32::new(0),
            victim_hit_rate: AtomicU32::new(0),
            ranking: Mutex::new(Ranking {
                records,
                aging,
                victim_hit_rate: None,
                cursor: 0,
                newest: 0,
                oldest: 1,
                entries: 0,
                segments_in_use: 0,
                first_untouched: 0,
            }),
        }
    }

    /// Whether a new block now pushes out another.
    pub(crate) fn set_full(&self, is_full: bool) {
        self.is_full.store(is_full, Relaxed);
    }

    /// Starts a segment's next life, as the newest.
    pub(crate) fn note_opened(&self, segment: usize) {
        let mut ranking = self.ranking.lock();
        ranking.newest += 1;
        ranking.set_entries(segment, 0);
        let tick = self.ticks.load(Relaxed);
        let (ordinal, turns) = (ranking.newest, ranking.aging.prior_turns);
        ranking.records[segment] = Record { ordinal, turns, tick, ..Record::default() };
        self.segments[segment].hits.store(0, Relaxed);
        self.segments[segment].live.store(0, Relaxed);
    }

    /// Adds a segment from before the opening, as the oldest. Full, it would have had `entries`.
    pub(crate) fn note_recovered(&self, segment: usize, entries: u32) {
        let mut ranking = self.ranking.lock();
        ranking.oldest -= 1;
        let (Ranking { oldest, aging, .. }, tick) = (&*ranking, self.ticks.load(Relaxed));
        let (hits, turns) = (entries as f32 * aging.prior_hits, aging.prior_turns);
        ranking.records[segment] =
            Record { ordinal: *oldest, hits, turns, tick, ..ranking.records[segment] };
        ranking.set_entries(segment, entries);
    }

    /// A recovered segment with this many entries is being filled further.
    pub(crate) fn note_resumed(&self, segment: usize, entries: usize) {
        self.ranking.lock().set_entries(segment, entries as u32);
    }

    pub(crate) fn note_written(&self, segment: usize, entries: usize, now: Duration) {
        let mut ranking = self.ranking.lock();
        ranking.records[segment].hits += entries as f32 * ranking.aging.prior_hits;
        let entries = ranking.records[segment].entries + entries as u32;
        ranking.set_entries(segment, entries);
        self.segments[segment].last_used_nanos.store(now.as_nanos() as u64, Relaxed);
    }

    /// Call it before the blocks can be found, so that their deaths come after it.
    #[inline]
    pub(crate) fn note_live(&self, segment: usize, blocks: u32) {
        self.segments[segment].live.fetch_add(blocks, Relaxed);
    }

    #[inline]
    pub(crate) fn note_hits(&self, segment: usize, hits: u32, now: Duration) {
        let usage = &self.segments[segment];
        if self.order == Eviction::Lru {
            usage.last_used_nanos.store(now.as_nanos() as u64, Relaxed);
        }
        // A race loses a count, which is cheaper than preventing it.
        usage.hits.store(usage.hits.load(Relaxed).saturating_add(hits), Relaxed);
    }

    /// Call it under the lock of the block's index slot, so that it precedes the segment's next life.
    pub(crate) fn note_dead(&self, segment: usize) {
        self.segments[segment].live.fetch_sub(1, Relaxed);
    }

    /// If this lookup ends a tick, `retune` may change how segments age.
    #[inline]
    pub(super) fn note_lookup(&self, retune: impl FnOnce(Pressure) -> Option<Aging>) {
        if let Some(lookups) = self.lookups.increment()
            && lookups >= self.next_tick.load(Relaxed)
        {
            self.tick(lookups, retune);
        }
    }

    #[cold]
    fn tick(&self, lookups: u64, retune: impl FnOnce(Pressure) -> Option<Aging>) {
        let Some(mut ranking) = self.ranking.try_lock() else { return };
        let due = self.next_tick.load(Relaxed);
        if lookups < due {
            return;
        }
        let per_segment = (ranking.entries as f32 / ranking.segments_in_use.max(1) as f32).max(1.0);
        let length = (per_segment * self.segments.len() as f32) as u64 / u64::from(TICKS_PER_TURN);
        self.next_tick.store(due + length.max(MIN_TICK_LOOKUPS), Relaxed);
        let tick = self.ticks.fetch_add(1, Relaxed).wrapping_add(1);

        let (mut coldest, decay) = (None, ranking.aging.decay());
        for segment in ranking.window() {
            let rate = ranking.records[segment].hit_rate(&self.segments[segment], tick, decay);
            if !ranking.is_new(segment) {
                coldest = Some(coldest.map_or(rate, |coldest| rate.min(coldest)));
            }
        }
        if let Some(coldest) = coldest.filter(|_| self.is_full.load(Relaxed)) {
            let latest = coldest / per_segment;
            let rate = ranking.victim_hit_rate.get_or_insert(latest);
            *rate += (latest - *rate) / SMOOTHING_TICKS;
            self.victim_hit_rate.store(rate.to_bits(), Relaxed);
        }
        ranking.aging = retune(self.pressure()).unwrap_or(ranking.aging);
    }

    #[inline]
    pub(super) fn pressure(&self) -> Pressure {
        let rate = || f32::from_bits(self.victim_hit_rate.load(Relaxed));
        let turns = self.ticks.load(Relaxed) / TICKS_PER_TURN;
        Pressure { turns, victim_hit_rate: self.is_full.load(Relaxed).then(rate) }
    }

    /// Of the segments that `may_go`, the emptiest that is over half dead, or else the first in the
    /// chosen order.
    pub(crate) fn victim(&self, may_go: impl Fn(usize) -> bool) -> Option<usize> {
        let mut ranking = self.ranking.lock();
        let tick = self.ticks.load(Relaxed);
        let (count, decay) = (self.segments.len(), ranking.aging.decay());
        (0..count.div_ceil(WINDOW)).find_map(|_| {
            let window = ranking.window();
            ranking.cursor = (ranking.cursor + 1) % count.div_ceil(WINDOW);
            window.filter(|&segment| may_go(segment)).min_by_key(|&segment| {
                let (usage, is_new) = (&self.segments[segment], ranking.is_new(segment));
                let record = &mut ranking.records[segment];
                let live = u64::from(usage.live.load(Relaxed));
                let worth = match self.order {
                    Eviction::Lru => usage.last_used_nanos.load(Relaxed),
                    Eviction::Fifo => 0,
                    Eviction::Lfru if is_new => u64::MAX,
                    // The bits of positive floats sort as the floats do.
                    Eviction::Lfru => record.hit_rate(usage, tick, decay).to_bits().into(),
                };
                ((live * 100 / u64::from(record.entries.max(1))).min(50), worth, record.ordinal)
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(usage: &Usage, segment: usize, time: u64) {
        usage.note_opened(segment);
        usage.note_written(segment, 10, Duration::from_secs(time));
        usage.note_live(segment, 10);
    }

    #[test]
    fn victims_are_the_mostly_dead_and_then_by_order() {
        for (order, coldest) in [(Eviction::Fifo, 0), (Eviction::Lru, 1), (Eviction::Lfru, 2)] {
            let usage = Usage::new(order, Aging::FIXED, 6);
            (0..6).for_each(|segment| fill(&usage, segment, segment as u64 * 9));
            for (segment, time) in [(1, 11), (1, 12), (2, 50), (0, 60), (0, 70)] {
                usage.note_hits(segment, 1, Duration::from_secs(time));
            }
            (0..100).for_each(|_| usage.note_lookup(|_| None));
            (0..5).for_each(|_| usage.note_dead(4));
            assert_eq!(usage.victim(|_| true), Some(coldest));
            usage.note_dead(4);
            assert_eq!(usage.victim(|_| true), Some(4));
            assert_eq!(usage.victim(|_| false), None);
        }
    }

    #[test]
    fn on_a_large_device_the_victim_is_among_the_oldest() {
        for count in [300, 1024, 5000] {
            let usage = Usage::new(Eviction::Fifo, Aging::FIXED, count);
            (0..count).for_each(|segment| fill(&usage, segment, 0));
            let mut opened = Vec::from_iter(0..count);
            for step in count..4 * count {
                let victim = usage.victim(|_| true).unwrap();
                let age = step - std::mem::replace(&mut opened[victim], step);
                assert!(age > count / 2, "{age} of {count}");
                fill(&usage, victim, 0);
            }
        }
    }
}
