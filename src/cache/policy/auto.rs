//! Admission that sets its own bar.
//!
//! A write is worth making if the block will be hit more often than what it pushes out. The rule
//! counts the recent misses of blocks that are not on NVM, and admits one whose count reaches a bar
//! that follows the hit rate of the segment that is next to be evicted.
//!
//! - When the workload moves on, that segment goes cold and the bar falls to two, so the new
//!   blocks get in on their second miss. A scan has no second miss.
//! - In a loop that is larger than the cache, every segment has hits and the bar rises, so the
//!   cache keeps a part of the loop instead of losing each block just before its turn.
//! - As the write budget runs down, the bar rises until spending matches the rate. What is
//!   dropped is then the blocks with the lowest counts.
//!
//! The constants are the best of a search over public block traces and Zipf workloads, with NVM at
//! 10% and 30% of their footprints. The optimum is broad.

use super::candidate::{Candidate, Pressure};
use super::history::History;
use crate::cache::key::KeyHash;

/// Keys remembered for each block that NVM holds. It is what fits in 12 bytes beside the index.
const KEYS_PER_BLOCK: f64 = 1.5;
const MAX_COUNT: u16 = 7;
const TURNS_PER_HALVING: u32 = 10;

const LOWEST_BAR: f32 = 2.0;
const HIGHEST_BAR: f32 = MAX_COUNT as f32;
/// The bar is `BAR_BASE + BAR_SLOPE x` the victims' hits per turn.
const BAR_BASE: f32 = 0.7;
const BAR_SLOPE: f32 = 8.4;
/// The same for the hits that earn a rescue.
const RESCUE_BASE: f32 = 2.4;
const RESCUE_SLOPE: f32 = 4.3;
const STRICTEST_RESCUE_HITS: f32 = 6.0;
/// The budget begins to bite when less than this share of the burst is left.
const COMFORTABLE_ALLOWANCE: f32 = 0.5;

pub(crate) struct Auto(History);

impl Auto {
    pub(super) fn new(nvm_bytes: u64) -> Self {
        Self(History::new((nvm_bytes as f64 * KEYS_PER_BLOCK) as u64, MAX_COUNT))
    }

    pub(super) fn admits(&self, candidate: &Candidate, pressure: Pressure) -> bool {
        // A block of twice the usual size pushes out two others.
        let weight =
            candidate.footprint as f32 / self.0.note_size(candidate.hash, candidate.footprint);
        // While there is unused room, a block displaces nothing.
        let bar = pressure.victim_hit_rate.map_or(1.0, |rate| {
            (BAR_BASE + BAR_SLOPE * rate * weight).clamp(LOWEST_BAR, HIGHEST_BAR)
        });
        let bar = tighten(bar, HIGHEST_BAR + 1.0, candidate.allowance);
        if bar <= 1.0 {
            return true;
        }
        let mut history = self.0.of(candidate.hash);
        history.halve_counts_at(pressure.turns / TURNS_PER_HALVING);
        let misses = history.add(1).unwrap_or(0) + 1;
        // A bar between two counts lets in a share of the keys that have the lower one.
        let luck = f32::from((candidate.hash.0 >> 16) as u8) / 256.0;
        let admitted = f32::from(misses) + luck >= bar;
        if admitted {
            history.forget();
        }
        admitted
    }

    /// An evicted block's hits count towards its return.
    pub(super) fn note_evicted(&self, hash: KeyHash, hits: u8) {
        if hits > 0 {
            self.0.of(hash).add(hits.into());
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}

pub(super) fn rescue_hits(allowance: Option<f32>, pressure: Pressure) -> u8 {
    let hits = RESCUE_BASE + RESCUE_SLOPE * pressure.victim_hit_rate.unwrap_or(0.0);
    tighten(hits, STRICTEST_RESCUE_HITS + 1.0, allowance).round() as u8
}

/// Moves a bar from `easy` to `strict` as the allowance runs out.
fn tighten(easy: f32, strict: f32, allowance: Option<f32>) -> f32 {
    let want = allowance.map_or(0.0, |saved| (1.0 - saved / COMFORTABLE_ALLOWANCE).max(0.0));
    easy + (strict - easy) * want
}
