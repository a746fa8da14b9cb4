//! How far `auto` leans from frequency towards recency.
//!
//! Two readings of the [shadow](super::shadow) move the dial, and their pulls add up. The *gain* says
//! what refusing new blocks is about to cost, before the misses come. The *lag* says what it has cost
//! so far, whatever the reason, and so corrects the gain.

use super::eviction::TICKS_PER_TURN;
use super::shadow::Tally;

/// The gain is the hits that a block wins by getting in on its first miss, less those that the victims
/// would have had in its place. This much of it moves the dial from end to end.
const FULL_GAIN: f32 = 0.2;
/// The gain forgets half of its past in this many turns.
const HALF_LIFE_TURNS: f32 = 5.0;
/// It is measured as if so many more blocks had won nothing, so that the first few decide nothing.
const PRIOR_BLOCKS: f32 = 16.0;

/// The lag is the misses beyond the shadow's, for each block that the tier holds. This much of it
/// moves the dial from end to end.
const FULL_LAG: f32 = 0.45;
/// A longer lag would outlast its cause.
const MAX_LAG: f32 = 0.5;
/// A lead is kept against short spells in which the shadow does better. A longer one would hide a
/// change of workload.
const MAX_LEAD: f32 = 1.0;
/// Up to this many misses for each of the shadow's count as a draw. Without that slack, a tier that
/// admits everything could never make up a lag.
const DRAW: f32 = 1.01;

/// The readings so far.
#[derive(Default)]
pub(super) struct Dial {
    offered: f32,
    reread: f32,
    /// The turns that offered blocks have spent in the shadow without a hit, added up.
    unread_turns: f32,
    /// A lead is below zero.
    lag: f32,
}

impl Dial {
    /// Takes in one tick's tally, and returns the position: from 0 for frequency to 1 for recency.
    pub(super) fn advance(&mut self, tally: Tally, victim_hit_rate: Option<f32>) -> f32 {
        let decay = (-1.0 / (HALF_LIFE_TURNS * TICKS_PER_TURN as f32)).exp2();
        self.offered = self.offered * decay + tally.offered as f32;
        self.reread = self.reread * decay + tally.reread as f32;
        self.unread_turns = self.unread_turns * decay + tally.unread as f32 / TICKS_PER_TURN as f32;
        let Some(victim_hit_rate) = victim_hit_rate else { return 0.0 };

        let lost = tally.real_misses as f32 - tally.model_misses as f32 * DRAW;
        self.lag = (self.lag + lost / tally.capacity as f32).clamp(-MAX_LEAD, MAX_LAG);
        let displaced = victim_hit_rate * self.unread_turns;
        let gain = (self.reread - displaced) / (self.offered + PRIOR_BLOCKS);
        (gain.max(0.0) / FULL_GAIN + self.lag.max(0.0) / FULL_LAG).min(1.0)
    }
}
