//! The sleep of hybrid polling, and the mean latency that sets its length.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use nix::sys::prctl::{get_timerslack, set_timerslack};

use crate::device::mode::Sleep;

/// The mean follows about this many reads.
const WINDOW: u64 = 16;

pub(super) struct Nap {
    sleep: Sleep,
    /// Threads may overwrite each other's updates, which only loses a sample.
    mean_nanos: AtomicU64,
}

impl Nap {
    pub(super) fn new(sleep: Option<Sleep>) -> Self {
        Self { sleep: sleep.unwrap_or(Sleep::Share(0.5)), mean_nanos: AtomicU64::new(0) }
    }

    pub(super) fn length(&self) -> Duration {
        match self.sleep {
            Sleep::Fixed(time) => time,
            Sleep::Share(share) => {
                Duration::from_nanos(self.mean_nanos.load(Relaxed)).mul_f64(share)
            }
        }
    }

    pub(super) fn take(&self) {
        let length = self.length();
        if length.is_zero() {
            return;
        }
        // A timer may be 50 µs late by default, which is several reads. The thread is the user's,
        // so it gets its setting back.
        let slack = get_timerslack().ok().filter(|_| set_timerslack(1).is_ok());
        thread::sleep(length);
        if let Some(slack) = slack {
            let _ = set_timerslack(slack as u64);
        }
    }

    /// Notes a read that was still in flight after the nap.
    pub(super) fn note_latency(&self, latency: Duration) {
        let mean = self.mean_nanos.load(Relaxed);
        // One stall must not put many later reads to sleep.
        let sample = (latency.as_nanos() as u64).min(2 * mean + 50_000);
        self.mean_nanos.store((mean * (WINDOW - 1) + sample) / WINDOW, Relaxed);
    }

    /// Notes a read that ended during the nap. Its time would be the nap's own, and a mean that is
    /// fed with that never comes down, so it counts as ending half way.
    pub(super) fn note_overslept(&self) {
        self.note_latency(self.length() / 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nap in µs, once a device has answered in `micros` for a while.
    fn settle(nap: &Nap, micros: u64) -> u128 {
        let latency = Duration::from_micros(micros);
        for _ in 0..200 {
            if nap.length() < latency { nap.note_latency(latency) } else { nap.note_overslept() }
        }
        nap.length().as_micros()
    }

    #[test]
    fn the_nap_follows_its_share_of_the_latency_both_ways_and_shrugs_off_a_stall() {
        let nap = Nap::new(None);
        assert_eq!((settle(&nap, 401), settle(&nap, 21)), (200, 10));
        nap.note_latency(Duration::from_secs(1));
        assert!(nap.length() < Duration::from_micros(15));

        let whole = Nap::new(Some(Sleep::Share(1.0)));
        assert!(settle(&whole, 400) > 350 && settle(&whole, 20) <= 20);
    }

    #[test]
    fn the_thread_keeps_its_timer_slack() {
        set_timerslack(70_000).unwrap();
        Nap::new(Some(Sleep::Fixed(Duration::from_micros(5)))).take();
        assert_eq!(get_timerslack(), Ok(70_000));
    }
}
