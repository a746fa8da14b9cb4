//! The NVM tier as the cache sees it: one or more devices behind one set of calls.
//!
//! A key's hash picks its device, so that losing or adding one moves only that one's share of the
//! keys. A change goes to every device, as the key may have had another home before.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::driver::{Clock, Drive, Hit, Reading};
use super::format::Membership;
use super::log::{Change, Request};
use super::membership;
use crate::Result;
use crate::cache::codec::{Codec, Form, Loaded};
use crate::cache::key::HashedKey;
use crate::cache::policy::Claim;
use crate::cache::stats::{NvmStats, Skip};

/// How long closing waits for the devices.
const CLOSE_TIME: Duration = Duration::from_secs(4);

pub(crate) struct Nvm {
    /// There is one at least.
    drives: Box<[Drive]>,
    /// The devices that could not be opened, each with its position among all.
    missing: Vec<(usize, NvmStats)>,
    clock: Clock,
    is_uncompressed: bool,
    wants_every_hit: bool,
    /// `None` after a change of the set has failed, as the devices may then disagree.
    set: Mutex<Option<Membership>>,
}

/// What a change has yet to make known to the devices.
#[must_use]
#[derive(Default)]
pub(crate) struct Changes(SmallVec<[(usize, Change); 1]>);

impl Nvm {
    pub(super) fn new(
        drives: Vec<Drive>,
        missing: Vec<(usize, NvmStats)>,
        (clock, set): (Clock, Membership),
        is_uncompressed: bool,
    ) -> Self {
        let wants_every_hit = drives.iter().any(|drive| drive.shared.policy.wants_every_hit());
        let set = Mutex::new(Some(set));
        Self { drives: drives.into(), missing, clock, is_uncompressed, wants_every_hit, set }
    }

    /// The one that the keys given to this tier are to be hashed with.
    pub(crate) fn seed(&self) -> u64 {
        self.drives[0].shared.seed
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.drives.iter().map(|drive| drive.shared.capacity).sum()
    }

    pub(crate) fn is_recovering(&self) -> bool {
        self.drives.iter().any(|drive| !drive.shared.is_recovered())
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.drives[0].is_simulated()
    }

    /// Sets the clock of a tier that has no threads, and lets its logs catch up.
    #[inline]
    pub(crate) fn advance_to(&self, time: Duration) {
        self.clock.set(time);
        self.catch_up();
    }

    #[inline]
    pub(crate) fn catch_up(&self) {
        self.drives.iter().for_each(|drive| drive.driver.catch_up());
    }

    #[inline]
    pub(crate) fn note_dram_hit(&self, key: &HashedKey) {
        if self.wants_every_hit {
            let (drive, key) = self.home(key);
            drive.shared.policy.note_hit(&key);
        }
    }

    #[inline]
    pub(crate) fn note_dram_eviction(&self) {
        self.drives.iter().for_each(|drive| drive.shared.policy.note_dram_eviction());
    }

    pub(crate) fn admits_on_write(&self) -> bool {
        self.drives.iter().any(|drive| drive.shared.policy.admits_on_write())
    }

