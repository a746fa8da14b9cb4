//! The settings of the NVM tier.

use std::time::{Duration, SystemTime};

use super::entry::ENTRY_HEADER;
use super::eviction::Eviction;
use super::geometry::{Geometry, MAX_ENTRY_BYTES};
use super::meter;
use super::queue::{MIN_WRITE_BYTES, QUEUED_OVERHEAD};
use crate::cache::admission::RuleOptions;
use crate::device::IoOptions;
use crate::wear::Budget;
use crate::{Error, Result};

const MIN_BUFFER_BYTES: u64 = 1 << 20;
const MAX_FULL_WRITE_BYTES: usize = 1 << 20;
/// Room for the largest write of small blocks, and for the blocks behind it.
const MIN_CEILING_BYTES: u64 = 4 * MIN_WRITE_BYTES as u64;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    /// `None` takes the size that the device has.
    pub(crate) size: Option<u64>,
    pub(crate) io: IoOptions,
    pub(crate) uncompressed: bool,
    pub(crate) rule: RuleOptions,
    /// `None` takes the order that suits the rule.
    pub(crate) eviction: Option<Eviction>,
    pub(crate) overhead_target: Option<f64>,
    pub(crate) small_bypass: bool,
    pub(crate) admit_on_write: bool,
    pub(crate) buffer_bytes: u64,
    pub(crate) budget: Option<Budget>,
    pub(crate) burst: Option<u64>,
    pub(crate) force: bool,
    pub(crate) wall_clock: fn() -> SystemTime,
    /// How often the writer catches up with what can wait.
    pub(crate) tidy_interval: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            size: None,
            io: IoOptions::default(),
            uncompressed: false,
            rule: RuleOptions::default(),
            eviction: None,
            overhead_target: None,
            small_bypass: false,
            admit_on_write: false,
            buffer_bytes: 4 << 20,
            budget: None,
            burst: None,
            force: false,
            wall_clock: SystemTime::now,
            tidy_interval: Duration::from_secs(10),
        }
    }
}

impl Options {
    /// The write budget in bytes per second, for a tier of this size.
    pub(super) fn write_rate(&self, size: u64) -> Result<Option<u64>> {
        Budget::rate(self.budget, self.burst, size)
    }

    /// A block must fit a segment, and beside a write in hand in both the buffer and the budget.
    pub(super) fn max_block_bytes(
        &self,
        geometry: &Geometry,
        ceiling: Option<u64>,
    ) -> Result<usize> {
        if self.buffer_bytes < MIN_BUFFER_BYTES {
            let bytes = self.buffer_bytes;
            return Err(Error::invalid(format!("the write buffer needs 1 MiB, not {bytes} bytes")));
        }
        let in_segment = (MAX_ENTRY_BYTES.min(geometry.entry_room(1)) - ENTRY_HEADER) as u64;
        let in_buffer = self.buffer_bytes / 2 - QUEUED_OVERHEAD as u64;
        Ok(in_segment.min(in_buffer).min(ceiling.map_or(u64::MAX, |bytes| bytes / 4)) as usize)
    }

    /// The length at which a write is ended. Longer writes cost less for each block, so a large
    /// buffer makes them longer, unless a budget would have to save up for them.
    pub(super) fn full_write(&self, geometry: &Geometry) -> usize {
        let share = (self.buffer_bytes / 32).min(geometry.segment_bytes() as u64 / 4) as usize;
        let most = if self.budget.is_some() { MIN_WRITE_BYTES } else { MAX_FULL_WRITE_BYTES };
        share.clamp(MIN_WRITE_BYTES, most)
    }

    /// The part of the write burst that ordinary writes may use.
    pub(super) fn ceiling(&self, geometry: &Geometry) -> Result<u64> {
        let reserve = meter::reserve(geometry);
        // The writer would wait for ever for a write that costs more than can be saved up.
        let dearest_write = MIN_CEILING_BYTES.max(geometry.page() as u64 * 16);
        let least = reserve + dearest_write.max(meter::dearest_summary(geometry));
        match self.burst.unwrap_or(geometry.device_bytes().max(least)) {
            burst if burst >= least => Ok(burst - reserve),
            burst => Err(Error::invalid(format!(
                "this cache needs a write burst of {least} bytes or more, not {burst}"
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_accepted_burst_can_pay_for_the_largest_summary() {
        let geometry = Geometry::new(1 << 30, 4096);
        let accept = |pages: u64| {
            Options { burst: Some(pages * 4096), ..Options::default() }.ceiling(&geometry).ok()
        };
        // With its seal, its mark and a save of the ledger.
        let cost = geometry.summary_bytes(geometry.max_entries()) + 3 * geometry.page();
        assert!((0..1024).find_map(accept).unwrap() >= cost as u64);
    }
}
