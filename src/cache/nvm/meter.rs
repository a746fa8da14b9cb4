//! Pays for every write from the budget, and keeps the superblock's ledger ahead of the writes.
//!
//! Saving the superblock for each write would double their number, so a save also records a *lease*:
//! bytes that may be written before the next one. After a crash the budget takes the whole lease as
//! spent, and the ledger half of it. A lease is a small share of what the process has written, which
//! keeps both errors under one percent.

use std::sync::Arc;
use std::time::SystemTime;

use super::geometry::Geometry;
use super::ledger::micros_since_1970;
use super::log::Log;
use super::policy::Policy;
use super::superblock::Superblock;
use crate::device::AlignedBuf;
use crate::{Error, Result};

const LEASE_SHARE: u64 = 128;
const MAX_LEASE_BYTES: u64 = 256 << 20;

/// The part of a burst that is held back for writes that cannot wait: a mark for each segment, and
/// what it takes to close.
pub(super) fn reserve(geometry: &Geometry) -> u64 {
    (geometry.segments() * geometry.page()) as u64 + dearest_summary(geometry)
}

/// The most that a summary can cost, with its seal, its mark and a save of the ledger.
pub(super) fn dearest_summary(geometry: &Geometry) -> u64 {
    (geometry.summary_bytes(geometry.max_entries()) + 3 * geometry.page()) as u64
}

/// The lease to take when this process has written so many bytes.
pub(super) fn lease(bytes_written: u64, policy: &Policy) -> u64 {
    let ceiling = policy.allowance.as_ref().map_or(u64::MAX, |it| it.lock().ceiling());
    (bytes_written / LEASE_SHARE).min(MAX_LEASE_BYTES).min(ceiling / 8)
}

/// What to do when the budget cannot cover a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shortfall {
    /// Wait until it can, unless a flush or the close is asked for.
    Wait,
    Refuse,
    /// Take it from the [`reserve`]. The debt is repaid before anything else is written.
    Overdraw,
}

/// Why a write was not made.
pub(super) enum Stop {
    Budget,
    Device(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Device(error)
    }
}

pub(super) struct Meter {
    log: Arc<Log>,
    superblock: Superblock,
    wall_clock: fn() -> SystemTime,
    /// The ledger's time when the log was opened. From there it follows the monotonic clock.
    opened_at: u64,
    /// How many of this process's bytes the ledger has.
    recorded: u64,
    lease: u64,
}

impl Meter {
    pub(super) fn new(
        log: Arc<Log>,
        mut superblock: Superblock,
        wall_clock: fn() -> SystemTime,
    ) -> Self {
        let wear = &mut superblock.wear;
        if wear.lease > 0 {
            wear.record(wear.lease / 2, wear.saved_at);
        }
        let opened_at = wear.saved_at.max(micros_since_1970(wall_clock()));
        Self { log, superblock, wall_clock, opened_at, recorded: 0, lease: 0 }
    }

    /// Pays for `bytes` that are about to be written, and for `advance` that may be written later.
    pub(super) fn spend(
        &mut self,
        bytes: usize,
        advance: usize,
        shortfall: Shortfall,
    ) -> Result<(), Stop> {
        let cost = (bytes + advance) as u64;
        if cost <= self.lease {
            self.take(cost, shortfall)?;
            self.lease -= cost;
            return Ok(());
        }
        self.take(cost + self.page(), shortfall)?;
        Ok(self.save(bytes as u64, lease(self.log.io.bytes_written.get(), &self.log.policy))?)
    }

    /// Records that a segment now has a seal of ours, before anything else is written to it.
    pub(super) fn begin_segment(
        &mut self,
        segment: usize,
        shortfall: Shortfall,
    ) -> Result<(), Stop> {
        let begun = self.superblock.segments_begun;
        if segment as u32 >= begun {
            self.take(self.page(), shortfall)?;
            self.superblock.segments_begun = segment as u32 + 1;
            self.save(0, self.lease).inspect_err(|_| self.superblock.segments_begun = begun)?;
        }
        Ok(())
    }

    pub(super) fn segments_begun(&self) -> usize {
        self.superblock.segments_begun as usize
    }

    /// Makes the ledger exact, if it is not, and gives up the lease.
    pub(super) fn settle(&mut self, shortfall: Shortfall) -> Result<(), Stop> {
        if self.lease > 0 || self.log.io.bytes_written.get() > self.recorded {
            self.take(self.page(), shortfall)?;
            self.save(0, 0)?;
        }
        Ok(())
    }

    /// Writes both copies, so that neither describes an earlier layout.
    pub(super) fn save_both(&mut self) -> Result<()> {
        if let Some(allowance) = &self.log.policy.allowance {
            allowance.lock().charge(2 * self.page(), self.log.io.now());
        }
        self.save(0, 0)?;
        self.save(0, 0)
    }

    fn page(&self) -> u64 {
        self.log.geometry.page() as u64
    }

    fn take(&self, bytes: u64, shortfall: Shortfall) -> Result<(), Stop> {
        let Some(allowance) = &self.log.policy.allowance else { return Ok(()) };
        loop {
            let now = self.log.io.now();
            let Err(wait) = allowance.lock().take(bytes, now) else { return Ok(()) };
            match shortfall {
                Shortfall::Wait if self.log.queue.sleep(wait) => {}
                Shortfall::Wait | Shortfall::Refuse => return Err(Stop::Budget),
                Shortfall::Overdraw => {
                    allowance.lock().charge(bytes, now);
                    return Ok(());
                }
            }
        }
    }

    /// Saves a ledger that counts the `imminent` bytes as written.
    fn save(&mut self, imminent: u64, lease: u64) -> Result<()> {
        let (io, now) = (&self.log.io, self.log.io.now());
        let written = (io.bytes_written.get() + self.page() + imminent).max(self.recorded);
        let wear = &mut self.superblock.wear;
        wear.record(written - self.recorded, micros_since_1970((self.wall_clock)()));
        self.recorded = written;
        wear.lease = lease;
        wear.saved_at = self.opened_at.saturating_add(now.as_micros() as u64);
        (wear.debt, wear.budget) =
            self.log.policy.allowance.as_ref().map_or((0, u64::MAX), |allowance| {
                let allowance = allowance.lock();
                (allowance.debt(now), allowance.bytes_per_second())
            });

        // After a failure the same copy is written again, as the other may be the only sound one.
        let mut next = self.superblock.clone();
        next.generation = next.generation.wrapping_add(1);
        let mut page = AlignedBuf::zeroed(self.log.geometry.page());
        next.encode(&mut page);
        self.lease = 0;
        io.write(&page, next.offset())?;
        io.sync()?;
        (self.superblock, self.lease) = (next, lease);
        Ok(())
    }
}