    #[inline]
    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        let (drive, key) = self.home(key);
        drive.shared.contains(key.hash)
    }

    /// What a read of the block would take, if it seems to be there.
    pub(crate) fn size_hint(&self, key: &HashedKey) -> Option<usize> {
        let (drive, key) = self.home(key);
        drive.shared.size_hint(key.hash)
    }

    pub(crate) fn hits(&self, key: &HashedKey) -> Option<u8> {
        let (drive, key) = self.home(key);
        drive.shared.hits(key.hash)
    }

    /// Counts a hit without reading the block, and says whether it is there.
    pub(crate) fn touch(&self, key: &HashedKey) -> bool {
        let (drive, key) = self.home(key);
        drive.shared.hit(key.hash, self.clock.now()).is_some()
    }

    #[inline]
    pub(crate) fn read(
        &self,
        key: &HashedKey,
        codec: Option<&dyn Codec>,
        now: Instant,
    ) -> Option<Hit> {
        let (drive, key) = self.home(key);
        drive.read(&key, codec, self.clock.at(now))
    }

    pub(crate) fn start_read(
        &self,
        key: &HashedKey,
        codec: Option<&dyn Codec>,
        now: Instant,
    ) -> Reading<'_> {
        let (drive, key) = self.home(key);
        drive.start_read(key, codec, self.clock.at(now))
    }

    /// In a simulation: the block's hits, if it is there.
    #[inline]
    pub(crate) fn read_nothing(&self, key: &HashedKey, stored_bytes: usize) -> Option<u8> {
        let (drive, key) = self.home(key);
        drive.read_nothing(&key, stored_bytes, self.clock.now())
    }

    /// The reads from each device are in flight together.
    pub(crate) fn read_many(
        &self,
        keys: &[HashedKey],
        codec: Option<&dyn Codec>,
        now: Instant,
    ) -> Vec<Option<Hit>> {
        let homes: Vec<_> = keys.iter().map(|key| self.home(key)).collect();
        let mut hits = vec![None; keys.len()];
        for drive in &self.drives {
            let own = homes.iter().enumerate().filter(|(_, (home, _))| std::ptr::eq(*home, drive));
            let own = own.map(|(position, (_, key))| (position, key));
            drive.read_many(own, codec, self.clock.at(now), &mut hits);
        }
        hits
    }

    /// Queues the block if it is admitted and there is room, and says whether the tier has it now.
    /// It never waits for a device.
    #[inline]
    pub(crate) fn offer(
        &self,
        key: &HashedKey,
        block: &Loaded,
        codec: Option<&Arc<dyn Codec>>,
        claim: Claim,
    ) -> bool {
        let form = if self.is_uncompressed { Form::Plain } else { Form::Stored(codec) };
        self.offer_as(key, (block, form), claim)
    }

    /// Queues a block in its stored form without asking the admission rule.
    pub(crate) fn inherit(&self, key: &HashedKey, block: &Loaded) {
        self.wait_for_room(key, None);
        self.offer_as(key, (block, Form::Stored(None)), Claim::Inherited);
    }

    /// The largest block that every device takes.
    pub(crate) fn max_block_bytes(&self) -> usize {
        self.drives.iter().map(|drive| drive.shared.max_block_bytes).min().unwrap_or(0)
    }

    /// Whether to write the parts of a value that is too large for one block. A refusal is counted.
    pub(crate) fn admits_large(&self, key: &HashedKey, stored_bytes: usize, claim: Claim) -> bool {
        let (Drive { shared, .. }, key) = self.home(key);
        let own_bytes =
            (stored_bytes as f64 * (shared.capacity as f64 / self.capacity() as f64)) as usize;
        let verdict = shared.judge_large(&key, (stored_bytes, own_bytes), claim, self.clock.now());
        verdict.inspect_err(|&reason| shared.note_skipped(reason)).is_ok()
    }

    /// Offers one such part, and says whether it was taken. `None` means that it must wait for room.
    pub(crate) fn offer_part(&self, key: &HashedKey, part: &Loaded) -> Option<bool> {
        let (drive, key) = Some(self.home(key)).filter(|_| !self.is_behind(key))?;
        match drive.shared.offer(&key, (part, Form::Plain), Claim::Inherited, || self.clock.now()) {
            Err(Skip::BufferFull) => None,
            offered => Some(follow_up(drive, offered)),
        }
    }

    /// Whether the key's device has no room to spare in its buffer, and is at work on that.
    pub(crate) fn is_behind(&self, key: &HashedKey) -> bool {
        let shared = &self.home(key).0.shared;
        !shared.has_spare_room() && shared.is_recovered()
    }

    /// Waits while a working device catches up, until its buffer has room to spare for readers.
    pub(crate) fn wait_for_room(&self, key: &HashedKey, deadline: Option<Instant>) {
        self.home(key).0.driver.wait_for_room(deadline);
    }

    /// The same for a background thread, which can wait for a slow device too.
    pub(crate) fn wait_for_room_patiently(&self, key: &HashedKey) {
        self.home(key).0.driver.wait_for_room_patiently();
    }

    /// Stops serving the key at once, with no I/O.
    #[inline]
    pub(crate) fn invalidate(&self, key: &HashedKey) -> Changes {
        let change = |(position, drive): (usize, &Drive)| {
            Some((position, drive.invalidate(&self.rehashed(key, drive))?))
        };
        Changes(self.drives.iter().enumerate().filter_map(change).collect())
    }

    /// Ensures that no restart undoes the changes. It may write and sync, so no lock may be held.
    /// After an error the dead slots stay, and the next change of the key tries again.
    #[inline]
    pub(crate) fn record(&self, changes: Changes) -> Result<()> {
        let mut outcome = Ok(());
        for (position, change) in changes.0 {
            let drive = &self.drives[position];
            self.readmit(drive);
            let request = Request::Record(change.clone());
            let record = || if drive.is_expelled() { Ok(()) } else { drive.driver.call(&request) };
            // An expulsion costs the device its mutable keys, which is too much for one failure.
            let can_be_expelled = self.drives.len() > 1;
            let recorded =
                record().or_else(|error| if can_be_expelled { record() } else { Err(error) });
            match recorded {
                Err(error) if !self.expel(drive) => outcome = outcome.and(Err(error)),
                _ => drive.shared.forget(&change),
            }
        }
        outcome
    }

    /// As [`Nvm::record`], for a task. The changes are recorded even if the future is dropped. It
    /// returns those that call for a change of the set, for [`Nvm::record`] to deal with.
    pub(crate) async fn record_async(&self, changes: Changes) -> Result<Option<Changes>> {
        let call = |(position, change): (usize, Change)| {
            let drive = &self.drives[position];
            let reply =
                (!drive.is_expelled()).then(|| drive.call_async(&Request::Record(change.clone())));
            (position, change, reply)
        };
        let mut refused = Changes::default();
        for (position, change, reply) in
            changes.0.into_iter().map(call).collect::<SmallVec<[_; 1]>>()
        {
            let recorded = if let Some(reply) = reply { reply.await } else { Ok(()) };
            match recorded {
                Ok(()) if self.drives[position].may_rejoin(&self.clock) => {
                    refused.0.push((position, change))
                }
                Ok(()) => self.drives[position].shared.forget(&change),
                Err(error) if self.drives.len() == 1 => return Err(error),
                Err(_) => refused.0.push((position, change)),
            }
        }
        Ok((!refused.0.is_empty()).then_some(refused))
    }

    pub(crate) async fn flush_async(&self) -> Result<()> {
        let mut outcome = Ok(());
        for reply in Vec::from_iter(self.drives.iter().map(|it| it.call_async(&Request::Flush))) {
            outcome = outcome.and(reply.await);
        }
        outcome
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.drives.iter().for_each(|drive| self.readmit(drive));
        self.call_all(&Request::Flush)
    }

    /// Drops all blocks, and runs `then` before any new one is taken.
    pub(crate) fn clear(&self, then: impl FnOnce()) -> Result<()> {
        self.drives.iter().for_each(|drive| drive.shared.hold_offers(true));
        let outcome = self.call_all(&Request::Clear);
        then();
        self.drives.iter().for_each(|drive| drive.shared.hold_offers(false));
        outcome
    }

    pub(crate) fn clear_at_restart(&self) -> Result<()> {
        self.call_all(&Request::ClearAtRestart)
    }

    pub(crate) fn fallbacks(&self) -> impl Iterator<Item = String> {
        self.drives.iter().flat_map(Drive::fallbacks)
    }

    pub(crate) fn stats(&self) -> NvmStats {
        let now = self.clock.now();
        let mut devices: Vec<_> = self.drives.iter().map(|drive| drive.stats(now)).collect();
        for (position, stats) in &self.missing {
            devices.insert(*position, stats.clone());
        }
        NvmStats::of(devices)
    }

    /// Has the other devices store that this one no longer belongs, so that the next opening drops its
    /// mutable entries. It can then go on serving without recording changes.
    pub(super) fn expel(&self, drive: &Drive) -> bool {
        let mut set = self.set.lock();
        let is_other = |other: &&Drive| !other.is_expelled() && !std::ptr::eq(*other, drive);
        let others: Vec<_> = self.drives.iter().filter(is_other).collect();
        if let Some(before) = set.take_if(|_| !drive.is_expelled() && !others.is_empty()) {
            let after = membership::successor(before, others.iter().map(|other| other.shared.seed));
            if others.iter().all(|other| other.driver.call(&Request::Join(after)).is_ok()) {
                *set = Some(after);
                drive.set_expelled(Some(self.clock.now()));
                let name = &drive.shared.name;
                tracing::warn!(
                    "{name}: cannot record changes, so a restart drops its mutable keys"
                );
            }
        }
        drive.is_expelled()
    }

    /// Takes an expelled device back into the set, if it has rested and works again.
    fn readmit(&self, drive: &Drive) {
        let Some(mut set) = drive.may_rejoin(&self.clock).then(|| self.set.lock()) else { return };
        let Some(before) = set.take_if(|_| drive.may_rejoin(&self.clock)) else { return };
        // From here on its changes are recorded, and rejoining disowns the entries of all earlier ones.
        drive.set_expelled(None);
        let members = || self.drives.iter().filter(|member| !member.is_expelled());
        let after = membership::successor(before, members().map(|member| member.shared.seed));
        if drive.driver.call(&Request::Rejoin(after)).is_err() {
            // It may yet store that set, so the others need a later one.
            *set = Some(after);
            drop(set);
            self.expel(drive);
        } else if members().all(|member| member.driver.call(&Request::Join(after)).is_ok()) {
            *set = Some(after);
            tracing::info!("{}: records changes again", drive.shared.name);
        }
    }

    pub(super) fn drives(&self) -> &[Drive] {
        &self.drives
    }

    #[inline]
    fn offer_as(&self, key: &HashedKey, block: (&Loaded, Form<'_>), claim: Claim) -> bool {
        let (drive, key) = self.home(key);
        follow_up(drive, drive.shared.offer(&key, block, claim, || self.clock.now()))
    }

    /// The devices work at the same time. The error is the first.
    fn call_all(&self, request: &Request) -> Result<()> {
        let tickets: Vec<_> =
            self.drives.iter().map(|drive| drive.driver.submit(request)).collect();
        let replies = self.drives.iter().zip(tickets).map(|(it, ticket)| it.driver.wait(ticket));
        Vec::from_iter(replies).into_iter().collect()
    }

    /// The key's device, and the key as that one hashes it.
    #[inline]
    fn home(&self, key: &HashedKey) -> (&Drive, HashedKey) {
        match &*self.drives {
            [only] => (only, *key),
            _ => self.choose_home(key),
        }
    }

    /// Weighted rendezvous hashing, among the devices that can be read if there are any.
    fn choose_home(&self, key: &HashedKey) -> (&Drive, HashedKey) {
        let mut best = (f32::INFINITY, &self.drives[0], *key);
        for drive in
            self.drives.iter().filter(|drive| drive.shared.is_readable(|| self.clock.now()))
        {
            let key = self.rehashed(key, drive);
            // The index places a key by the hash's own bits, which must stay uniform on each device.
            let draw =
                fastrand::Rng::with_seed(key.hash.0).u32(1..1 << 24) as f32 / (1 << 24) as f32;
            let distance = -draw.ln() / drive.shared.capacity as f32;
            if distance < best.0 {
                best = (distance, drive, key);
            }
        }
        (best.1, best.2)
    }

    #[inline]
    fn rehashed(&self, key: &HashedKey, drive: &Drive) -> HashedKey {
        if drive.shared.seed == self.seed() { *key } else { key.key.hashed(drive.shared.seed) }
    }
}

/// Acts on the outcome of an offer, and says whether the drive has the block now.
#[inline]
fn follow_up(drive: &Drive, offered: Result<bool, Skip>) -> bool {
    match offered {
        Ok(true) => drive.driver.wake(),
        Ok(false) => {}
        Err(reason) => drive.shared.note_skipped(reason),
    }
    matches!(offered, Ok(_) | Err(Skip::Present))
}

impl Drop for Nvm {
    fn drop(&mut self) {
        let deadline = Instant::now() + CLOSE_TIME;
        let tickets: Vec<_> =
            self.drives.iter().map(|it| it.driver.submit(&Request::Close)).collect();
        for (drive, ticket) in self.drives.iter().zip(tickets) {
            if let Err(error) = drive.driver.stop(Some(ticket), deadline) {
                tracing::warn!("{error}; the cache will be less warm when it is reopened");
            }
        }
    }
}
