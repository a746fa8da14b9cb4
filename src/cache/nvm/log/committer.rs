//! Pays for every write, stores the superblock, and syncs. It has one action in flight at most, and
//! whoever needs a sync while one is under way shares the next.
//!
//! Other parts [edit](Committer::edit) the superblock, and wait until that revision is stored in both
//! copies. A save of the ledger alone goes to one copy.

use std::time::{Duration, SystemTime};

use super::action::Action;
use super::options::Reserve;
use crate::cache::nvm::format::Superblock;
use crate::wear::{Lease, Permit, Shortage, TokenBucket, Urgency, Wear};

/// The wait after a failed save. It doubles with each failure in a row, up to some 17 minutes.
const RETRY_TIME: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 10;

/// How far into the [`Reserve`] a write may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Priority {
    /// Not at all.
    Normal,
    /// Into the journal's part.
    Journal,
    /// Into the part for the last footer too.
    Closing,
    /// A caller cannot go on without it, so it is made whatever the budget says. After a failure it
    /// has to be within the reserve, or retries could wear the device without limit.
    Mark,
}

/// Stands for a sync that begins after some writes have ended.
#[derive(Clone, Copy)]
pub(super) struct Barrier {
    sync: u64,
    since: Epoch,
}

/// Counts failed syncs. One may lose any write before it, and a later sync does not bring that back.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Epoch(u64);

#[derive(Clone, Copy)]
enum Step {
    Write,
    Sync,
}

struct Save {
    superblock: Superblock,
    revision: u64,
    /// What is left, the step in flight included.
    steps: &'static [Step],
    settles: bool,
}

pub(super) struct Committer {
    wanted: Superblock,
    revision: u64,
    stored_revision: u64,
    /// The highest priority among those who wait for the next save.
    priority: Priority,
    wear: Wear,
    reserve: Reserve,
    lease_wanted: Option<u64>,
    is_settling: bool,
    save: Option<Save>,
    is_busy: bool,
    /// The copy with the newest generation may be torn, so it is the one to write again.
    is_copy_unsynced: bool,
    has_unsynced_writes: bool,
    syncs_wanted: u64,
    syncs_begun: u64,
    syncs_ended: u64,
    epoch: Epoch,
    failed_saves: u64,
    /// Set from a failed save until one succeeds.
    retry_at: Option<Duration>,
    doublings: u32,
}

impl Committer {
    pub(super) fn new(superblock: Superblock, wear: Wear) -> Self {
        Self {
            reserve: Reserve::of(&superblock.geometry),
            wanted: superblock,
            revision: 0,
            stored_revision: 0,
            priority: Priority::Normal,
            wear,
            lease_wanted: None,
            is_settling: false,
            save: None,
            is_busy: false,
            is_copy_unsynced: false,
            has_unsynced_writes: false,
            syncs_wanted: 0,
            syncs_begun: 0,
            syncs_ended: 0,
            epoch: Epoch::default(),
            failed_saves: 0,
            retry_at: None,
            doublings: 0,
        }
    }

    /// The superblock with all edits, stored or not.
    pub(super) fn superblock(&self) -> &Superblock {
        &self.wanted
    }

    /// Returns the new revision.
    pub(super) fn edit(&mut self, priority: Priority, edit: impl FnOnce(&mut Superblock)) -> u64 {
        edit(&mut self.wanted);
        self.priority = self.priority.max(priority);
        self.revision += 1;
        self.revision
    }

    pub(super) fn is_stored(&self, revision: u64) -> bool {
        revision <= self.stored_revision
    }

    /// A caller waits for the pending save, so try it now.
    pub(super) fn hurry(&mut self, priority: Priority) {
        self.priority = self.priority.max(priority);
        self.retry_at = self.retry_at.map(|_| Duration::ZERO);
    }

    pub(super) fn failed_saves(&self) -> u64 {
        self.failed_saves
    }

    pub(super) fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub(super) fn bucket(&self) -> Option<TokenBucket> {
        self.wear.bucket()
    }

    pub(super) fn set_wall_clock(&mut self, wall_clock: SystemTime, now: Duration) {
        self.wear.set_wall_clock(wall_clock, now);
    }

    /// Pays for a write that is about to be made.
    pub(super) fn pay(
        &mut self,
        bytes: u64,
        priority: Priority,
        now: Duration,
    ) -> Result<(), Shortage> {
        let paid = self.wear.spend(bytes, self.urgency(priority), now);
        if paid.is_ok() {
            self.wear.note_written(bytes);
        }
        let lease = match paid {
            Err(Shortage::Lease) => bytes,
            Ok(()) if self.wear.is_lease_spent() && self.bucket().is_none() => 0,
            _ => return paid,
        };
        // A save that is under way may bring the lease.
        if self.save.is_none() {
            self.lease_wanted = self.lease_wanted.max(Some(lease));
            self.priority = self.priority.max(priority.min(Priority::Closing));
        }
        paid
    }

    /// Starts a save that makes the stored ledger exact, or with `None` gives that up.
    pub(super) fn settle(&mut self, priority: Option<Priority>) {
        let is_pending = !self.is_stored(self.revision) || self.save.is_some();
        self.is_settling = priority.is_some() && (is_pending || !self.wear.is_settled());
        if let Some(priority) = priority.filter(|_| self.is_settling) {
            self.hurry(priority);
        }
    }

    pub(super) fn is_settling(&self) -> bool {
        self.is_settling
    }

    pub(super) fn is_settled(&self) -> bool {
        self.wear.is_settled() && self.is_stored(self.revision)
    }

    /// Take it before the writes that a [`Barrier`] is to stand for.
    pub(super) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(super) fn note_write_ended(&mut self) {
        self.has_unsynced_writes = true;
    }

