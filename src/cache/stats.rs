//! What a cache reports about itself.

use super::latency::Latency;
use crate::device::IoMode;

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
    /// Lookups of a [`TypedCache`](crate::TypedCache) that found only a value that had expired. They
    /// also count as misses or flash reads.
    pub expired: u64,
    /// The same for a value that did not decode as the type asked for.
    pub undecodable: u64,
    /// Blocks and typed entries in the DRAM tier.
    pub dram_entries: u64,
    /// Bytes in the DRAM tier, with its bookkeeping.
    pub dram_bytes: u64,
    /// Blocks that DRAM has dropped for lack of room.
    pub dram_evictions: u64,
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
/// When the cache is idle, `offered = written + queued + skipped.total()`. With several devices these
/// are the totals, and [`devices`](Self::devices) has the share of each.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NvmStats {
    /// The path of the device, or those of all with commas between them.
    pub path: String,
    /// What the tier is on, such as `file on ext4`.
    pub medium: String,
    /// The I/O mode in use. [`CacheStats::fallbacks`] says where it falls short of the one asked for.
    pub io: IoMode,
    /// What opening found and did, in one line.
    pub opening: String,
    /// The share of the device that opening has gone through, from 0 to 1. Until it is 1, lookups may
    /// miss blocks that are there, and new blocks wait.
    pub recovery_progress: f64,
    /// False while a device is missing, or out of use for reads or writes because it keeps failing.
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
    /// DRAM taken by blocks that wait to be written, rescued ones included.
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
    /// Segments that are out of use because their seal could not be read or written.
    pub retired_segments: u64,
    /// Each device's own figures, in the order in which they were given. Their lists are empty.
    pub devices: Vec<NvmStats>,
}

impl NvmStats {
    /// The totals of `devices`.
    pub(crate) fn of(devices: Vec<Self>) -> Self {
        let sum = |count: fn(&Self) -> u64| devices.iter().map(count).sum::<u64>();
        let list = |text: fn(&Self) -> &str, separator| {
            let mut texts: Vec<_> = devices.iter().map(text).collect();
            texts.dedup();
            texts.join(separator)
        };
        let present = || devices.iter().filter(|device| device.capacity > 0);
        let named = |device: &Self| match devices.len() {
            1 => device.opening.clone(),
            _ => format!("{}: {}", device.path, device.opening),
        };
        let recovered_bytes: f64 =
            present().map(|it| it.recovery_progress * it.capacity as f64).sum();
        Self {
            path: list(|it| &it.path, ", "),
            medium: list(|it| &it.medium, ", "),
            io: present().next().map(|it| it.io).unwrap_or_default(),
            opening: devices.iter().map(named).collect::<Vec<_>>().join(". "),
            recovery_progress: recovered_bytes / sum(|it| it.capacity).max(1) as f64,
            healthy: devices.iter().all(|it| it.healthy),
            capacity: sum(|it| it.capacity),
            max_block_bytes: present().map(|it| it.max_block_bytes).min().unwrap_or(0),
            entries: sum(|it| it.entries),
            recovered: sum(|it| it.recovered),
            bytes_read: sum(|it| it.bytes_read),
            bytes_written: sum(|it| it.bytes_written),
            index_bytes: sum(|it| it.index_bytes),
            admission_bytes: sum(|it| it.admission_bytes),
            buffer_bytes: sum(|it| it.buffer_bytes),
            offered: sum(|it| it.offered),
            written: sum(|it| it.written),
            queued: sum(|it| it.queued),
            skipped: Skipped::of(|reason| devices.iter().map(|it| it.skipped.get(reason)).sum()),
            evicted: sum(|it| it.evicted),
            rescued: sum(|it| it.rescued),
            read_errors: sum(|it| it.read_errors),
            write_errors: sum(|it| it.write_errors),
            retired_segments: sum(|it| it.retired_segments),
            devices,
        }
    }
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
    /// [`Codec::encode`](crate::Codec::encode) panicked, or a typed value could not be encoded.
    pub codec: u64,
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
            ("codec", self.codec),
        ]
        .into_iter()
    }

    pub(crate) fn of(count: impl Fn(Skip) -> u64) -> Self {
        Self {
            admission: count(Skip::Admission),
            bypass: count(Skip::Bypass),
            budget: count(Skip::Budget),
            buffer_full: count(Skip::BufferFull),
            too_large: count(Skip::TooLarge),
            present: count(Skip::Present),
            superseded: count(Skip::Superseded),
            device: count(Skip::Device),
            codec: count(Skip::Codec),
        }
    }

    fn get(&self, reason: Skip) -> u64 {
        self.by_reason().nth(reason as usize).map_or(0, |(_, count)| count)
    }
}

/// One of the reasons in [`Skipped`], in the order of [`Skipped::by_reason`].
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
    Codec,
}

impl Skip {
    pub(crate) const COUNT: usize = Self::Codec as usize + 1;
}
