//! Admission that tunes itself between frequency and recency.
//!
//! The rule counts the recent misses of blocks that are not on NVM, and admits one whose count
//! reaches a *bar*. At the frequency end of the [dial](super::dial), the bar is the count that the
//! blocks next to be evicted would have, and two at least. At the recency end it is one, so every block
//! gets in, and segments are judged by their latest hits alone. A write budget moves the bar too.
//!
//! docs/policy-figures.md says on which traces the constants were chosen, and on which they were checked.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use super::candidate::{Candidate, Pressure};
use super::dial::Dial;
use super::eviction::Aging;
use super::history::History;
use super::shadow::Shadow;
use crate::cache::key::KeyHash;

/// Keys remembered for each block that NVM holds. It is what fits in 12 bytes beside the index.
const KEYS_PER_BLOCK: f64 = 1.4;
const MAX_COUNT: u16 = 7;
const TURNS_PER_HALVING: u32 = 5;
/// A steady block's count peaks at its misses in twice the turns of a halving. The bar is just under.
const COUNTED_TURNS: f32 = 1.9 * TURNS_PER_HALVING as f32;
/// A scan has no second miss.
const LOWEST_FREQUENCY_BAR: f32 = 2.0;

// Each pair is for the two ends of the dial: frequency, and then recency.
/// The hits above the bar that earn a rescue.
const RESCUE_MARGIN: [f32; 2] = [0.75, 2.6];
/// The turns in which a segment's hits lose half of their weight.
const HALF_LIFE_TURNS: [f32; 2] = [5.0, 0.2];

/// The share of the segments that are too new to be evicted.
const NEW_SHARE: f32 = 0.35;
/// A new segment starts as if each block had had this share of the bar in hits, over so many turns.
/// Otherwise a quiet spell would have it evicted, and with it the bar would fall.
const PRIOR_SHARE: f32 = 0.7;
const PRIOR_TURNS: f32 = 2.2;

/// With this share of the write burst saved up, the rule acts as it does without a budget.
const NEUTRAL_ALLOWANCE: f32 = 0.25;
/// With all of it saved up, the bar falls by this share, and a rescue takes this many hits less.
const SPARE_DISCOUNT: f32 = 0.25;
const SPARE_RESCUE_HITS: f32 = 1.2;

pub(crate) struct Auto {
    history: History,
    pub(super) shadow: Shadow,
    dial: Mutex<Dial>,
    /// The dial's position, for readers, as the bits of an `f32`.
    recency: AtomicU32,
    /// What blocks take of a full log.
    log_bytes: u64,
}

impl Auto {
    pub(super) fn new(log_bytes: u64) -> Self {
        Self {
            history: History::new((log_bytes as f64 * KEYS_PER_BLOCK) as u64, MAX_COUNT),
            shadow: Shadow::new(log_bytes),
            dial: Mutex::default(),
            recency: AtomicU32::new(0),
            log_bytes,
        }
    }

    /// Call it for every offer, also for one that needs no admission.
    #[inline]
    pub(super) fn note_offer(&self, candidate: &Candidate) {
        self.history.note_size(candidate.hash, candidate.footprint);
        self.shadow.note_offer(candidate.hash);
    }

    #[inline]
    pub(super) fn admits(&self, candidate: &Candidate, pressure: Pressure) -> bool {
        let bar = self.bar(self.weight(candidate), candidate.allowance, pressure);
        if bar <= 1.0 {
            return true;
        }
        let mut history = self.history.of(candidate.hash);
        history.halve_counts_at(pressure.turns / TURNS_PER_HALVING);
        let admitted = f32::from(history.add(1).unwrap_or(0) + 1) >= bar;
        if admitted {
            history.forget();
        }
        admitted
    }

    /// Whether the block needs more than one miss.
    pub(super) fn has_bar(&self, candidate: &Candidate, pressure: Pressure) -> bool {
        self.bar(self.weight(candidate), candidate.allowance, pressure) > 1.0
    }

    /// The hits that have a victim's block written again.
    pub(super) fn rescue_hits(&self, allowance: Option<f32>, pressure: Pressure) -> u8 {
        let hits = self.bar(1.0, allowance, pressure) + self.between(RESCUE_MARGIN);
        (hits - SPARE_RESCUE_HITS * surplus(allowance)).ceil().max(1.0) as u8
    }

    /// An evicted block's hits count towards its return.
    pub(super) fn note_evicted(&self, hash: KeyHash, hits: u8) {
        if hits > 0 {
            self.history.of(hash).add(hits.into());
        }
    }

    /// Moves the dial, once in each tick.
    pub(super) fn retune(&self, pressure: Pressure) -> Aging {
        let tally = self.shadow.take_tally(self.log_bytes as f32 / self.history.mean_footprint());
        let recency = self.dial.lock().advance(tally, pressure.victim_hit_rate);
        self.recency.store(recency.to_bits(), Relaxed);
        self.aging(self.bar(1.0, None, pressure))
    }

    /// How segments age before anything is known. The blocks that a restart finds count as if they had
    /// just passed the lowest bar.
    pub(super) fn first_aging(&self) -> Aging {
        self.aging(LOWEST_FREQUENCY_BAR)
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.history.memory_bytes() + self.shadow.memory_bytes()
    }

    #[inline]
    fn weight(&self, candidate: &Candidate) -> f32 {
        candidate.footprint as f32 / self.history.mean_footprint().max(1.0)
    }

    /// The misses that admit a block of `weight` times the mean size. It pushes out that many others,
    /// and takes that much more of the budget.
    #[inline]
    fn bar(&self, weight: f32, allowance: Option<f32>, pressure: Pressure) -> f32 {
        let most = f32::from(MAX_COUNT);
        // While there is unused room, a block displaces nothing.
        let bar = pressure.victim_hit_rate.map_or(1.0, |rate| {
            let count = COUNTED_TURNS * rate * weight * (1.0 - SPARE_DISCOUNT * surplus(allowance));
            self.between([count.clamp(LOWEST_FREQUENCY_BAR, most), 1.0])
        });
        bar + most * weight * shortage(allowance)
    }

    fn aging(&self, bar: f32) -> Aging {
        Aging {
            half_life_turns: self.between(HALF_LIFE_TURNS.map(f32::ln)).exp(),
            new_share: NEW_SHARE,
            prior_hits: PRIOR_SHARE * bar,
            prior_turns: PRIOR_TURNS,
        }
    }

    /// The value at the dial's position.
    #[inline]
    fn between(&self, [frequency_end, recency_end]: [f32; 2]) -> f32 {
        let recency = f32::from_bits(self.recency.load(Relaxed));
        frequency_end * (1.0 - recency) + recency_end * recency
    }
}

/// It rises to 1 as the whole write burst is saved up.
#[inline]
fn surplus(allowance: Option<f32>) -> f32 {
    allowance.map_or(0.0, |saved| (saved - NEUTRAL_ALLOWANCE).max(0.0) / (1.0 - NEUTRAL_ALLOWANCE))
}

/// It rises to 1 as the last of the write burst is spent.
#[inline]
fn shortage(allowance: Option<f32>) -> f32 {
    allowance.map_or(0.0, |saved| (1.0 - saved / NEUTRAL_ALLOWANCE).max(0.0))
}
