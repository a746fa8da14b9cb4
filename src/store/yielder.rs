//! Lets readers have the core while tables are being written.
//!
//! A thread that only computes keeps its core until the scheduler's next tick, up to 4 ms away. When
//! cores are short, a reader that wakes from its I/O would wait for that long.

use std::thread;
use std::time::Instant;

/// About a block, which takes some 50 µs to merge and compress.
const STEP_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Yielder {
    bytes: usize,
    not_before: Option<Instant>,
}

impl Yielder {
    /// Counts work on `bytes` of keys and values, and yields now and then.
    #[inline]
    pub(super) fn note_work(&mut self, bytes: usize) {
        self.bytes += bytes;
        if self.bytes >= STEP_BYTES {
            self.bytes = 0;
            self.yield_if_due();
        }
    }

    /// After each yield it works for as long as that took. So on a machine that is always busy, the
    /// tables take at most twice as long.
    fn yield_if_due(&mut self) {
        let start = Instant::now();
        if self.not_before.is_none_or(|time| time <= start) {
            thread::yield_now();
            self.not_before = Some(start + 2 * start.elapsed());
        }
    }
}
