//! What a cache reports about itself.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::latency::Latency;
use crate::IoMode;

/// A snapshot from [`Cache::stats`](crate::Cache::stats). Counts start at zero when the cache opens.
///
/// Each lookup adds to one of `dram_hits`, `nvm_hits`, `flash_reads` and `misses`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CacheStats {
    /// Lookups served from DRAM, or by another thread's load of the same block.
    pub dram_hits: u64,
    /// Lookups served by the NVM tier, its write buffer included.
    pub nvm_hits: u64,
    /// Blocks that a loader was asked for.
    pub flash_reads: u64,
    /// Lookups that found nothing and had no loader.
    pub misses: u64,
    /// Bytes in the DRAM tier, with its bookkeeping.
    pub dram_bytes: u64,
    /// Bytes that open tables hold outside the DRAM tier: indexes, filters and dictionaries.
    pub pinned_bytes: u64,
    /// The time of a DRAM hit. One in 256 is timed, as timing costs more than the hit.
    pub dram_latency: Latency,
    /// The time of an NVM hit, with decoding. A batch counts once.
    pub nvm_latency: Latency,
    /// The time of a read that went to its loader. A batch counts once.
    pub flash_latency: Latency,
    /// Each slower path that had to be taken, with its reason.
    pub fallbacks: Vec<String>,
    /// The NVM tier, if there is one.
    pub nvm: Option<NvmStats>,
}

/// The NVM tier's part of [`CacheStats`].
///
/// When the cache is idle, `offered = written + queued + skipped.total()`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NvmStats {
    /// What the tier is on, such as `file on ext4`.
    pub medium: String,
    /// The I/O mode in use. [`CacheStats::fallbacks`] says where it falls short of the one asked for.
    pub io: IoMode,
    /// What opening found and did, in one line.
    pub opening: String,
    /// False while the device is out of use, for reads or for writes, because it keeps failing.
    pub healthy: bool,
    /// The size of the tier in bytes.
    pub capacity: u64,
    /// The largest block that the tier takes, in its stored form.
    pub max_block_bytes: u64,
    /// Blocks on the device that can be hit.
    pub entries: u64,
    /// Blocks that were on the device when it was opened.
    pub recovered: u64,
    /// Bytes read from the device, opening included.
    pub bytes_read: u64,
    /// Bytes written to the device, padding and metadata included.
    pub bytes_written: u64,
    /// DRAM taken by the index.
    pub index_bytes: u64,
    /// DRAM taken by the admission filter.
    pub admission_bytes: u64,
    /// DRAM taken by blocks that wait to be written.
    pub buffer_bytes: u64,
    /// Blocks put forward for the tier.
    pub offered: u64,
    /// Offered blocks that were written.
    pub written: u64,
    /// Offered blocks that wait to be written.
    pub queued: u64,
    /// Offered blocks that were not written.
    pub skipped: Skipped,
    /// Blocks dropped to make room.
    pub evicted: u64,
    /// Blocks written again, rather than evicted, because they had hits.
    pub rescued: u64,
    /// Reads that failed or came back damaged. Each was a miss.
    pub read_errors: u64,
    /// Writes and syncs that failed.
    pub write_errors: u64,
}

/// Offered blocks that were not written to NVM, by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skipped {
    /// The admission filter refused them.
    pub admission: u64,
    /// A bypass rule was in force.
    pub bypass: u64,
    /// The write budget had no room.
    pub budget: u64,
    /// The write buffer was full.
    pub buffer_full: u64,
    /// They were larger than [`NvmStats::max_block_bytes`].
    pub too_large: u64,
    /// The tier had them already.
    pub present: u64,
    /// They were replaced or removed while they waited.
    pub superseded: u64,
    /// The device failed, or was out of use.
    pub device: u64,
}

impl Skipped {
    /// The sum over all reasons.
    pub fn total(&self) -> u64 {
        self.by_reason().map(|(_, count)| count).sum()
    }

    /// Each reason's name and count.
    pub fn by_reason(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [
            ("admission", self.admission),
            ("bypass", self.bypass),
            ("budget", self.budget),
            ("buffer_full", self.buffer_full),
            ("too_large", self.too_large),
            ("present", self.present),
            ("superseded", self.superseded),
            ("device", self.device),
        ]
        .into_iter()
    }

    pub(crate) fn add(&mut self, reason: Skip) {
        *match reason {
            Skip::Admission => &mut self.admission,
            Skip::Bypass => &mut self.bypass,
            Skip::Budget => &mut self.budget,
            Skip::BufferFull => &mut self.buffer_full,
            Skip::TooLarge => &mut self.too_large,
            Skip::Present => &mut self.present,
            Skip::Superseded => &mut self.superseded,
            Skip::Device => &mut self.device,
        } += 1;
    }
}

/// One of the reasons in [`Skipped`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Skip {
    Admission,
    Bypass,
    Budget,
    BufferFull,
    TooLarge,
    Present,
    Superseded,
    Device,
}

/// A number for reports. Nothing is ordered by it.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
