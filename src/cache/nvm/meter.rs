//! Drives [`Wear`] for the writer: waits for the budget, and saves the ledger in the superblock.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::geometry::Geometry;
use super::log::Log;
use super::policy::Policy;
use super::superblock::Superblock;
use crate::device::AlignedBuf;
use crate::wear::{self, Permit, StoredLedger, Urgency, Wear};
use crate::{Error, Result};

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
    wear::lease_after(bytes_written, ceiling)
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
    wear: Wear,
    wall_clock: fn() -> SystemTime,
    /// How many of this process's bytes `wear` has been told of.
    reported: u64,
}

impl Meter {
    pub(super) fn new(
        log: Arc<Log>,
        superblock: Superblock,
        wear: Wear,
        wall_clock: fn() -> SystemTime,
    ) -> Self {
        Self { log, superblock, wear, wall_clock, reported: 0 }
    }

    /// Pays for `bytes` that are about to be written, and for `advance` that may be written later.
    pub(super) fn spend(
        &mut self,
        bytes: usize,
        advance: usize,
        shortfall: Shortfall,
    ) -> Result<(), Stop> {
        self.obtain(shortfall, |wear, urgency, now| {
            wear.request(bytes as u64, advance as u64, urgency, now)
        })
    }

    /// Records that a segment now has a seal of ours, before anything else is written to it.
    pub(super) fn begin_segment(
        &mut self,
        segment: usize,
        shortfall: Shortfall,
    ) -> Result<(), Stop> {
        let begun = self.superblock.segments_begun;
        if segment as u32 >= begun {
            self.superblock.segments_begun = segment as u32 + 1;
            self.obtain(shortfall, Wear::request_save)
                .inspect_err(|_| self.superblock.segments_begun = begun)?;
        }
        Ok(())
    }

    pub(super) fn segments_begun(&self) -> usize {
        self.superblock.segments_begun as usize
    }

    /// Makes the ledger exact, if it is not, and gives up the lease.
    pub(super) fn settle(&mut self, shortfall: Shortfall) -> Result<(), Stop> {
        self.obtain(shortfall, Wear::settle)
    }

    /// Writes both copies, so that neither describes an earlier layout.
    pub(super) fn save_both(&mut self) -> Result<()> {
        for _ in 0..2 {
            if let Err(Stop::Device(error)) = self.obtain(Shortfall::Overdraw, Wear::request_save) {
                return Err(error);
            }
        }
        Ok(())
    }

    fn obtain(
        &mut self,
        shortfall: Shortfall,
        ask: impl Fn(&mut Wear, Urgency, Duration) -> Permit,
    ) -> Result<(), Stop> {
        let urgency =
            if shortfall == Shortfall::Overdraw { Urgency::Overdraw } else { Urgency::CanWait };
        loop {
            let (now, written) = (self.log.io.now(), self.log.io.bytes_written.get());
            self.wear.note_written(written - std::mem::replace(&mut self.reported, written));
            self.wear.set_wall_clock((self.wall_clock)(), now);
            let permit = ask(&mut self.wear, urgency, now);
            if let Some((shared, bucket)) =
                self.log.policy.allowance.as_ref().zip(self.wear.bucket())
            {
                *shared.lock() = bucket;
            }
            match permit {
                Permit::Granted => return Ok(()),
                Permit::AfterSaving(ledger) => {
                    let saved = self.save(ledger);
                    self.wear.end_save(saved.is_ok());
                    return Ok(saved?);
                }
                Permit::Wait(wait)
                    if shortfall == Shortfall::Wait && self.log.queue.sleep(wait) => {}
                Permit::Wait(_) | Permit::Busy => return Err(Stop::Budget),
            }
        }
    }

    fn save(&mut self, ledger: StoredLedger) -> Result<()> {
        // After a failure the same copy is written again, as the other may be the only sound one.
        let generation = self.superblock.generation.wrapping_add(1);
        let next = Superblock { generation, wear: ledger, ..self.superblock };
        let mut page = AlignedBuf::zeroed(self.log.geometry.page());
        next.encode(&mut page);
        self.log.io.write(&page, next.offset())?;
        self.log.io.sync()?;
        self.superblock = next;
        Ok(())
    }
}
