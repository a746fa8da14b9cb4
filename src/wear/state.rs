//! Pays for every write from the token bucket, and keeps the stored ledger ahead of the writes.
//!
//! Saving the ledger for each write would double their number, so a save also records a *lease*:
//! bytes that may be written before the next save. After a crash, nobody knows how much of the lease
//! was used. The bucket assumes all of it, and the ledger half. A lease is a small share of what the
//! process has written, which keeps both errors under one percent.

use std::time::{Duration, SystemTime};

use super::bucket::{SavedBucket, TokenBucket};
use super::ledger::{StoredLedger, micros_since_1970};

const LEASE_SHARE: u64 = 128;
const MAX_LEASE_BYTES: u64 = 256 << 20;

/// The lease to take when a process has written so many bytes, under a bucket with this ceiling.
fn lease_after(bytes_written: u64, ceiling: u64) -> u64 {
    (bytes_written / LEASE_SHARE).min(MAX_LEASE_BYTES).min(ceiling / 8)
}

/// The rate at which the token bucket fills, and the most that it holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub(crate) bytes_per_second: u64,
    pub(crate) ceiling: u64,
}

/// What happens to a request that the bucket cannot cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    CanWait,
    /// It is paid for all the same, and later requests wait until the debt is repaid.
    Overdraw,
    /// The same, unless that would take the bucket more than this far below empty.
    OverdrawUpTo(u64),
}

/// Why [`Wear::spend`] has paid nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    /// The tokens will be there after this long.
    Tokens(Duration),
    /// The tokens are there, also for the save that has to [renew](Wear::renew) the lease first.
    Lease,
}

/// What a save lets its owner write before the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lease {
    None,
    Same,
    AtLeast(u64),
}

/// The answer to a request.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub(crate) enum Permit {
    /// Paid for: go ahead.
    Granted,
    /// Paid for, and so is a save. Make this ledger durable, call [`Wear::end_save`], and go ahead
    /// only if the save succeeded.
    AfterSaving(StoredLedger),
    /// Nothing was paid. The tokens will be there after this long.
    Wait(Duration),
    /// Nothing was paid. The request needs a save, and one is under way: ask again when it ends.
    Busy,
}

/// The token bucket and the ledger of one device.
///
/// Call [`request`](Self::request) before each write, and [`note_written`](Self::note_written) for
/// all that is sent to the device, the saves of the ledger included. Call [`settle`](Self::settle)
/// when idle and before closing. An owner with many writes in flight uses [`spend`](Self::spend) and
/// [`renew`](Self::renew), which are the two halves of a request. Every `now` is the time since [`open`](Self::open).
#[derive(Clone, Debug)]
pub(crate) struct Wear {
    bucket: Option<TokenBucket>,
    ledger: StoredLedger,
    /// What one save of the ledger writes.
    save_bytes: u64,
    /// The ledger's time at the opening, in microseconds since 1970. It is never before the last save.
    opened_at: u64,
    /// The wall clock's time at the opening, which decides the day that writes are counted for.
    wall_clock_at_opening: u64,
    /// The bytes that this process has written, and how many of them `ledger` has.
    written: u64,
    recorded: u64,
    /// What may be written without another save.
    lease: u64,
    min_lease: u64,
    save: Save,
}

/// How the last save stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Save {
    /// Its success adds `extension` to the lease.
    UnderWay {
        extension: u64,
    },
    /// `is_leased` is whether the stored ledger has a lease, even one that is used up.
    Done {
        is_leased: bool,
    },
    Failed,
}

