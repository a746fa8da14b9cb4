//! NVCache's rules for when the NVM tier costs more than it gives.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::cache::striped::SloppyCounter;
use crate::{Error, Result};

/// Past this many lookups and changes, both counts are halved, so the ratio follows the workload.
const WINDOW: u64 = 1 << 20;
const STEP: u64 = 16;

pub(crate) struct Bypass {
    /// The most blocks inserted and removed for each lookup.
    overhead_target: Option<f64>,
    lookups: SloppyCounter,
    changes: SloppyCounter,
    /// Set while small-bypass is on and DRAM has had room for everything.
    fits_in_dram: AtomicBool,
}

impl Bypass {
    pub(crate) fn new(overhead_target: Option<f64>, small_bypass: bool) -> Result<Self> {
        if let Some(target) = overhead_target.filter(|it| !(it.is_finite() && *it > 0.0)) {
            return Err(Error::invalid(format!(
                "the overhead target must be above 0, not {target}"
            )));
        }
        let (lookups, changes) = (SloppyCounter::new(STEP), SloppyCounter::new(STEP));
        Ok(Self { overhead_target, lookups, changes, fits_in_dram: small_bypass.into() })
    }

    /// Whether nothing is to be admitted now, and so nothing evicted.
    #[inline]
    pub(crate) fn applies(&self) -> bool {
        let too_dear = |target| self.changes.get() as f64 >= target * self.lookups.get() as f64;
        self.fits_in_dram.load(Relaxed) || self.overhead_target.is_some_and(too_dear)
    }

    #[inline]
    pub(crate) fn note_dram_eviction(&self) {
        if self.fits_in_dram.load(Relaxed) {
            self.fits_in_dram.store(false, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn note_lookup(&self) {
        self.count(&self.lookups);
    }

    /// A block has been inserted, removed or evicted.
    #[inline]
    pub(crate) fn note_change(&self) {
        self.count(&self.changes);
    }

    #[inline]
    fn count(&self, counter: &SloppyCounter) {
        if self.overhead_target.is_some() && counter.increment().is_some_and(|it| it >= WINDOW) {
            self.lookups.halve();
            self.changes.halve();
        }
    }
}
