//! What the tiers cost, draw and take.
//!
//! Prices and power are from table 1 of Kassa et al. (ACM Transactions on Storage, 2022); latencies
//! and endurance from table 1 of MyNVM (Eisenman et al., EuroSys 2018).

use std::time::Duration;

use serde::Serialize;

use super::counts::Counts;
use super::sweep::Config;
use crate::number;

const GB: f64 = 1e9;

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Hardware")]
pub(super) struct Hardware {
    /// Price of a GB of DRAM, in any currency
    #[arg(long, value_name = "N", value_parser = number::positive, default_value = "1")]
    pub(super) dram_price: f64,

    /// Price of a GB of NVM [default: 0.38 of --dram-price]
    #[arg(long, value_name = "N", value_parser = number::not_negative)]
    nvm_price: Option<f64>,

    /// Watts that a GB of DRAM draws
    #[arg(long, value_name = "N", value_parser = number::positive, default_value = "0.375")]
    pub(super) dram_watts: f64,

    /// Watts that a GB of NVM draws
    #[arg(long, value_name = "N", value_parser = number::not_negative, default_value = "0.098")]
    pub(super) nvm_watts: f64,

    /// Time of a DRAM hit
    #[arg(long, value_name = "TIME", value_parser = parse_latency, default_value = "75ns")]
    pub(super) dram_latency: Duration,

    /// Time of an NVM hit
    #[arg(long, value_name = "TIME", value_parser = parse_latency, default_value = "10us")]
    pub(super) nvm_latency: Duration,

    /// Time of a flash read
    #[arg(long, value_name = "TIME", value_parser = parse_latency, default_value = "100us")]
    pub(super) flash_latency: Duration,

    /// The NVM's endurance rating, in drive writes per day
    #[arg(long, value_name = "N", value_parser = number::positive, default_value = "30")]
    pub(super) rated_dwpd: f64,
}

/// The price and the power of both tiers.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Outlay {
    pub(super) cost: f64,
    pub(super) watts: f64,
}

impl Hardware {
    pub(super) fn nvm_price(&self) -> f64 {
        self.nvm_price.unwrap_or(0.38 * self.dram_price)
    }

    pub(super) fn outlay(&self, config: Config) -> Outlay {
        let (dram, nvm) = (config.dram_bytes as f64 / GB, config.nvm_bytes as f64 / GB);
        Outlay {
            cost: dram * self.dram_price + nvm * self.nvm_price(),
            watts: dram * self.dram_watts + nvm * self.nvm_watts,
        }
    }

    pub(super) fn mean_latency_us(&self, counts: Counts) -> f64 {
        let part = |reads, latency| counts.share(reads) * micros(latency);
        part(counts.dram_hits, self.dram_latency)
            + part(counts.nvm_hits, self.nvm_latency)
            + part(counts.flash_reads, self.flash_latency)
    }
}

pub(super) fn micros(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e3
}

pub(super) fn parse_latency(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(&text.trim().replace(['µ', 'μ'], "u"))
        .map_err(|_| "expected a time with its unit, such as 75ns, 12.5us or 1ms".into())
}
