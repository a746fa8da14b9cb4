//! The configurations to try.

use nvtier::{Admission, Placement};

use super::survey::Survey;
use crate::size;

const MIN_DRAM_BYTES: u64 = 64 << 10;
const MIN_NVM_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Config {
    pub(super) dram_bytes: u64,
    pub(super) nvm_bytes: u64,
    pub(super) admission: Admission,
    pub(super) placement: Placement,
}

impl Config {
    pub(super) fn dram_alone(dram_bytes: u64) -> Self {
        let (admission, placement) = Default::default();
        Self { dram_bytes, nvm_bytes: 0, admission, placement }
    }

    pub(super) fn total_bytes(self) -> u64 {
        self.dram_bytes.saturating_add(self.nvm_bytes)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Sweep (each a list, with commas)")]
pub(super) struct Sweep {
    /// Sizes of the DRAM tier [default: three, up to about an eighth of the footprint]
    #[arg(long, value_name = "LIST", value_parser = size::parse, value_delimiter = ',')]
    dram: Vec<u64>,

    /// Sizes of the NVM tier; 0 for none [default: 0 and six more, up to the footprint]
    #[arg(long, value_name = "LIST", value_parser = size::parse, value_delimiter = ',')]
    nvm_size: Vec<u64>,

    /// Admission rules: all, random, sim-lru, auto
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "all,auto")]
    admission: Vec<Admission>,

    /// Placements: through, dram-first, nvm-first, bidirectional
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "through")]
    placement: Vec<Placement>,
}

impl Sweep {
    /// Every combination, in the order of the lists.
    pub(super) fn configs(&self, survey: &Survey) -> Vec<Config> {
        let or_else =
            |given: &[u64], usual| distinct(if given.is_empty() { usual } else { given.into() });
        let dram =
            or_else(&self.dram, fractions(survey.block_bytes, &[128, 32, 8], MIN_DRAM_BYTES));
        let nvm = fractions(survey.stored_bytes, &[32, 16, 8, 4, 2, 1], MIN_NVM_BYTES);
        let nvm = or_else(&self.nvm_size, [vec![0], nvm].concat());
        let mut configs = Vec::new();
        for &dram_bytes in &dram {
            for &nvm_bytes in &nvm {
                for admission in distinct(self.admission.clone()) {
                    for placement in distinct(self.placement.clone()) {
                        configs.push(Config { dram_bytes, nvm_bytes, admission, placement });
                    }
                }
            }
        }
        configs
    }
}

/// Parts of the footprint, once that is rounded up to a power of two.
fn fractions(footprint: u64, divisors: &[u64], least: u64) -> Vec<u64> {
    let whole = footprint.min(16 << 40).next_power_of_two();
    divisors.iter().map(|divisor| (whole / divisor).max(least)).collect()
}

/// The first of each value, in order.
pub(super) fn distinct<T: PartialEq>(values: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for value in values {
        if !kept.contains(&value) {
            kept.push(value);
        }
    }
    kept
}
