//! Numbers new records, and knows how many may be read.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::bench::history::lock;

pub(super) struct Inserts {
    next: AtomicU64,
    /// Every record below this has been written.
    present: AtomicU64,
    /// Records that were written before one with a lower number.
    early: Mutex<BTreeSet<u64>>,
}

impl Inserts {
    pub(super) fn after(loaded: u64) -> Self {
        Self { next: loaded.into(), present: loaded.into(), early: Mutex::default() }
    }

    pub(super) fn present(&self) -> u64 {
        self.present.load(SeqCst)
    }

    /// Hands `insert` the next number.
    pub(super) fn add(&self, insert: impl FnOnce(u64) -> nvtier::Result<()>) -> nvtier::Result<()> {
        let record = self.next.fetch_add(1, SeqCst);
        insert(record)?;
        let mut early = lock(&self.early);
        early.insert(record);
        while early.remove(&self.present()) {
            self.present.fetch_add(1, SeqCst);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_not_offered_before_all_earlier_ones_are_written() {
        let inserts = Inserts::after(5);
        let overtaken = |_| {
            inserts.add(|_| Ok(()))?;
            assert_eq!(inserts.present(), 5);
            Ok(())
        };
        inserts.add(overtaken).unwrap();
        assert_eq!(inserts.present(), 7);
    }
}