    /// Asks for the writes that began in `since`, and have ended, to be made durable.
    pub(super) fn barrier(&mut self, since: Epoch) -> Barrier {
        let sync = self.syncs_begun + u64::from(self.has_unsynced_writes);
        self.syncs_wanted = self.syncs_wanted.max(sync);
        Barrier { sync, since }
    }

    /// Whether the writes are durable, or `None` while that is not known.
    pub(super) fn passed(&self, barrier: Barrier) -> Option<bool> {
        if barrier.since != self.epoch {
            return Some(false);
        }
        (self.syncs_ended >= barrier.sync).then_some(true)
    }

    /// Changes whenever a sync begins or ends.
    pub(super) fn sync_activity(&self) -> u64 {
        self.syncs_begun + self.syncs_ended
    }

    /// The next action with the bytes that it writes, or else when to ask again if anything waits.
    pub(super) fn advance(&mut self, now: Duration) -> Result<(Action, u64), Option<Duration>> {
        if self.is_busy {
            return Err(None);
        }
        let blocked_until = if self.save.is_none() { self.begin_save(now) } else { None };
        let action = match self.save.as_mut().map(|save| (save.steps[0], &mut save.superblock)) {
            Some((Step::Write, superblock)) => {
                self.wanted.generation += u64::from(!self.is_copy_unsynced);
                superblock.generation = self.wanted.generation;
                self.is_copy_unsynced = true;
                let bytes = save_bytes(superblock);
                self.wear.note_written(bytes);
                (Action::WriteSuperblock(Box::new(superblock.clone())), bytes)
            }
            None if self.syncs_wanted <= self.syncs_begun => return Err(blocked_until),
            _ => {
                (self.syncs_begun, self.has_unsynced_writes) = (self.syncs_begun + 1, false);
                (Action::Sync, 0)
            }
        };
        self.is_busy = true;
        Ok(action)
    }

    pub(super) fn handle_written(&mut self, succeeded: bool, now: Duration) {
        self.has_unsynced_writes = true;
        self.end_step(succeeded, now);
    }

    pub(super) fn handle_synced(&mut self, succeeded: bool, now: Duration) {
        self.syncs_ended += 1;
        self.epoch.0 += u64::from(!succeeded);
        // After a failure, only a new write and its sync can vouch for the copy.
        if succeeded && (self.save.is_some() || self.retry_at.is_none()) {
            self.is_copy_unsynced = false;
        } else if !succeeded && self.save.is_none() && self.is_copy_unsynced {
            self.wear.end_save(false);
            self.retry_at = Some(now + RETRY_TIME);
        }
        self.end_step(succeeded, now);
    }

    fn end_step(&mut self, succeeded: bool, now: Duration) {
        self.is_busy = false;
        let Some(save) = &mut self.save else { return };
        save.steps = &save.steps[1..];
        if succeeded && !save.steps.is_empty() {
            return;
        }
        self.wear.end_save(succeeded);
        self.is_settling &= !save.settles;
        if succeeded {
            (self.stored_revision, self.retry_at, self.doublings) = (save.revision, None, 0);
        } else {
            self.retry_at = Some(now + RETRY_TIME * (1 << self.doublings));
            self.doublings = (self.doublings + 1).min(MAX_DOUBLINGS);
            self.failed_saves += 1;
        }
        self.save = None;
    }

    /// Returns when to try again, if a save is wanted and cannot begin.
    fn begin_save(&mut self, now: Duration) -> Option<Duration> {
        let is_edited = !self.is_stored(self.revision);
        let lease = match self.lease_wanted {
            _ if self.is_settling => Lease::None,
            Some(bytes) => Lease::AtLeast(bytes),
            None if is_edited => Lease::Same,
            None => {
                self.priority = Priority::Normal;
                return None;
            }
        };
        if let Some(retry_at) = self.retry_at.filter(|&at| at > now) {
            return Some(retry_at);
        }
        let needs_sync = self.is_settling || self.bucket().is_some() || self.retry_at.is_some();
        let (steps, copies): (&[Step], _) = match (is_edited, needs_sync) {
            (true, _) => (&[Step::Write, Step::Sync, Step::Write, Step::Sync], 2),
            (false, true) => (&[Step::Write, Step::Sync], 1),
            (false, false) => (&[Step::Write], 1),
        };
        let (bytes, urgency) = (copies * save_bytes(&self.wanted), self.urgency(self.priority));
        match self.wear.renew(lease, bytes, urgency, now) {
            Permit::AfterSaving(ledger) => self.wanted.ledger = ledger,
            Permit::Wait(time) => return Some(now + time),
            Permit::Granted | Permit::Busy => return None,
        }
        let (superblock, revision) = (self.wanted.clone(), self.revision);
        self.save = Some(Save { superblock, revision, steps, settles: self.is_settling });
        (self.lease_wanted, self.priority) = (None, Priority::Normal);
        None
    }

    fn urgency(&self, priority: Priority) -> Urgency {
        let Reserve { total, footer, marks } = self.reserve;
        match priority {
            Priority::Normal => Urgency::CanWait,
            Priority::Journal => Urgency::OverdrawUpTo(total.saturating_sub(footer + marks)),
            Priority::Closing => Urgency::OverdrawUpTo(total.saturating_sub(marks)),
            Priority::Mark if self.retry_at.is_some() => Urgency::OverdrawUpTo(total),
            Priority::Mark => Urgency::Overdraw,
        }
    }
}

/// What one copy of the superblock costs.
pub(super) fn save_bytes(superblock: &Superblock) -> u64 {
    if superblock.geometry.is_ideal() { 0 } else { superblock.bytes() as u64 }
}
