//! The token bucket that enforces a write budget. One token is one byte.

use std::time::Duration;

use crate::encoding::{Decode, Encode};

/// The longest wait that is worth telling apart from "never".
const LONG_WAIT: Duration = Duration::from_secs(3600);

/// What is stored of a bucket, so that it holds across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub(crate) struct SavedBucket {
    /// In microseconds since 1970.
    pub(crate) saved_at: u64,
    /// How far the bucket was below its ceiling then.
    pub(crate) debt: u64,
    /// What may have been written since.
    pub(crate) lease: u64,
}

/// Bytes that may be written. It grows at a fixed rate, up to a ceiling.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TokenBucket {
    bytes_per_second: u64,
    ceiling: u64,
    /// The distance below the ceiling at `as_of`, in billionths of a byte, so nothing is rounded.
    debt: u128,
    as_of: Duration,
}

const NANOS: u128 = 1_000_000_000;

impl TokenBucket {
    /// A full bucket at time zero.
    pub(crate) fn new(bytes_per_second: u64, ceiling: u64) -> Self {
        Self { bytes_per_second, ceiling, debt: 0, as_of: Duration::ZERO }
    }

    /// What is left of a saved bucket at `now`, in microseconds since 1970, which becomes time zero.
    pub(super) fn restore(
        bytes_per_second: u64,
        ceiling: u64,
        from: SavedBucket,
        now: u64,
    ) -> Self {
        let downtime = Duration::from_micros(now.saturating_sub(from.saved_at));
        let mut saved = Self::new(bytes_per_second, ceiling);
        saved.charge(from.debt, Duration::ZERO);
        let mut bucket = Self::new(bytes_per_second, ceiling);
        // The lease may have been spent a moment ago, so the downtime does not repay it.
        bucket.charge(saved.debt(downtime).saturating_add(from.lease), Duration::ZERO);
        bucket
    }

    pub(crate) fn bytes_per_second(&self) -> u64 {
        self.bytes_per_second
    }

    pub(crate) fn ceiling(&self) -> u64 {
        self.ceiling
    }

    fn exact_debt(&self, now: Duration) -> u128 {
        let elapsed = now.saturating_sub(self.as_of).as_nanos();
        self.debt.saturating_sub(elapsed.saturating_mul(self.bytes_per_second.into()))
    }

    pub(crate) fn debt(&self, now: Duration) -> u64 {
        u64::try_from(self.exact_debt(now).div_ceil(NANOS)).unwrap_or(u64::MAX)
    }

    pub(crate) fn available(&self, now: Duration) -> u64 {
        self.ceiling.saturating_sub(self.debt(now))
    }

    /// Takes `bytes`, even if they are not there.
    pub(crate) fn charge(&mut self, bytes: u64, now: Duration) {
        self.debt = self.exact_debt(now).saturating_add(u128::from(bytes) * NANOS);
        self.as_of = self.as_of.max(now);
    }

    /// Says how long to wait for `bytes`, unless they are there or within the `overdraft`.
    pub(super) fn check(&self, bytes: u64, overdraft: u64, now: Duration) -> Result<(), Duration> {
        let limit = self.ceiling.saturating_add(overdraft);
        match self.debt(now).saturating_add(bytes).saturating_sub(limit) {
            0 => Ok(()),
            short => Err(Duration::try_from_secs_f64(short as f64 / self.bytes_per_second as f64)
                .map_or(LONG_WAIT, |wait| wait.min(LONG_WAIT))),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_stretch_of_time_gets_more_than_its_rate_and_one_burst(
            rate in 0..10_000u64,
            steps in prop::collection::vec((0..2_000u64, 0..3_000u64), 1..60),
        ) {
            let mut bucket = TokenBucket::new(rate, 5_000);
            let (mut millis, mut taken) = (0, Vec::new());
            for (pause, bytes) in steps {
                millis += pause;
                if bucket.check(bytes, 0, Duration::from_millis(millis)).is_ok() {
                    bucket.charge(bytes, Duration::from_millis(millis));
                    taken.push((millis, bytes));
                }
                let mut sum = 0;
                for (since, bytes) in taken.iter().rev() {
                    sum += bytes;
                    prop_assert!(sum * 1000 <= 5_000_000 + rate * (millis - since));
                }
            }
        }
    }

    #[test]
    fn the_advised_wait_is_enough() {
        let mut bucket = TokenBucket::new(1000, 500);
        bucket.charge(750, Duration::ZERO);
        let wait = bucket.check(250, 0, Duration::ZERO).unwrap_err();
        assert_eq!(wait, Duration::from_millis(500));
        assert_eq!(bucket.check(250, 0, wait), Ok(()));
        assert_eq!(bucket.check(250, 500, Duration::ZERO), Ok(()));
        assert_eq!(bucket.available(Duration::MAX), 500);
    }
}
