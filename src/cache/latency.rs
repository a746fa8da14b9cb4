//! Latency histograms that many threads can add to.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Each doubling of time is cut into `2^STEP_BITS` buckets.
const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;
/// Longer times, over 68 seconds, count as this.
const MAX_NANOS: u64 = (1 << 36) - 1;
const BUCKETS: usize = bucket(MAX_NANOS) + 1;

const fn bucket(nanos: u64) -> usize {
    let shift = (nanos | STEPS as u64).ilog2() - STEP_BITS;
    shift as usize * STEPS + (nanos >> shift) as usize
}

/// The first time past a bucket.
fn bucket_end(bucket: usize) -> Duration {
    let shift = (bucket / STEPS).saturating_sub(1);
    Duration::from_nanos(((bucket - shift * STEPS + 1) as u64) << shift)
}

pub(crate) struct Histogram {
    total_nanos: AtomicU64,
    counts: [AtomicU64; BUCKETS],
}

impl Default for Histogram {
    fn default() -> Self {
        Self { total_nanos: AtomicU64::new(0), counts: [const { AtomicU64::new(0) }; BUCKETS] }
    }
}

impl Histogram {
    pub(crate) fn record(&self, time: Duration) {
        let nanos = time.as_nanos().min(MAX_NANOS.into()) as u64;
        self.total_nanos.fetch_add(nanos, Relaxed);
        self.counts[bucket(nanos)].fetch_add(1, Relaxed);
    }

    /// What all of these have recorded.
    pub(crate) fn sum<'a>(histograms: impl IntoIterator<Item = &'a Self>) -> Latency {
        let mut sum = Latency { total: Duration::ZERO, counts: vec![0; BUCKETS] };
        for Self { total_nanos, counts } in histograms {
            sum.total += Duration::from_nanos(total_nanos.load(Relaxed));
            sum.counts.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count.load(Relaxed));
        }
        sum
    }
}

/// How long the reads that one tier served have taken.
#[derive(Clone, Default)]
pub struct Latency {
    total: Duration,
    counts: Vec<u64>,
}

impl Latency {
    /// How many reads were timed.
    pub fn samples(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The mean, or zero with no samples.
    pub fn mean(&self) -> Duration {
        self.total.div_f64(self.samples().max(1) as f64)
    }

    /// The time within which the given share of reads ended, such as 0.99, rounded up by at most an
    /// eighth. It is zero with no samples.
    pub fn quantile(&self, share: f64) -> Duration {
        let wanted = ((self.samples() as f64 * share.min(1.0)).ceil() as u64).max(1);
        self.cumulative().find(|&(_, seen)| seen >= wanted).map_or(Duration::ZERO, |(end, _)| end)
    }

    /// For each bucket, its end and the number of reads that took less.
    pub(crate) fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.counts.iter().enumerate().scan(0, |seen, (bucket, count)| {
            *seen += count;
            Some((bucket_end(bucket), *seen))
        })
    }

    pub(crate) fn total(&self) -> Duration {
        self.total
    }
}

impl std::fmt::Debug for Latency {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Latency")
            .field("samples", &self.samples())
            .field("mean", &self.mean())
            .field("p99", &self.quantile(0.99))
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_at_most_an_eighth_too_high() {
        let histogram = Histogram::default();
        (1..=10_000).for_each(|micros| histogram.record(Duration::from_micros(micros)));
        let latency = Histogram::sum([&histogram]);
        for share in [0.001, 0.5, 0.99, 1.0] {
            let ratio = latency.quantile(share).as_secs_f64() / (share * 0.01);
            assert!((1.0..=1.125).contains(&ratio), "quantile {share} is off by {ratio}");
        }
        assert_eq!(latency.mean(), Duration::from_nanos(5_000_500));
    }

    #[test]
    fn extreme_times_are_counted() {
        let histogram = Histogram::default();
        assert_eq!(Histogram::sum([&histogram]).quantile(0.5), Duration::ZERO);
        histogram.record(Duration::ZERO);
        histogram.record(Duration::MAX);
        assert_eq!(Histogram::sum([&histogram]).samples(), 2);
    }
}
