//! What a replay counts.

use nvtier::CacheStats;
use serde::Serialize;

use super::sample::Sample;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct Counts {
    pub(super) dram_hits: u64,
    pub(super) nvm_hits: u64,
    pub(super) flash_reads: u64,
    pub(super) nvm_bytes_written: u64,
}

impl Counts {
    pub(super) fn of(stats: &CacheStats) -> Self {
        let CacheStats { dram_hits, nvm_hits, flash_reads, .. } = *stats;
        let nvm_bytes_written = stats.nvm.as_ref().map_or(0, |nvm| nvm.bytes_written);
        Self { dram_hits, nvm_hits, flash_reads, nvm_bytes_written }
    }

    pub(super) fn add_change(&mut self, before: Self, after: Self) {
        self.dram_hits += after.dram_hits - before.dram_hits;
        self.nvm_hits += after.nvm_hits - before.nvm_hits;
        self.flash_reads += after.flash_reads - before.flash_reads;
        self.nvm_bytes_written += after.nvm_bytes_written - before.nvm_bytes_written;
    }

    /// The counts for all `requests`, from those of a sample.
    ///
    /// A sample has too many or too few requests mostly by whether it has the few hottest blocks.
    /// Those hit in the first tier, so that tier takes up the difference.
    pub(super) fn enlarged(self, sample: Sample, requests: u64) -> Self {
        let flash_reads = sample.enlarge(self.flash_reads).min(requests);
        let hits = requests - flash_reads;
        let only_nvm_hits = self.dram_hits == 0 && self.nvm_hits > 0;
        let nvm_hits = if only_nvm_hits { hits } else { sample.enlarge(self.nvm_hits).min(hits) };
        let nvm_bytes_written = sample.enlarge(self.nvm_bytes_written);
        Self { dram_hits: hits - nvm_hits, nvm_hits, flash_reads, nvm_bytes_written }
    }

    pub(super) fn requests(self) -> u64 {
        self.dram_hits + self.nvm_hits + self.flash_reads
    }

    /// `part` as a share of the requests.
    pub(super) fn share(self, part: u64) -> f64 {
        part as f64 / self.requests().max(1) as f64
    }

    pub(super) fn hit_rate(self) -> f64 {
        self.share(self.dram_hits + self.nvm_hits)
    }
}
