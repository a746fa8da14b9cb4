//! Latencies and failures, as one thread counts them.

use std::thread;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

const HOUR_NANOS: u64 = 3_600_000_000_000;

/// A sleep overshoots by about this much, which would pass for latency.
const SLEEP_SLACK: Duration = Duration::from_micros(200);

pub(crate) struct Tally {
    /// Each operation's name, and its latencies in nanoseconds.
    pub(super) latencies: Vec<(&'static str, Histogram<u64>)>,
    pub(super) errors: u64,
    pub(super) wrong_values: u64,
    pub(super) first_failure: Option<String>,
    /// At a fixed rate, when the next operation is meant to start.
    pub(super) due: Option<Instant>,
    verify: bool,
}

impl Tally {
    pub(super) fn new(operations: &[&'static str], verify: bool) -> Self {
        let latencies = operations.iter().map(|&name| (name, histogram())).collect();
        Self { latencies, errors: 0, wrong_values: 0, first_failure: None, due: None, verify }
    }

    /// Records how long `work` takes. Choosing a key and checking the answer belong outside it.
    ///
    /// At a fixed rate it waits until the operation is due, and a late start counts as latency.
    pub(crate) fn time<T>(&mut self, operation: usize, work: impl FnOnce() -> T) -> T {
        let started = self.due.take().map_or_else(Instant::now, wait_until);
        let answer = work();
        self.latencies[operation].1.saturating_record(started.elapsed().as_nanos() as u64);
        answer
    }

    /// Under `--verify`, counts a wrong value unless `is_right`. `what` names the value.
    pub(crate) fn check(&mut self, is_right: impl FnOnce() -> bool, what: impl FnOnce() -> String) {
        if self.verify && !is_right() {
            self.wrong_values += 1;
            self.first_failure.get_or_insert_with(|| format!("{} is wrong", what()));
        }
    }

    pub(super) fn fail(&mut self, error: &nvtier::Error) {
        self.errors += 1;
        self.first_failure.get_or_insert_with(|| error.to_string());
    }

    /// Adds up `parts`, and leaves them empty.
    pub(super) fn drain<'a>(
        operations: &[&'static str],
        parts: impl Iterator<Item = &'a mut Self>,
    ) -> Self {
        let mut sum = Self::new(operations, false);
        for part in parts {
            let part = std::mem::replace(part, Self::new(operations, part.verify));
            for ((_, all), (_, some)) in sum.latencies.iter_mut().zip(part.latencies) {
                *all += some;
            }
            sum.errors += part.errors;
            sum.wrong_values += part.wrong_values;
            sum.first_failure = sum.first_failure.or(part.first_failure);
        }
        sum
    }

    /// The latencies of all operations together.
    pub(super) fn overall(&self) -> Histogram<u64> {
        self.latencies.iter().fold(histogram(), |all, (_, some)| all + some)
    }
}

fn wait_until(due: Instant) -> Instant {
    while let Some(left) = due.checked_duration_since(Instant::now()) {
        match left.checked_sub(SLEEP_SLACK) {
            Some(most) => thread::sleep(most),
            None => thread::yield_now(),
        }
    }
    due
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, HOUR_NANOS, 3).expect("the bounds are constants")
}
