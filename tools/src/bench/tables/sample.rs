//! Picks the keys to read, about one from each block, with checksums of what they must give.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;
use nvtier::{Bytes, Table, TableInfo};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::progress;

pub(super) const SCAN_PAIRS: usize = 16;

/// The memory for the sample. Past about two million blocks, only some of them get a key.
pub(super) const BUDGET: usize = 128 << 20;

pub(super) struct Probe {
    pub(super) table: usize,
    pub(super) key: Box<[u8]>,
    value_checksum: u64,
    /// Covers the [`SCAN_PAIRS`] pairs from `key` on, or as many as the table has left.
    scan_checksum: u64,
}

impl Probe {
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

/// Scans `tables`, several at a time. Each gets a part of `budget` in step with its blocks.
pub(super) fn take(tables: Vec<Table>, infos: &[TableInfo], budget: usize) -> Result<Vec<Probe>> {
    let blocks: u64 = infos.iter().map(|info| info.data_blocks).sum();
    let bar = progress::count("sampling keys", infos.iter().map(|info| info.entries).sum());
    let sample = |position: usize| {
        let info = &infos[position];
        let share = budget as f64 * info.data_blocks as f64 / blocks as f64;
        let stride = info.entries as f64 / info.data_blocks as f64;
        let mut sampler = Sampler::new(position, stride, share as usize);
        for pair in tables[position].iter() {
            let (key, value) = pair?;
            sampler.see(&key, &value);
            if sampler.seen.is_multiple_of(1024) {
                bar.inc(1024);
            }
        }
        Ok(sampler.probes)
    };

    let next = AtomicUsize::new(0);
    let work = || -> nvtier::Result<Vec<Vec<Probe>>> {
        let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let samples: nvtier::Result<_> =
            claims.take_while(|&claim| claim < tables.len()).map(sample).collect();
        samples.inspect_err(|_| next.store(tables.len(), Ordering::Relaxed))
    };
    let threads = thread::available_parallelism().map_or(1, NonZero::get).min(tables.len());
    let samples = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let joined =
            workers.into_iter().map(|worker| worker.join().expect("sampling does not panic"));
        joined.collect::<Result<Vec<_>, _>>()
    })?;
    let mut samples: Vec<_> = samples.into_iter().flatten().collect();
    samples.sort_by_key(|probes| probes.first().map(|probe| probe.table));
    Ok(samples.into_iter().flatten().collect())
}

/// Keeps evenly spaced keys of one table, and spaces them twice as wide when they pass the budget.
struct Sampler {
    table: usize,
    /// Pairs from one probe to the next.
    stride: f64,
    budget: usize,
    bytes: usize,
    seen: usize,
    probes: Vec<Probe>,
}

impl Sampler {
    fn new(table: usize, stride: f64, budget: usize) -> Self {
        Self { table, stride: stride.max(1.0), budget, bytes: 0, seen: 0, probes: Vec::new() }
    }

    fn see(&mut self, key: &[u8], value: &[u8]) {
        let (stride, seen, value_checksum) = (self.stride, self.seen, xxh3_64(value));
        let place = |probe: usize| (probe as f64 * stride) as usize;
        if seen == place(self.probes.len()) {
            let probe =
                Probe { table: self.table, key: key.into(), value_checksum, scan_checksum: 0 };
            self.bytes += probe.bytes();
            self.probes.push(probe);
        }
        let latest = self.probes.iter_mut().enumerate().rev();
        for (_, probe) in latest.take_while(|&(number, _)| seen - place(number) < SCAN_PAIRS) {
            probe.scan_checksum = extend(probe.scan_checksum, key, value_checksum);
        }
        self.seen += 1;
        while self.bytes > self.budget && self.probes.len() > 1 {
            self.probes = self.probes.drain(..).step_by(2).collect();
            self.bytes = self.probes.iter().map(Probe::bytes).sum();
            self.stride *= 2.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(stride: f64, budget: usize) -> (Vec<(Bytes, Bytes)>, Vec<Probe>) {
        let pair = |n: u32| (Bytes::from(n.to_be_bytes().to_vec()), Bytes::from(n.to_string()));
        let pairs: Vec<_> = (0..10_000).map(pair).collect();
        let mut sampler = Sampler::new(0, stride, budget);
        pairs.iter().for_each(|(key, value)| sampler.see(key, value));
        (pairs, sampler.probes)
    }

    fn place(probe: &Probe) -> usize {
        u32::from_be_bytes((*probe.key).try_into().unwrap()) as usize
    }

    #[test]
    fn a_sample_within_its_budget_has_one_key_for_each_block() {
        assert_eq!(sample(2.5, usize::MAX).1.len(), 4000);
    }

    #[test]
    fn a_sample_over_its_budget_is_thinned_evenly() {
        let (_, probes) = sample(2.5, 10_000);
        assert!((5_000..=10_000).contains(&probes.iter().map(Probe::bytes).sum::<usize>()));
        let gap = 10_000 / probes.len();
        assert!(probes.windows(2).all(|two| (place(&two[1]) - place(&two[0])).abs_diff(gap) <= 1));
    }

    #[test]
    fn checksums_accept_the_right_answer_and_no_other() {
        for budget in [usize::MAX, 100_000] {
            let (pairs, probes) = sample(2.3, budget);
            for probe in &probes {
                let mut scan: Vec<_> =
                    pairs[place(probe)..].iter().take(SCAN_PAIRS).cloned().collect();
                assert!(probe.has_value(&scan[0].1) && probe.has_scan(&scan));
                assert!(!probe.has_value(b"other") && !probe.has_scan(&scan[..scan.len() - 1]));
                scan.last_mut().unwrap().1 = "other".into();
                assert!(!probe.has_scan(&scan));
            }
        }
    }
}
