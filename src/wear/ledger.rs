//! The ledger as a device stores it: bytes written, by day, and the state of the token bucket.
//!
//! ```text
//! formatted at | saved at | bytes written | budget | debt | lease | number of days     each a u64
//! for each day: days since 1970: u32 | bytes written on it: u64
//! ```

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::bucket::SavedBucket;
use crate::encoding::{Decode, Encode};

/// As many as fit in the page of a cache's superblock.
const MAX_DAYS: usize = 320;
const DAY_MICROS: u64 = 86_400_000_000;
const NO_BUDGET: u64 = u64::MAX;

/// Times are microseconds since 1970.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub(crate) struct StoredLedger {
    formatted_at: u64,
    /// Never goes back, so a clock that does earns no tokens by coming forward again.
    saved_at: u64,
    bytes_written: u64,
    /// The budget in force at `saved_at`, in bytes per second, or [`NO_BUDGET`].
    budget: u64,
    /// How far the bucket was below its ceiling at `saved_at`.
    debt: u64,
    /// What may have been written since `saved_at` without another save. Zero after a clean close.
    lease: u64,
    /// Days since 1970, ascending, each with the bytes written on it.
    days: Vec<(u32, u64)>,
}

pub(super) fn micros_since_1970(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

fn time(micros_since_1970: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(micros_since_1970)
}

impl StoredLedger {
    /// The ledger of a device that is formatted `now`.
    pub(crate) fn new(now: SystemTime) -> Self {
        let now = micros_since_1970(now);
        Self {
            formatted_at: now,
            saved_at: now,
            bytes_written: 0,
            budget: NO_BUDGET,
            debt: 0,
            lease: 0,
            days: Vec::new(),
        }
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.days.len() <= MAX_DAYS && self.days.is_sorted_by(|one, next| one.0 < next.0)
    }

    pub(crate) fn formatted_at(&self) -> SystemTime {
        time(self.formatted_at)
    }

    pub(crate) fn saved_at(&self) -> SystemTime {
        time(self.saved_at)
    }

    pub(crate) fn bytes_written(&self) -> u64 {
        self.bytes_written
    }

    /// In bytes per second.
    pub(crate) fn budget(&self) -> Option<u64> {
        (self.budget != NO_BUDGET).then_some(self.budget)
    }

    /// The start of each day that had writes, and their bytes.
    pub(crate) fn days(&self) -> impl Iterator<Item = (SystemTime, u64)> {
        let midnight = |day| time(u64::from(day).saturating_mul(DAY_MICROS));
        self.days.iter().map(move |&(day, bytes)| (midnight(day), bytes))
    }

    pub(crate) fn bucket(&self) -> SavedBucket {
        SavedBucket { saved_at: self.saved_at, debt: self.debt, lease: self.lease }
    }

    /// Takes over a bucket that was saved elsewhere, at a rate that is not known.
    pub(crate) fn inherit(&mut self, bucket: SavedBucket) {
        self.set_bucket(bucket, Some(0));
    }

    pub(super) fn set_bucket(&mut self, bucket: SavedBucket, budget: Option<u64>) {
        SavedBucket { saved_at: self.saved_at, debt: self.debt, lease: self.lease } = bucket;
        self.budget = budget.unwrap_or(NO_BUDGET);
    }

    /// Counts a write that is made while no bucket is open, and leaves it for the next one to pay.
    pub(crate) fn charge(&mut self, bytes: u64, now: SystemTime) {
        self.record(bytes, micros_since_1970(now).max(self.saved_at));
        self.debt = self.debt.saturating_add(self.budget().map_or(0, |_| bytes));
    }

    pub(super) fn record(&mut self, bytes: u64, time: u64) {
        self.bytes_written = self.bytes_written.saturating_add(bytes);
        let day = (time / DAY_MICROS) as u32;
        match self.days.binary_search_by_key(&day, |&(day, _)| day) {
            Ok(known) => self.days[known].1 = self.days[known].1.saturating_add(bytes),
            Err(position) => self.days.insert(position, (day, bytes)),
        }
        self.keep_last_days(MAX_DAYS);
    }

    /// Forgets the earlier days. Their bytes stay in the total.
    pub(crate) fn keep_last_days(&mut self, count: usize) {
        self.days.drain(..self.days.len().saturating_sub(count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding;

    #[test]
    fn years_of_use_keep_the_total_and_leave_room_in_a_page() {
        let mut ledger = StoredLedger::new(UNIX_EPOCH);
        (0..2000).for_each(|half_day| ledger.record(5, half_day * DAY_MICROS / 2));
        assert_eq!(ledger.bytes_written, 10_000);
        assert_eq!(ledger.days, Vec::from_iter((680..1000).map(|day| (day, 10))));
        assert_eq!(encoding::encode(&ledger).len(), 4096 - 200);
    }

    #[test]
    fn the_fields_keep_their_released_order() {
        let mut ledger = StoredLedger::new(time(1));
        ledger.set_bucket(SavedBucket { saved_at: 2, debt: 5, lease: 6 }, Some(4));
        ledger.record(3, 7 * DAY_MICROS);
        let fields = [1u64, 2, 3, 4, 5, 6, 1].map(u64::to_le_bytes).concat();
        let day = [&7u32.to_le_bytes()[..], &3u64.to_le_bytes()].concat();
        assert_eq!(encoding::encode(&ledger), [fields, day].concat());
    }
}
