//! db_bench's mixgraph: the model of ZippyDB from Cao et al., "Characterizing, Modeling, and
//! Benchmarking RocksDB Key-Value Workloads at Facebook" (FAST 2020).

use fastrand::Rng;

use super::stream;

pub(crate) const LOADED_VALUE_BYTES: usize = 43;

const KEY_BYTES: usize = 48;
const RANGES: u64 = 30;

/// The mix is dealt in thousandths.
const MIX: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operation {
    Get,
    Put { bytes: usize },
    Seek { pairs: usize },
}

pub(crate) struct Model {
    records: u64,
    /// For each key range, the share of accesses that go to it and to those before it.
    cumulative: Vec<f64>,
}

impl Model {
    pub(crate) fn new(records: u64) -> Self {
        let weight = |x: f64| 14.18 * (-2.917 * x).exp() + 0.0164 * (-0.08082 * x).exp();
        let mut weights: Vec<_> = (1..=RANGES).map(|x| weight(x as f64)).collect();
        // As in db_bench, the hot keys are the same whatever the seed.
        stream(0, &[]).shuffle(&mut weights);
        let total: f64 = weights.iter().sum();
        let add = |sum: &mut f64, weight| {
            *sum += weight / total;
            Some(*sum)
        };
        Self { records, cumulative: weights.into_iter().scan(0.0, add).collect() }
    }

    /// A record's number, and what to do with it. As in db_bench, one draw among the records
    /// decides everything, so a key keeps meeting the same few operations and sizes.
    pub(crate) fn sample(&self, rng: &mut Rng) -> (u64, Operation) {
        let draws = self.records.next_multiple_of(MIX);
        let draw = rng.u64(..draws);
        let u = (draw + 1) as f64 / draws as f64;
        let operation = match draw % MIX {
            ..830 => Operation::Get,
            830..970 => Operation::Put { bytes: value_bytes(u) },
            _ => Operation::Seek { pairs: scan_length(u) },
        };
        (self.record(draw), operation)
    }

    fn record(&self, draw: u64) -> u64 {
        let share = stream(1, &[draw]).f64();
        let range = (self.cumulative.partition_point(|&sum| sum <= share) as u64).min(RANGES - 1);
        let size = (self.records / RANGES).max(1);
        let u = (draw % size) as f64 / size as f64;
        let rank = (u / 0.002_312).powf(1.0 / 0.3467).ceil() as u64;
        (range * size + stream(2, &[rank]).u64(..size)) % self.records
    }
}

/// Keys sort as their numbers do.
pub(crate) fn key(record: u64) -> [u8; KEY_BYTES] {
    let mut key = [b'0'; KEY_BYTES];
    key[..8].copy_from_slice(&record.to_be_bytes());
    key
}

fn value_bytes(u: f64) -> usize {
    let bytes = pareto(u, 0.2615, 25.45) as usize;
    (if bytes > 1024 { bytes % 1024 } else { bytes }).max(10)
}

fn scan_length(u: f64) -> usize {
    (pareto(u, 2.517, 14.236) % 10_000.0) as usize
}

/// The value that a share `u` of a generalised Pareto distribution lies above.
fn pareto(u: f64, k: f64, sigma: f64) -> f64 {
    (sigma * (u.powf(-k) - 1.0) / k).ceil()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(records: u64) -> Vec<(u64, Operation)> {
        let (model, mut rng) = (Model::new(records), Rng::with_seed(1));
        (0..300_000).map(|_| model.sample(&mut rng)).collect()
    }

    fn share<T>(all: &[T], is_counted: impl Fn(&T) -> bool) -> f64 {
        all.iter().filter(|item| is_counted(item)).count() as f64 / all.len() as f64
    }

    #[track_caller]
    fn assert_near(found: f64, expected: f64, tolerance: f64) {
        assert!((found - expected).abs() < tolerance, "{found} for {expected}");
    }

    /// The distribution function, which the generator inverts.
    fn at_most(x: usize, k: f64, sigma: f64) -> f64 {
        1.0 - (1.0 + k * x as f64 / sigma).powf(-1.0 / k)
    }

    #[test]
    fn the_mix_matches_the_paper_at_any_scale() {
        for records in [1, 29, 1234, 50_000_000] {
            let drawn = draw(records);
            assert_near(share(&drawn, |(_, op)| *op == Operation::Get), 0.83, 0.003);
            assert_near(share(&drawn, |(_, op)| matches!(op, Operation::Put { .. })), 0.14, 0.003);
            assert!(drawn.iter().all(|(record, _)| *record < records));
        }
    }

    #[test]
    fn the_hottest_key_ranges_take_their_published_shares() {
        let (drawn, mut shares) = (draw(30_000_000), [0.0; 30]);
        drawn.iter().for_each(|(record, _)| shares[*record as usize / 1_000_000] += 1.0 / 3e5);
        assert!(!shares.is_sorted_by(|a, b| a + 0.002 >= *b), "the ranges are shuffled");
        shares.sort_by(|a: &f64, b| b.total_cmp(a));
        for (share, expected) in shares.into_iter().zip([0.791, 0.056, 0.015]) {
            assert_near(share, expected, 0.003);
        }
    }

    #[test]
    fn keys_within_a_range_follow_the_power_law() {
        let mut offsets = Vec::from_iter(draw(30_000_000).iter().map(|draw| draw.0 % 1_000_000));
        offsets.sort_unstable();
        let hottest = offsets.chunk_by(|a, b| a == b).map(<[_]>::len).max().unwrap();
        assert_near(hottest as f64 / 3e5, 0.002_312, 0.0003);
        let top: std::collections::HashSet<_> =
            (1..=1000).map(|rank| stream(2, &[rank]).u64(..1_000_000)).collect();
        // Colder ranks land on those keys too, one time in a thousand.
        let law = 0.002_312 * 1000_f64.powf(0.3467) + 0.001;
        assert_near(share(&offsets, |offset| top.contains(offset)), law, 0.0015);
    }

    #[test]
    fn value_sizes_and_scan_lengths_are_pareto_within_their_bounds() {
        let (mut sizes, mut lengths) = (Vec::new(), Vec::new());
        for (_, operation) in draw(50_000_000) {
            match operation {
                Operation::Get => {}
                Operation::Put { bytes } => sizes.push(bytes),
                Operation::Seek { pairs } => lengths.push(pairs),
            }
        }
        for x in [10, 20, 50, 200] {
            assert_near(share(&sizes, |&bytes| bytes <= x), at_most(x, 0.2615, 25.45), 0.008);
            assert_near(share(&lengths, |&pairs| pairs <= x), at_most(x, 2.517, 14.236), 0.02);
        }
        assert!(sizes.iter().all(|bytes| (10..=1024).contains(bytes)));
        assert!((9_000..10_000).contains(lengths.iter().max().unwrap()));
    }
}
