//! The first pass over a trace: its length, its span of time and its footprint, in bounded memory.

use std::time::Duration;

use anyhow::Result;
use foldhash::HashMap;
use nvtier::AccessKind;

use super::sample::{self, Sample};
use crate::progress;
use crate::trace::{Step, Tally, Trace};

/// The most distinct blocks that are followed. It fills a hash table of 2^19 slots.
pub(super) const MAX_BLOCKS: usize = 450_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Survey {
    /// Accesses of any kind, the warm-up's too.
    pub(super) steps: u64,
    pub(super) measured_steps: u64,
    /// Reads after the warm-up.
    pub(super) requests: u64,
    pub(super) start: Duration,
    /// The time after the warm-up, by the trace's own clock.
    pub(super) span: Option<Duration>,
    /// The densest sample that has at most [`MAX_BLOCKS`]. The figures below are estimated from it.
    pub(super) sample: Sample,
    pub(super) blocks: u64,
    /// All blocks, as they are in DRAM.
    pub(super) block_bytes: u64,
    /// All blocks, as they are on NVM.
    pub(super) stored_bytes: u64,
    pub(super) tally: Tally,
}

impl Survey {
    /// The first `warmup` steps are not measured, nor are those that the trace marks so.
    pub(super) fn of(trace: &Trace, warmup: u64, seed: u64) -> Result<Self> {
        let _clock = progress::clock("reading the trace");
        let mut footprint = Footprint::new(MAX_BLOCKS);
        let (mut steps, mut measured_steps, mut requests) = (0, 0, 0);
        let (mut start, mut measured_from, mut end) = (None, None, None);
        let tally = trace.for_each(|Step { access, time, measured }| {
            (start, end) = (start.or(time), end.max(time));
            if measured && steps >= warmup {
                measured_from = measured_from.or(end);
                measured_steps += 1;
                requests += u64::from(access.kind == AccessKind::Read);
            }
            steps += 1;
            if access.kind != AccessKind::Remove {
                footprint.add(
                    sample::hash(access.key, seed),
                    access.block_bytes,
                    access.stored_bytes,
                );
            }
            Ok(())
        })?;
        let Footprint { sample, sizes, .. } = footprint;
        let total = |of: fn(&(u32, u32)) -> u32| {
            sample.enlarge(sizes.values().map(|it| u64::from(of(it))).sum())
        };
        Ok(Self {
            steps,
            measured_steps,
            requests,
            start: start.unwrap_or_default(),
            span: end.zip(measured_from).map(|(end, from)| end - from).filter(|it| !it.is_zero()),
            sample,
            blocks: total(|_| 1),
            block_bytes: total(|it| it.0),
            stored_bytes: total(|it| it.1),
            tally,
        })
    }

    /// Steps a second that spread a trace over its span, if its times are too far out of order.
    pub(super) fn even_rate(&self) -> Option<f64> {
        self.tally.unsorted_span().map(|span| self.steps as f64 / span.as_secs_f64())
    }

    /// About how many of the trace's blocks fit in `bytes`.
    pub(super) fn blocks_in(&self, bytes: u64) -> u64 {
        let mean = self.stored_bytes.min(self.block_bytes) / self.blocks.max(1);
        (bytes / mean.max(1)).min(self.blocks)
    }
}

/// The sizes of distinct blocks, in a sample that is halved whenever it outgrows its limit.
struct Footprint {
    sample: Sample,
    sizes: HashMap<u64, (u32, u32)>,
    limit: usize,
}

impl Footprint {
    fn new(limit: usize) -> Self {
        Self { sample: Sample::WHOLE, sizes: HashMap::default(), limit }
    }

    #[inline]
    fn add(&mut self, hash: u64, block_bytes: u32, stored_bytes: u32) {
        if !self.sample.holds(hash) {
            return;
        }
        let sizes = self.sizes.entry(hash).or_default();
        *sizes = (sizes.0.max(block_bytes), sizes.1.max(stored_bytes));
        if self.sizes.len() > self.limit {
            self.sample = self.sample.halved();
            self.sizes.retain(|&hash, _| self.sample.holds(hash));
        }
    }
}

#[cfg(test)]
mod tests {
    use nvtier::Key;

    use super::*;

    #[test]
    fn a_footprint_past_the_limit_is_estimated_within_it() {
        let mut footprint = Footprint::new(4000);
        for id in (0..50_000).chain(0..50_000) {
            footprint.add(sample::hash(Key::immutable(id), 0), 1, 1);
            assert!(footprint.sizes.len() <= 4000);
        }
        let blocks = footprint.sample.enlarge(footprint.sizes.len() as u64);
        assert!(blocks.abs_diff(50_000) < 2500, "{blocks}");
    }
}
