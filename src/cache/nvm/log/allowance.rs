//! What readers know of the token bucket: a line that they follow without writing anything.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::wear::{Limit, TokenBucket};

pub(super) struct Allowance {
    limit: Limit,
    /// The bits of an `f64`: the tokens that there would have been at time zero, with no ceiling.
    intercept: AtomicU64,
}

impl Allowance {
    pub(super) fn new(limit: Limit) -> Self {
        Self { limit, intercept: AtomicU64::new(0) }
    }

    pub(super) fn ceiling(&self) -> u64 {
        self.limit.ceiling
    }

    pub(super) fn publish(&self, bucket: &TokenBucket, now: Duration) {
        let tokens = self.limit.ceiling as f64 - bucket.debt(now) as f64;
        self.intercept.store((tokens - self.earned(now)).to_bits(), Relaxed);
    }

    /// The tokens that are saved up, in bytes and as a share of the ceiling.
    #[inline]
    pub(super) fn at(&self, now: Duration) -> (u64, f32) {
        let tokens = f64::from_bits(self.intercept.load(Relaxed)) + self.earned(now);
        let bytes = (tokens as u64).min(self.limit.ceiling);
        (bytes, bytes as f32 / self.limit.ceiling.max(1) as f32)
    }

    #[inline]
    fn earned(&self, now: Duration) -> f64 {
        self.limit.bytes_per_second as f64 * now.as_secs_f64()
    }
}
