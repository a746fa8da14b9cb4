//! The settings of one device's log, and the limits that follow from them.

use std::time::SystemTime;

use crate::cache::nvm::format::{ENTRY_HEADER, Geometry, MAX_ENTRY_BYTES};
use crate::cache::nvm::index::QUEUED_OVERHEAD;
use crate::cache::policy::PolicyOptions;
use crate::device::IoOptions;
use crate::wear::{Budget, Limit};
use crate::{Error, Result};

const MIN_BUFFER_BYTES: u64 = 1 << 20;
/// Blocks are laid out in batches of about this size, and a write is one or more whole batches.
const BATCH_BYTES: usize = 128 << 10;
/// Room for the largest batch of small blocks, and for the blocks behind it.
const MIN_CEILING_BYTES: u64 = 4 * BATCH_BYTES as u64;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) io: IoOptions,
    pub(crate) uncompressed: bool,
    pub(crate) policy: PolicyOptions,
    pub(crate) buffer_bytes: u64,
    pub(crate) budget: Option<Budget>,
    pub(crate) burst: Option<u64>,
    pub(crate) force: bool,
    pub(crate) discard: bool,
    /// That of a device which is formatted. `None` draws one.
    pub(crate) seed: Option<u64>,
    pub(crate) wall_clock: fn() -> SystemTime,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            io: IoOptions::default(),
            uncompressed: false,
            policy: PolicyOptions::default(),
            buffer_bytes: 4 << 20,
            budget: None,
            burst: None,
            force: false,
            discard: false,
            seed: None,
            wall_clock: SystemTime::now,
        }
    }
}

impl Options {
    /// The settings of a device that has `bytes` of the `total` of `count` devices.
    pub(crate) fn share(&self, bytes: u64, total: u64, count: usize) -> Self {
        let part =
            |whole: u64| (u128::from(whole) * u128::from(bytes) / u128::from(total.max(1))) as u64;
        let mut share = self.clone();
        if let Some(Budget::BytesPerSecond(rate)) = &mut share.budget {
            *rate = part(*rate);
        }
        share.burst = self.burst.map(part);
        share.policy.rule.simulated_size = self.policy.rule.simulated_size.map(part);
        let least = self.buffer_bytes.min(MIN_BUFFER_BYTES);
        share.buffer_bytes = (self.buffer_bytes / count as u64).max(least);
        share
    }

    /// The write budget. Its ceiling is the burst less the [`Reserve`].
    pub(super) fn limit(&self, geometry: &Geometry, capacity: u64) -> Result<Option<Limit>> {
        let Some(bytes_per_second) = Budget::rate(self.budget, self.burst, capacity)? else {
            return Ok(None);
        };
        let reserve = Reserve::of(geometry);
        // The log would wait for ever for a write that costs more than can be saved up.
        let dearest = MIN_CEILING_BYTES.max(geometry.page() as u64 * 16).max(reserve.footer);
        let least = if geometry.is_ideal() { 0 } else { reserve.total + dearest };
        match self.burst.unwrap_or(capacity.max(least)) {
            burst if burst >= least => {
                Ok(Some(Limit { bytes_per_second, ceiling: burst - reserve.total }))
            }
            burst => Err(Error::invalid(format!(
                "this cache needs a write burst of {least} bytes or more, not {burst}"
            ))),
        }
    }

    /// A block must fit a segment, and beside a write in hand in both the buffer and the budget.
    pub(super) fn max_block_bytes(
        &self,
        geometry: &Geometry,
        limit: Option<Limit>,
    ) -> Result<usize> {
        if geometry.is_ideal() {
            return Ok(geometry.segment_bytes());
        } else if self.buffer_bytes < MIN_BUFFER_BYTES {
            let bytes = self.buffer_bytes;
            return Err(Error::invalid(format!("the write buffer needs 1 MiB, not {bytes} bytes")));
        }
        let in_segment = (MAX_ENTRY_BYTES.min(geometry.entry_room(1)) - ENTRY_HEADER) as u64;
        let in_buffer = self.buffer_bytes / 2 - QUEUED_OVERHEAD as u64;
        let in_budget = limit.map_or(u64::MAX, |limit| limit.ceiling / 4);
        Ok(in_segment.min(in_buffer).min(in_budget) as usize)
    }
}

pub(super) fn batch_bytes(geometry: &Geometry) -> usize {
    (geometry.segment_bytes() / 4).clamp(1, BATCH_BYTES)
}

/// The part of a write burst that is held back from blocks, for the writes that cannot wait.
#[derive(Clone, Copy, Default)]
pub(super) struct Reserve {
    pub(super) total: u64,
    /// Of that, for the largest footer with a save of the ledger.
    pub(super) footer: u64,
    /// And for two marks, each on both superblocks. The rest is for the journal.
    pub(super) marks: u64,
}

impl Reserve {
    pub(super) fn of(geometry: &Geometry) -> Self {
        if geometry.is_ideal() {
            return Self::default();
        }
        let page = geometry.page() as u64;
        let footer = geometry.footer_bytes(geometry.max_entries()) as u64 + 2 * page;
        Self { total: footer + geometry.segments().min(64) as u64 * page, footer, marks: 4 * page }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_accepted_burst_can_pay_for_the_largest_footer() {
        let geometry = Geometry::new(1 << 30, 4096);
        let accept = |pages: u64| {
            let (budget, burst) = (Some(Budget::BytesPerSecond(0)), Some(pages * 4096));
            Options { budget, burst, ..Options::default() }.limit(&geometry, 1 << 30).ok()?
        };
        let cost = geometry.footer_bytes(geometry.max_entries()) + 2 * geometry.page();
        assert!((0..1024).find_map(accept).unwrap().ceiling >= cost as u64);
    }
}