impl Wear {
    /// Goes on from the `ledger` that the device has, at `wall_clock`. A save writes `save_bytes`.
    pub(crate) fn open(
        mut ledger: StoredLedger,
        limit: Option<Limit>,
        save_bytes: u64,
        wall_clock: SystemTime,
    ) -> Self {
        let (saved, now) = (ledger.bucket(), micros_since_1970(wall_clock));
        if saved.lease > 0 {
            ledger.record(saved.lease / 2, saved.saved_at);
        }
        let restore = |rate, ceiling| TokenBucket::restore(rate, ceiling, saved, now);
        // An opening without a budget hands the debt on, so that it earns the next one no burst.
        if let Some(rate) = ledger.budget() {
            let debt = restore(rate, u64::MAX).debt(Duration::ZERO);
            ledger.set_bucket(SavedBucket { debt, ..saved }, Some(rate));
        }
        Self {
            bucket: limit.map(|limit| restore(limit.bytes_per_second, limit.ceiling)),
            ledger,
            save_bytes,
            opened_at: saved.saved_at.max(now),
            wall_clock_at_opening: now,
            written: 0,
            recorded: 0,
            lease: 0,
            min_lease: 0,
            save: Save::Done { is_leased: false },
        }
    }

    /// Makes the first leases larger, which spares saves and makes a crash less exact.
    pub(crate) fn with_min_lease(self, bytes: u64) -> Self {
        Self { min_lease: bytes, ..self }
    }

    /// A copy of the bucket, if there is a budget. It stays true until the next request.
    pub(crate) fn bucket(&self) -> Option<TokenBucket> {
        self.bucket
    }

    /// The most bytes that a request could ask for now, and not have to wait.
    pub(crate) fn affordable(&self, now: Duration) -> u64 {
        let available = self.bucket.map_or(u64::MAX, |bucket| bucket.available(now));
        available.min(self.lease).max(available.saturating_sub(self.save_bytes))
    }

    /// Follows a wall clock that may have been set since the opening. The bucket ignores it.
    pub(crate) fn set_wall_clock(&mut self, wall_clock: SystemTime, now: Duration) {
        self.wall_clock_at_opening =
            micros_since_1970(wall_clock).saturating_sub(now.as_micros() as u64);
    }

    /// All that has been [noted](Self::note_written) since the opening.
    pub(crate) fn bytes_written(&self) -> u64 {
        self.written
    }

    /// Counts bytes that were sent to the device, whether or not the write succeeded.
    pub(crate) fn note_written(&mut self, bytes: u64) {
        self.written += bytes;
    }

    /// Asks to write `bytes` now, and pays for an `advance` of bytes that may have to be written
    /// later without asking.
    pub(crate) fn request(
        &mut self,
        bytes: u64,
        advance: u64,
        urgency: Urgency,
        now: Duration,
    ) -> Permit {
        let cost = bytes + advance;
        if cost > self.lease {
            return self.begin_save(cost, bytes, self.usual_lease(), urgency, now);
        }
        self.pay(cost, urgency, now).map_or_else(Permit::Wait, |()| {
            self.lease -= cost;
            Permit::Granted
        })
    }

    /// Pays for `bytes` from the lease. Without a budget it always succeeds, as a ledger that is a
    /// moment behind breaks no promise; renew the lease when it [is spent](Self::is_lease_spent).
    pub(crate) fn spend(
        &mut self,
        bytes: u64,
        urgency: Urgency,
        now: Duration,
    ) -> Result<(), Shortage> {
        if self.bucket.is_some() && bytes > self.lease {
            // A lease that cannot be used at once might be given up again, and paid for in vain.
            self.check(bytes + 2 * self.save_bytes, urgency, now).map_err(Shortage::Tokens)?;
            return Err(Shortage::Lease);
        }
        self.pay(bytes, urgency, now).map_err(Shortage::Tokens)?;
        self.lease = self.lease.saturating_sub(bytes);
        Ok(())
    }

    pub(crate) fn is_lease_spent(&self) -> bool {
        self.lease == 0
    }

