//! What a record store reports.

use std::sync::atomic::Ordering::Relaxed;

use super::engine::Engine;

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
    /// Bytes written to NVM, with padding and the saves of its ledger.
    pub nvm_bytes_written: u64,
    /// The same for segments on flash.
    pub flash_bytes_written: u64,
    /// What holds the NVM tier, in words for a report.
    pub medium: Option<String>,
    /// Each slower path that a device had to take, with its reason.
    pub fallbacks: Vec<String>,
    /// Whether a failure has ended all writing, or a shortage holds it up.
    pub read_only: bool,
}

impl Engine {
    /// All but what the devices have to say.
    pub(super) fn stats(&self) -> RecordsStats {
        let counters = &self.counters;
        RecordsStats {
            records: self.records.load(Relaxed),
            capacity: self.capacity(),
            bytes: self.bytes.load(Relaxed),
            dram_hits: counters.total(|reads| &reads.dram),
            nvm_hits: counters.total(|reads| &reads.nvm),
            flash_reads: counters.total(|reads| &reads.flash),
            nvm_bytes_read: counters.total(|reads| &reads.nvm_bytes),
            misses: counters.total(|reads| &reads.misses),
            dram_bytes: self.pages.used_bytes(),
            nvm_bytes: counters.nvm_bytes.load(Relaxed),
            flash_bytes: counters.flash_bytes.load(Relaxed),
            log_bytes: self.log_bytes(),
            nvm_bytes_written: counters.nvm_bytes_written.load(Relaxed),
            flash_bytes_written: counters.flash_bytes_written.get(),
            read_only: self.control.has_failed() || self.control.check_stall().is_err(),
            ..RecordsStats::default()
        }
    }
}
