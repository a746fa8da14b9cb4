//! Takes a device that keeps failing out of use, and tries it again later.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_secs(10);
/// The pause doubles this many times at most, to some 43 minutes.
const MAX_DOUBLINGS: u32 = 8;
/// A failure weighs this many successes, so a device is tolerated while it fails one call in five.
const FAILURE_WEIGHT: u32 = 4;

/// A circuit breaker for one kind of I/O. It is handed the time. Races only blur its count.
pub(super) struct Health {
    tolerance: u32,
    strain: AtomicU32,
    pauses: AtomicU32,
    resume_at_millis: AtomicU64,
}

impl Health {
    /// Trips after this many failures in a row, or as many more mixed with successes.
    pub(super) fn new(failures: u32) -> Self {
        Self {
            tolerance: failures * FAILURE_WEIGHT,
            strain: AtomicU32::new(0),
            pauses: AtomicU32::new(0),
            resume_at_millis: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(super) fn is_usable(&self, now: Duration) -> bool {
        now >= Duration::from_millis(self.resume_at_millis.load(Relaxed))
    }

    #[inline]
    pub(super) fn has_never_paused(&self) -> bool {
        self.resume_at_millis.load(Relaxed) == 0
    }

    #[inline]
    pub(super) fn note_success(&self) {
        // A sound device never writes here, so its readers share the cache line.
        if self.strain.fetch_update(Relaxed, Relaxed, |strain| strain.checked_sub(1)) == Ok(1) {
            self.pauses.store(0, Relaxed);
        }
    }

    /// Returns the length of the pause, if this failure starts one.
    pub(super) fn note_failure(&self, now: Duration) -> Option<Duration> {
        if !self.is_usable(now)
            || self.strain.fetch_add(FAILURE_WEIGHT, Relaxed) + FAILURE_WEIGHT < self.tolerance
        {
            return None;
        }
        let pause = FIRST_PAUSE * (1 << self.pauses.fetch_add(1, Relaxed).min(MAX_DOUBLINGS));
        self.resume_at_millis.store((now + pause).as_millis() as u64, Relaxed);
        self.strain.store(self.tolerance / 2, Relaxed);
        Some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rare_failures_are_borne_and_lasting_ones_earn_longer_pauses() {
        let seconds = Duration::from_secs;
        let health = Health::new(4);
        for _ in 0..100 {
            assert_eq!(health.note_failure(seconds(0)), None);
            (0..4).for_each(|_| health.note_success());
        }
        let fail_until_paused = |now| (0..4).find_map(|_| health.note_failure(seconds(now)));
        assert_eq!(fail_until_paused(0), Some(seconds(10)));
        assert!(!health.is_usable(seconds(9)) && health.is_usable(seconds(10)));
        assert_eq!(fail_until_paused(10), Some(seconds(20)));

        (0..8).for_each(|_| health.note_success());
        assert_eq!(fail_until_paused(30), Some(seconds(10)));
    }
}
