//! YCSB's core workloads: their mixes, their keys, and how they choose a record.

use fastrand::Rng;

use super::Zipf;

pub(crate) const FIELDS: usize = 10;
pub(crate) const FIELD_BYTES: usize = 100;

const LONGEST_SCAN: usize = 100;
const SHAPE: f64 = 0.99;

/// The scrambled generator draws from this many ranks, however few records there are.
const SCRAMBLED_RANKS: u64 = 10_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operation {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
}

impl Operation {
    pub(crate) const NAMES: [&str; 5] = ["read", "update", "insert", "scan", "read-modify"];
}

/// Every core workload has two operations at most.
#[derive(Clone, Copy)]
pub(crate) struct Mix {
    pub(crate) name: &'static str,
    pub(crate) distribution: Distribution,
    pub(crate) main: Operation,
    percent: u8,
    rest: Operation,
}

impl Mix {
    pub(crate) const A: Self = Self::reads("ycsb-a", 50, Operation::Update);
    pub(crate) const B: Self = Self::reads("ycsb-b", 95, Operation::Update);
    pub(crate) const C: Self = Self::reads("ycsb-c", 100, Operation::Read);
    pub(crate) const D: Self =
        Self { distribution: Distribution::Latest, ..Self::reads("ycsb-d", 95, Operation::Insert) };
    pub(crate) const E: Self =
        Self { main: Operation::Scan, ..Self::reads("ycsb-e", 95, Operation::Insert) };
    pub(crate) const F: Self = Self::reads("ycsb-f", 50, Operation::ReadModifyWrite);

    const fn reads(name: &'static str, percent: u8, rest: Operation) -> Self {
        Self { name, distribution: Distribution::Scrambled, main: Operation::Read, percent, rest }
    }

    pub(crate) fn sample(&self, rng: &mut Rng) -> Operation {
        if rng.u8(..100) < self.percent { self.main } else { self.rest }
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Distribution {
    /// YCSB's "zipfian": Zipf 0.99 over ten billion ranks, hashed onto the records
    Scrambled,
    /// Zipf 0.99 over the records themselves, which is more skewed
    Zipf,
    /// Every record alike
    Uniform,
    /// Zipf 0.99 over the records by age, the newest first
    Latest,
}

/// Chooses records by number. They are numbered from 0 in the order of insertion.
pub(crate) struct Chooser {
    distribution: Distribution,
    loaded: u64,
    ranks: Zipf,
}

impl Chooser {
    pub(crate) fn new(distribution: Distribution, loaded: u64) -> Self {
        let ranks = match distribution {
            Distribution::Scrambled => SCRAMBLED_RANKS,
            _ => loaded,
        };
        Self { distribution, loaded, ranks: Zipf::new(ranks, SHAPE) }
    }

    /// `present` counts the loaded records and those inserted since.
    pub(crate) fn sample(&self, present: u64, rng: &mut Rng) -> u64 {
        match self.distribution {
            Distribution::Scrambled => fnv(self.ranks.sample(rng)) % self.loaded,
            Distribution::Zipf => self.ranks.sample(rng),
            Distribution::Uniform => rng.u64(..self.loaded),
            Distribution::Latest => present - 1 - self.ranks.sample(rng),
        }
    }
}

/// The hash scatters neighbouring numbers, and so the popular records, over the key space.
pub(crate) fn key(record: u64) -> Vec<u8> {
    format!("user{}", fnv(record)).into_bytes()
}

pub(crate) fn scan_length(rng: &mut Rng) -> usize {
    rng.usize(1..=LONGEST_SCAN)
}

/// FNV-1a, made positive as a Java `long`.
fn fnv(number: u64) -> u64 {
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    (number.to_le_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, mix) as i64).unsigned_abs()
}

#[cfg(test)]
mod tests {
    use super::Operation::*;
    use super::*;

    const RECORDS: u64 = 10_000;
    const DRAWS: usize = 200_000;

    /// Each record's share of the draws.
    fn shares(distribution: Distribution, present: u64) -> Vec<f64> {
        let (chooser, mut rng) = (Chooser::new(distribution, RECORDS), Rng::with_seed(1));
        let mut shares = vec![0.0; present as usize];
        for _ in 0..DRAWS {
            shares[chooser.sample(present, &mut rng) as usize] += 1.0 / DRAWS as f64;
        }
        shares
    }

    fn weight(ranks: u64) -> f64 {
        (1..=ranks).map(|rank| (rank as f64).powf(-0.99)).sum()
    }

    fn assert_zipf(by_rank: &[f64]) {
        for (top, tolerance) in [(1, 0.003), (2, 0.003), (100, 0.02), (2500, 0.01)] {
            let share: f64 = by_rank[..top].iter().sum();
            let law = weight(top as u64) / weight(RECORDS);
            assert!((share - law).abs() < tolerance, "top {top}: {share} for {law}");
        }
    }

    #[test]
    fn mixes_match_ycsb() {
        for (mix, percents) in [
            (Mix::A, [50, 50, 0, 0, 0]),
            (Mix::B, [95, 5, 0, 0, 0]),
            (Mix::C, [100, 0, 0, 0, 0]),
            (Mix::D, [95, 0, 5, 0, 0]),
            (Mix::E, [0, 0, 5, 95, 0]),
            (Mix::F, [50, 0, 0, 0, 50]),
        ] {
            let mut rng = Rng::with_seed(1);
            let drawn: Vec<_> = (0..100_000).map(|_| mix.sample(&mut rng)).collect();
            let percent = |wanted| (drawn.iter().filter(|&&op| op == wanted).count() + 500) / 1000;
            let found = [Read, Update, Insert, Scan, ReadModifyWrite].map(percent);
            assert_eq!(found, percents, "{}", mix.name);
        }
    }

    #[test]
    fn keys_are_those_that_ycsb_loads() {
        assert_eq!([key(0), key(1)], [b"user6284781860667377211", b"user8517097267634966620"]);
    }

    #[test]
    fn scrambled_ranks_have_their_share_of_ten_billion() {
        const ZETA: f64 = 26.469_028_201_783_02;
        let shares = shares(Distribution::Scrambled, RECORDS);
        for rank in [0, 1] {
            let share = shares[(fnv(rank) % RECORDS) as usize];
            let law = (rank as f64 + 1.0).powf(-0.99) / ZETA;
            assert!((share - law).abs() < 0.0015, "rank {rank}: {share} for {law}");
        }
        assert!(shares.iter().filter(|&&share| share == 0.0).count() < 10, "the tail covers all");
    }

    #[test]
    fn plain_zipf_follows_the_law_over_the_record_count() {
        assert_zipf(&shares(Distribution::Zipf, RECORDS));
    }

    #[test]
    fn latest_follows_the_law_from_the_newest_record_back() {
        let mut shares = shares(Distribution::Latest, RECORDS + 500);
        shares.reverse();
        assert_zipf(&shares);
    }

    #[test]
    fn uniform_favours_no_part() {
        for part in shares(Distribution::Uniform, RECORDS).chunks(100) {
            assert!((part.iter().sum::<f64>() - 0.01).abs() < 0.001);
        }
    }

    #[test]
    fn scan_lengths_are_uniform_from_1_to_100() {
        let (mut rng, mut counts) = (Rng::with_seed(1), [0; 100]);
        (0..100_000).for_each(|_| counts[scan_length(&mut rng) - 1] += 1);
        assert!(counts.iter().all(|count| (870..1130).contains(count)), "{counts:?}");
    }
}
