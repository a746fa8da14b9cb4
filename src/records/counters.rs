//! The counts that a record store's threads keep as they work.

use std::sync::atomic::AtomicU64;

use crossbeam_utils::CachePadded;

use super::pages::thread_number;
use crate::cache::Counter;

#[derive(Default)]
pub(super) struct Counters {
    reads: [CachePadded<Reads>; 16],
    pub nvm_bytes: AtomicU64,
    pub flash_bytes: AtomicU64,
    pub nvm_bytes_written: AtomicU64,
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

    /// One of the counts of reads, summed over all threads.
    pub(super) fn total(&self, of: fn(&Reads) -> &Counter) -> u64 {
        self.reads.iter().map(|reads| of(reads).get()).sum()
    }
}
