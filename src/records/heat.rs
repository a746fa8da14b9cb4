//! TaC's lazy LRU: an aged count of each record's uses, and thresholds from a sample of them.
//!
//! Time is counted in uses, so the counts mean the same under a light load and a heavy one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use crossbeam_utils::CachePadded;

/// Counts are halved each time the average record has had this many uses.
const USES_PER_EPOCH: u64 = 4;
/// One use in this many is reported to the clock.
pub(super) const TICK: u8 = 128;
/// The share of a tier that its threshold fills. The rest is for records that are passing through.
const SHARE: f64 = 0.8;

#[derive(Clone, Copy, Default)]
pub(super) struct Heat {
    count: u8,
    epoch: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Temperature {
    Cold,
    /// It deserves NVM.
    Warm,
    /// It deserves DRAM.
    Hot,
}

/// The bytes of a sample of records, by their counts.
pub(super) struct Histogram([u64; 256]);

impl Histogram {
    pub(super) fn new() -> Self {
        Self([0; 256])
    }

    pub(super) fn add(&mut self, count: u8, bytes: u64) {
        self.0[usize::from(count)] += bytes;
    }

    /// The lowest count such that the records that reach it fit in `room`. Unused ones never do.
    fn threshold(&self, room: u64) -> u8 {
        let mut bytes = 0;
        let overflows = |&count: &u8| {
            bytes += self.0[usize::from(count)];
            bytes as f64 > room as f64 * SHARE
        };
        (1..=u8::MAX).rev().find(overflows).map_or(1, |count| count.saturating_add(1))
    }
}

pub(super) struct HeatTracker {
    epoch: AtomicU8,
    hot: AtomicU8,
    warm: AtomicU8,
    /// Uses since the last calibration, and in this epoch before that.
    fresh_uses: CachePadded<AtomicU64>,
    epoch_uses: AtomicU64,
}

impl HeatTracker {
    pub(super) fn new() -> Self {
        let (fresh_uses, epoch_uses) = Default::default();
        Self { epoch: 0.into(), hot: 1.into(), warm: 1.into(), fresh_uses, epoch_uses }
    }

    #[inline]
    pub(super) fn count(&self, heat: Heat) -> u8 {
        let age = self.epoch.load(Relaxed).wrapping_sub(heat.epoch);
        heat.count.checked_shr(age.into()).unwrap_or(0)
    }

    #[inline]
    pub(super) fn touch(&self, heat: &mut Heat) {
        let epoch = self.epoch.load(Relaxed);
        *heat = Heat { count: self.count(*heat).saturating_add(1), epoch };
    }

    #[inline]
    pub(super) fn temperature(&self, heat: Heat) -> Temperature {
        match self.count(heat) {
            count if count >= self.hot.load(Relaxed) => Temperature::Hot,
            count if count >= self.warm.load(Relaxed) => Temperature::Warm,
            _ => Temperature::Cold,
        }
    }

    /// Counts [`TICK`] uses, and returns whether it is time to calibrate.
    pub(super) fn tick(&self, records: u64) -> bool {
        self.fresh_uses.fetch_add(TICK.into(), Relaxed) > (records / 8).clamp(1 << 12, 1 << 16)
    }

    /// Ages all counts if an epoch has passed. A calibration should follow.
    pub(super) fn advance(&self, records: u64) {
        let uses = self.epoch_uses.load(Relaxed) + self.fresh_uses.swap(0, Relaxed);
        let over = uses >= records * USES_PER_EPOCH;
        self.epoch_uses.store(if over { 0 } else { uses }, Relaxed);
        self.epoch.fetch_add(over.into(), Relaxed);
    }

    /// For when too many records have become hot since the last calibration. Returns false if the
    /// threshold can go no higher.
    pub(super) fn raise_hot_threshold(&self) -> bool {
        let raised = |hot: u8| (hot < u8::MAX).then(|| hot.saturating_add(hot / 4 + 1));
        self.hot.fetch_update(Relaxed, Relaxed, raised).is_ok()
    }

    pub(super) fn calibrate(&self, histogram: &Histogram, dram_bytes: u64, nvm_bytes: u64) {
        self.hot.store(histogram.threshold(dram_bytes), Relaxed);
        self.warm.store(histogram.threshold(dram_bytes.saturating_add(nvm_bytes)), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::Temperature::*;
    use super::*;

    #[test]
    fn thresholds_fill_each_tier_with_the_most_used_and_unused_records_cool() {
        let (heat_tracker, mut histogram) = (HeatTracker::new(), Histogram::new());
        let heats = [0, 1, 2, 4, 8].map(|uses| {
            let mut heat = Heat::default();
            (0..uses).for_each(|_| heat_tracker.touch(&mut heat));
            histogram.add(uses, 100);
            heat
        });
        let temperatures = || heats.map(|heat| heat_tracker.temperature(heat));
        heat_tracker.calibrate(&histogram, 150, 250);
        assert_eq!(temperatures(), [Cold, Cold, Warm, Warm, Hot]);

        heat_tracker.tick(1);
        heat_tracker.advance(1);
        assert_eq!(temperatures(), [Cold, Cold, Cold, Warm, Warm]);
    }
}