    /// Asks for a save that writes `bytes`, and that leaves this `lease`.
    pub(crate) fn renew(
        &mut self,
        lease: Lease,
        bytes: u64,
        urgency: Urgency,
        now: Duration,
    ) -> Permit {
        let lease = match lease {
            Lease::None => 0,
            Lease::Same => self.lease,
            Lease::AtLeast(bytes) => self.usual_lease().max(bytes),
        };
        let more = bytes.saturating_sub(self.save_bytes);
        self.begin_save(more, more, lease, urgency, now)
    }

    /// Whether the stored ledger is exact, and has no lease.
    pub(crate) fn is_settled(&self) -> bool {
        self.save == (Save::Done { is_leased: false }) && self.written <= self.recorded
    }

    /// Asks for a save that is needed for what is stored beside the ledger. The lease stays.
    pub(crate) fn request_save(&mut self, urgency: Urgency, now: Duration) -> Permit {
        self.begin_save(0, 0, self.lease, urgency, now)
    }

    /// Asks to make the stored ledger exact and to give up the lease. `Granted` means that it is so.
    pub(crate) fn settle(&mut self, urgency: Urgency, now: Duration) -> Permit {
        if self.is_settled() {
            return Permit::Granted;
        }
        self.begin_save(0, 0, 0, urgency, now)
    }

    /// Says whether the ledger of the last [`Permit::AfterSaving`] is now durable.
    pub(crate) fn end_save(&mut self, succeeded: bool) {
        (self.lease, self.save) = match self.save {
            Save::UnderWay { extension } if succeeded => {
                (self.lease + extension, Save::Done { is_leased: self.ledger.bucket().lease > 0 })
            }
            _ => (0, Save::Failed),
        };
    }

    fn pay(&mut self, bytes: u64, urgency: Urgency, now: Duration) -> Result<(), Duration> {
        self.check(bytes, urgency, now)?;
        self.bucket.iter_mut().for_each(|bucket| bucket.charge(bytes, now));
        Ok(())
    }

    fn check(&self, bytes: u64, urgency: Urgency, now: Duration) -> Result<(), Duration> {
        let overdraft = match urgency {
            Urgency::CanWait => 0,
            Urgency::OverdrawUpTo(bytes) => bytes,
            Urgency::Overdraw => u64::MAX,
        };
        self.bucket.map_or(Ok(()), |bucket| bucket.check(bytes, overdraft, now))
    }

    fn usual_lease(&self) -> u64 {
        let ceiling = self.bucket.map_or(u64::MAX, |bucket| bucket.ceiling());
        lease_after(self.written.max(self.min_lease * LEASE_SHARE), ceiling)
    }

