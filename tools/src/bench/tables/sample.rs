//! Picks the keys to read, about one from each block, with checksums of what they must give.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use nvtier::{Bytes, Cache, ErrorKind, Result, Table};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::snapshot::OpenTable;
use crate::progress;

pub(super) const SCAN_PAIRS: usize = 16;

/// The memory for the sample. Past about two million blocks, only some of them get a key.
pub(super) const BUDGET: usize = 128 << 20;

pub(super) struct SampledKey {
    pub(super) table: usize,
    pub(super) key: Box<[u8]>,
    value_checksum: u64,
    /// Covers the [`SCAN_PAIRS`] pairs from `key` on, or as many as the table has left.
    scan_checksum: u64,
}

impl SampledKey {
    pub(super) fn in_table(self, table: usize) -> Self {
        Self { table, ..self }
    }

    pub(super) fn has_value(&self, value: &[u8]) -> bool {
        xxh3_64(value) == self.value_checksum
    }

    pub(super) fn has_scan(&self, pairs: &[(Bytes, Bytes)]) -> bool {
        pairs.iter().fold(0, |sum, (key, value)| extend(sum, key, xxh3_64(value)))
            == self.scan_checksum
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.key.len()
    }
}

fn extend(scan_checksum: u64, key: &[u8], value_checksum: u64) -> u64 {
    xxh3_64_with_seed(key, scan_checksum.rotate_left(1) ^ value_checksum)
}

/// The keys picked from one table.
pub(super) struct Sample {
    pub(super) keys: Vec<SampledKey>,
    /// Whether it has entries, such as merge operands, that could only be read as they are stored.
    pub(super) is_raw: bool,
}

/// Scans `tables`, several at a time, and gives each one's outcome in order. Each gets a part of
/// `budget` in step with its blocks.
pub(super) fn take(tables: &[OpenTable], budget: usize) -> Vec<Result<Sample>> {
    let blocks: u64 = tables.iter().map(|it| it.info.data_blocks).sum();
    let bar = progress::count("sampling keys", tables.iter().map(|it| it.info.entries).sum());
    let scan = |position: usize, table: &Table| -> Result<Vec<SampledKey>> {
        let info = &tables[position].info;
        let share = budget as f64 * info.data_blocks as f64 / blocks as f64;
        let stride = info.entries as f64 / info.data_blocks as f64;
        let mut sampler = Sampler::new(stride, share as usize);
        for pair in table {
            let (key, value) = pair?;
            sampler.see(&key, &value);
            if sampler.seen.is_multiple_of(1024) {
                bar.inc(1024);
            }
        }
        Ok(sampler.keys)
    };
    let sample = |position: usize| {
        let table = &tables[position].table;
        match scan(position, table) {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                let raw = table.reopen_raw(&Cache::builder().dram(0).open()?)?;
                Ok(Sample { keys: scan(position, &raw)?, is_raw: true })
            }
            keys => Ok(Sample { keys: keys?, is_raw: false }),
        }
    };

    let next = AtomicUsize::new(0);
    let work = || -> Vec<_> {
        let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let claims = claims.take_while(|&claim| claim < tables.len());
        claims.map(|position| (position, sample(position))).collect()
    };
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(tables.len());
    let mut samples: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|it| it.join().expect("sampling does not panic")).collect()
    });
    samples.sort_by_key(|&(position, _)| position);
    samples.into_iter().map(|(_, sample)| sample).collect()
}

/// Keeps evenly spaced keys of one table, and spaces them twice as wide when they pass the budget.
struct Sampler {
    /// Pairs from one key to the next.
    stride: f64,
    budget: usize,
    bytes: usize,
    seen: usize,
    keys: Vec<SampledKey>,
}

impl Sampler {
    fn new(stride: f64, budget: usize) -> Self {
        Self { stride: stride.max(1.0), budget, bytes: 0, seen: 0, keys: Vec::new() }
    }

    fn see(&mut self, key: &[u8], value: &[u8]) {
        let (stride, seen, value_checksum) = (self.stride, self.seen, xxh3_64(value));
        let place = |number: usize| (number as f64 * stride) as usize;
        if seen == place(self.keys.len()) {
            let sampled =
                SampledKey { table: 0, key: key.into(), value_checksum, scan_checksum: 0 };
            self.bytes += sampled.bytes();
            self.keys.push(sampled);
        }
        let latest = self.keys.iter_mut().enumerate().rev();
        for (_, sampled) in latest.take_while(|&(number, _)| seen - place(number) < SCAN_PAIRS) {
            sampled.scan_checksum = extend(sampled.scan_checksum, key, value_checksum);
        }
        self.seen += 1;
        while self.bytes > self.budget && self.keys.len() > 1 {
            self.keys = self.keys.drain(..).step_by(2).collect();
            self.bytes = self.keys.iter().map(SampledKey::bytes).sum();
            self.stride *= 2.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(stride: f64, budget: usize) -> (Vec<(Bytes, Bytes)>, Vec<SampledKey>) {
        let pair = |n: u32| (Bytes::from(n.to_be_bytes().to_vec()), Bytes::from(n.to_string()));
        let pairs: Vec<_> = (0..10_000).map(pair).collect();
        let mut sampler = Sampler::new(stride, budget);
        pairs.iter().for_each(|(key, value)| sampler.see(key, value));
        (pairs, sampler.keys)
    }

    fn place(sampled: &SampledKey) -> usize {
        u32::from_be_bytes((*sampled.key).try_into().unwrap()) as usize
    }

    #[test]
    fn a_sample_within_its_budget_has_one_key_for_each_block() {
        assert_eq!(sample(2.5, usize::MAX).1.len(), 4000);
    }

    #[test]
    fn a_sample_over_its_budget_is_thinned_evenly() {
        let (_, keys) = sample(2.5, 10_000);
        assert!((5_000..=10_000).contains(&keys.iter().map(SampledKey::bytes).sum::<usize>()));
        let gap = 10_000 / keys.len();
        assert!(keys.windows(2).all(|two| (place(&two[1]) - place(&two[0])).abs_diff(gap) <= 1));
    }

    #[test]
    fn checksums_accept_the_right_answer_and_no_other() {
        for budget in [usize::MAX, 100_000] {
            let (pairs, keys) = sample(2.3, budget);
            for sampled in &keys {
                let mut scan: Vec<_> =
                    pairs[place(sampled)..].iter().take(SCAN_PAIRS).cloned().collect();
                assert!(sampled.has_value(&scan[0].1) && sampled.has_scan(&scan));
                assert!(!sampled.has_value(b"other") && !sampled.has_scan(&scan[..scan.len() - 1]));
                scan.last_mut().unwrap().1 = "other".into();
                assert!(!sampled.has_scan(&scan));
            }
        }
    }
}
