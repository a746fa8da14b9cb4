//! The settings of an open record store.

use std::path::PathBuf;
use std::time::Duration;

use super::manifest::MAX_SEGMENT_BYTES;
use crate::device::IoOptions;
use crate::wear::Budget;
use crate::{Error, Result};

const MIN_DRAM_BYTES: u64 = 64 << 10;
const MIN_LOG_BYTES: u64 = 16 << 20;
const MAX_LOG_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug)]
pub(super) enum Nvm {
    Path(PathBuf),
    StandIn(Duration),
}

#[derive(Clone, Debug)]
pub(super) struct Config {
    pub dram_bytes: u64,
    pub nvm: Option<Nvm>,
    /// `None` takes the size that the device has.
    pub nvm_bytes: Option<u64>,
    pub io: IoOptions,
    pub budget: Option<Budget>,
    pub burst: Option<u64>,
    pub force: bool,
    /// Filled in at opening if it was not given.
    pub capacity: Option<u64>,
    pub log: bool,
    pub sync: bool,
    /// Tests make these three small.
    pub flash_segment_bytes: u32,
    pub min_log_bytes: u64,
    /// Without the log, how long after a change a checkpoint begins.
    pub save_delay: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            dram_bytes: 64 << 20,
            nvm: None,
            nvm_bytes: None,
            io: IoOptions::default(),
            budget: None,
            burst: None,
            force: false,
            capacity: None,
            log: true,
            sync: false,
            flash_segment_bytes: MAX_SEGMENT_BYTES,
            min_log_bytes: MIN_LOG_BYTES,
            save_delay: Duration::from_secs(10),
        }
    }
}

impl Config {
    pub(super) fn check(&self) -> Result<()> {
        if self.dram_bytes < MIN_DRAM_BYTES {
            let bytes = self.dram_bytes;
            return Err(Error::invalid(format!("records need 64 KiB of DRAM, not {bytes} bytes")));
        }
        if self.sync && !self.log {
            return Err(Error::invalid("syncing each write needs the log"));
        }
        Budget::rate(self.budget, self.burst, 0).map(drop)
    }

    /// The size of the log that calls for a checkpoint. That writes no more than the log holds.
    pub(super) fn log_limit(&self) -> u64 {
        self.dram_bytes.clamp(self.min_log_bytes, MAX_LOG_BYTES)
    }

    /// The capacity at which a disk with this much space for the store does not fill up, so that
    /// deleting is always possible. Up to half of each segment is dead.
    pub(super) fn safe_capacity(&self, disk_bytes: u64, nvm_bytes: u64) -> u64 {
        let reserve = 4 * (self.log_limit() + u64::from(self.flash_segment_bytes));
        let nvm_bytes = if self.budget.is_some() { 0 } else { nvm_bytes };
        (disk_bytes - reserve.min(disk_bytes / 2)).saturating_add(nvm_bytes) / 2
    }

    /// The DRAM that is kept free, so that writers need not wait for each eviction.
    pub(super) fn slack(&self) -> u64 {
        (self.dram_bytes / 8).min(32 << 20)
    }
}