    /// Pays `cost` and for a save, whose ledger counts the `imminent` bytes as written.
    fn begin_save(
        &mut self,
        cost: u64,
        imminent: u64,
        lease: u64,
        urgency: Urgency,
        now: Duration,
    ) -> Permit {
        if matches!(self.save, Save::UnderWay { .. }) {
            return Permit::Busy;
        }
        if let Err(wait) = self.pay(cost + self.save_bytes, urgency, now) {
            return Permit::Wait(wait);
        }
        let elapsed = now.as_micros() as u64;
        let total = (self.written + self.save_bytes + imminent).max(self.recorded);
        self.ledger
            .record(total - self.recorded, self.wall_clock_at_opening.saturating_add(elapsed));
        self.recorded = total;

        let saved_at = self.opened_at.saturating_add(elapsed);
        let debt = self.bucket.map_or(self.ledger.bucket().debt, |bucket| bucket.debt(now));
        let budget = self.bucket.map(|bucket| bucket.bytes_per_second());
        self.ledger.set_bucket(SavedBucket { saved_at, debt, lease }, budget);

        // Until the save ends, a crash may find either ledger, so only what both cover is usable.
        self.lease = self.lease.min(lease);
        self.save = Save::UnderWay { extension: lease - self.lease };
        Permit::AfterSaving(self.ledger.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use proptest::prelude::*;

    use super::*;

    const SAVE: u64 = 10;
    const START: Duration = Duration::ZERO;

    fn open(ledger: &StoredLedger, ceiling: Option<u64>) -> Wear {
        let limit = ceiling.map(|ceiling| Limit { bytes_per_second: 0, ceiling });
        Wear::open(ledger.clone(), limit, SAVE, UNIX_EPOCH)
    }

    fn request(wear: &mut Wear, bytes: u64) -> Permit {
        wear.request(bytes, 0, Urgency::CanWait, START)
    }

    fn save(wear: &mut Wear, permit: Permit) -> StoredLedger {
        let Permit::AfterSaving(ledger) = permit else { panic!("{permit:?}") };
        wear.note_written(SAVE);
        wear.end_save(true);
        ledger
    }

    /// One that has written 128,000 bytes, and so holds a lease of 1,000.
    fn leased() -> Wear {
        let mut wear = open(&StoredLedger::new(UNIX_EPOCH), None);
        wear.note_written(128_000);
        let permit = request(&mut wear, 1);
        assert_eq!(save(&mut wear, permit).bucket().lease, 1000);
        wear.note_written(1);
        wear
    }

    proptest! {
        #[test]
        fn crashes_and_failed_saves_never_let_more_than_the_burst_through(
            steps in prop::collection::vec((1..400u64, 0..40u8), 1..2000),
        ) {
            const BURST: u64 = 200_000;
            let mut stored = StoredLedger::new(UNIX_EPOCH);
            let (mut wear, mut granted) = (open(&stored, Some(BURST)), 0);
            for (bytes, dice) in steps {
                let may_write = match request(&mut wear, bytes) {
                    Permit::Granted => true,
                    Permit::AfterSaving(ledger) => {
                        // A save that fails may reach the device, or not.
                        if dice != 1 {
                            stored = ledger;
                        }
                        wear.end_save(dice > 2);
                        dice > 2
                    }
                    Permit::Wait(_) | Permit::Busy => false,
                };
                if may_write {
                    wear.note_written(bytes);
                    granted += bytes;
                }
                let SavedBucket { debt, lease, .. } = stored.bucket();
                prop_assert!(granted <= BURST.min(debt + lease));
                if dice == 0 && bytes < 40 {
                    wear = open(&stored, Some(BURST));
                }
            }
        }
    }

    #[test]
    fn settling_makes_the_ledger_exact_and_is_then_free() {
        let mut wear = leased();
        assert_eq!(request(&mut wear, 1000), Permit::Granted);
        wear.note_written(1000);
        let permit = wear.settle(Urgency::CanWait, START);
        let ledger = save(&mut wear, permit);
        assert_eq!((ledger.bytes_written(), ledger.bucket().lease), (129_001 + 2 * SAVE, 0));
        assert_eq!(wear.settle(Urgency::CanWait, START), Permit::Granted);
    }

    #[test]
    fn the_lease_serves_during_a_save_and_ends_if_that_fails() {
        let mut wear = leased();
        assert!(matches!(wear.request_save(Urgency::CanWait, START), Permit::AfterSaving(_)));
        assert_eq!(request(&mut wear, 600), Permit::Granted);
        assert_eq!(request(&mut wear, 600), Permit::Busy);
        wear.end_save(false);
        assert!(matches!(request(&mut wear.clone(), 1), Permit::AfterSaving(_)));
        assert!(matches!(wear.settle(Urgency::CanWait, START), Permit::AfterSaving(_)));
    }

    #[test]
    fn an_opening_without_a_budget_forgives_no_debt() {
        let mut wear = open(&StoredLedger::new(UNIX_EPOCH), Some(100));
        let permit = request(&mut wear, 100 - SAVE);
        let mut wear = open(&save(&mut wear, permit), None);
        let permit = request(&mut wear, 5);
        let mut wear = open(&save(&mut wear, permit), Some(100));
        assert!(matches!(request(&mut wear, 1), Permit::Wait(_)));
        assert!(matches!(wear.request_save(Urgency::Overdraw, START), Permit::AfterSaving(_)));
    }
}
