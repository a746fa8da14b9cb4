//! How long each kind of operation took.

use hdrhistogram::Histogram;

const HOUR_NANOS: u64 = 3_600_000_000_000;

/// An operation's position in its workload's list, and its time in nanoseconds.
pub(super) type Sample = (usize, u64);

/// A histogram takes 270 KiB, so all threads share one of these and hand in their samples in batches.
pub(super) struct Latencies(pub(super) Vec<(&'static str, Histogram<u64>)>);

impl Latencies {
    pub(super) fn new(operations: &[&'static str]) -> Self {
        Self(operations.iter().map(|&name| (name, histogram())).collect())
    }

    /// Leaves `samples` empty.
    pub(super) fn take_in(&mut self, samples: &mut Vec<Sample>) {
        for (operation, nanos) in samples.drain(..) {
            self.0[operation].1.saturating_record(nanos);
        }
    }

    /// Of all operations together.
    pub(super) fn overall(&self) -> Histogram<u64> {
        self.0.iter().fold(histogram(), |all, (_, some)| all + some)
    }
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, HOUR_NANOS, 3).expect("the bounds are constants")
}
