//! What a record store reports.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::engine::Engine;
use super::pages::thread_number;
use crate::cache::Counter;

/// The contents of a [`Records`](crate::Records), and its work since it was opened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordsStats {
    /// The number of records.
    pub records: u64,
    /// Their size: keys, values and 14 bytes each.
    pub bytes: u64,
    /// The limit on that.
    pub capacity: u64,
    /// Reads that DRAM served.
    pub dram_hits: u64,
    /// Reads that NVM served.
    pub nvm_hits: u64,
    /// Reads that flash served.
    pub flash_reads: u64,
    /// Reads of a key that was not there.
    pub misses: u64,
    /// The DRAM that holds records. The index is apart from it.
    pub dram_bytes: u64,
    /// The segments in use on NVM, dead records included.
    pub nvm_bytes: u64,
    /// The same on flash.
    pub flash_bytes: u64,
    /// The size of the operation log since it was last cut.
    pub log_bytes: u64,
    /// The size of the NVM tier.
    pub nvm_capacity: u64,
    /// The size of the records that reads took from NVM.
    pub nvm_bytes_read: u64,
    /// Bytes written to NVM, with padding.
    pub nvm_bytes_written: u64,
    /// The same for segments on flash.
    pub flash_bytes_written: u64,
    /// What holds the NVM tier, in words for a report.
    pub medium: Option<String>,
    /// Each slower path that a device had to take, with its reason.
    pub fallbacks: Vec<String>,
    /// Whether a failure has ended all writing.
    pub read_only: bool,
}

#[derive(Default)]
pub(super) struct Counters {
    reads: [CachePadded<Reads>; 16],
    pub nvm_bytes: AtomicU64,
    pub flash_bytes: AtomicU64,
    pub nvm_bytes_written: Counter,
    pub flash_bytes_written: Counter,
}

#[derive(Default)]
pub(super) struct Reads {
    pub dram: Counter,
    pub nvm: Counter,
    pub nvm_bytes: Counter,
    pub flash: Counter,
    pub misses: Counter,
}

impl Counters {
    /// The ones for this thread to add to.
    #[inline]
    pub(super) fn reads(&self) -> &Reads {
        &self.reads[thread_number() % self.reads.len()]
    }
}

impl Engine {
    /// All but what the devices have to say.
    pub(super) fn stats(&self) -> RecordsStats {
        let counters = &self.counters;
        let sum = |of: fn(&Reads) -> &Counter| counters.reads.iter().map(|it| of(it).get()).sum();
        RecordsStats {
            records: self.records.load(Relaxed),
            capacity: self.capacity(),
            bytes: self.bytes.load(Relaxed),
            dram_hits: sum(|reads| &reads.dram),
            nvm_hits: sum(|reads| &reads.nvm),
            flash_reads: sum(|reads| &reads.flash),
            nvm_bytes_read: sum(|reads| &reads.nvm_bytes),
            misses: sum(|reads| &reads.misses),
            dram_bytes: self.pages.used_bytes(),
            nvm_bytes: counters.nvm_bytes.load(Relaxed),
            flash_bytes: counters.flash_bytes.load(Relaxed),
            log_bytes: self.log_bytes(),
            nvm_bytes_written: counters.nvm_bytes_written.get(),
            flash_bytes_written: counters.flash_bytes_written.get(),
            read_only: self.control.has_failed(),
            ..RecordsStats::default()
        }
    }
}
