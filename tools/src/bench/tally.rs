//! Latencies and failures, as one thread counts them.

use std::thread;
use std::time::{Duration, Instant};

use super::latencies::Sample;

/// A sleep overshoots by about this much, which would pass for latency.
const SLEEP_SLACK: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(crate) struct Tally {
    /// Those that have yet to be handed in.
    pub(super) samples: Vec<Sample>,
    pub(super) errors: u64,
    pub(super) wrong_values: u64,
    pub(super) first_failure: Option<String>,
    /// At a fixed rate, when the next operation is meant to start.
    pub(super) due: Option<Instant>,
    verify: bool,
}

impl Tally {
    pub(super) fn new(verify: bool) -> Self {
        Self { verify, ..Self::default() }
    }

    /// Records how long `work` takes. Choosing a key and checking the answer belong outside it.
    ///
    /// At a fixed rate it waits until the operation is due, and a late start counts as latency.
    pub(crate) fn time<T>(&mut self, operation: usize, work: impl FnOnce() -> T) -> T {
        let started = self.due.take().map_or_else(Instant::now, wait_until);
        let answer = work();
        self.samples.push((operation, started.elapsed().as_nanos() as u64));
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

    /// Adds up the failures of `parts`, and leaves them empty.
    pub(super) fn drain<'a>(parts: impl Iterator<Item = &'a mut Self>) -> Self {
        let mut sum = Self::default();
        for part in parts {
            let part = std::mem::replace(part, Self::new(part.verify));
            sum.errors += part.errors;
            sum.wrong_values += part.wrong_values;
            sum.first_failure = sum.first_failure.or(part.first_failure);
        }
        sum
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
