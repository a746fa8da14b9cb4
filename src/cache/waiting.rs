//! The steps of a read or a change that wait, written once for threads and for tasks.
//!
//! For [`Caller::Thread`] they block, and so their futures are ready when first polled.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;

use super::codec::Loaded;
use super::dram::{Caller, Lead, Loading, Lookup, Outcome, Suspension};
use super::front::{Cache, Found};
use super::key::{HashedKey, Key};
use super::nvm::{Changes, Hit, Reading};
use crate::device::Pool;
use crate::{Bytes, Result};

/// For what tasks seldom need and may take seconds: opening, closing, clearing, and encoding a large value.
pub(super) static SLOW_CALLS: Pool = Pool::new(4);

/// How often a caller looks for room in the write buffer, and for how long.
const PAUSE: Duration = Duration::from_millis(1);
const PATIENCE: Duration = Duration::from_secs(5);

/// Repeats `attempt` until it gives something, or patience runs out. Nothing of the cache goes to
/// another thread, so a future that is dropped does not keep it open.
pub(super) async fn until<T>(caller: Caller, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    static TIMER: Pool = Pool::new(1);
    let deadline = Instant::now() + PATIENCE;
    loop {
        let (outcome, end) = (attempt(), Instant::now() + PAUSE);
        if outcome.is_some() || end > deadline {
            return outcome;
        }
        let sleep = move || thread::sleep(end.saturating_duration_since(Instant::now()));
        if caller == Caller::Thread { sleep() } else { TIMER.run(sleep).await }
    }
}

pub(super) async fn follow(outcome: Outcome, caller: Caller) -> Option<Loaded> {
    match caller {
        Caller::Thread => block_on(outcome),
        Caller::Task | Caller::PatientTask => outcome.await,
    }
}

/// Runs a loader on behalf of `leads`. That of a task which is not patient only reads a device.
pub(super) async fn load<'a, 'b: 'a, F: Future>(
    leads: &[&'a Lead<'b>],
    caller: Caller,
    loader: impl FnOnce() -> F,
) -> F::Output {
    let suspend = |suspension| leads.iter().for_each(|lead| lead.suspend(suspension));
    match caller {
        Caller::Thread => {}
        Caller::Task => suspend(Suspension::Reading),
        Caller::PatientTask => suspend(Suspension::Loading(thread::current().id())),
    }
    Loading::run_async(loader).await
}

impl Cache {
    pub(super) async fn get_as(&self, key: Key, caller: Caller) -> Option<Bytes> {
        match self.find_as(&self.hashed(key), caller).await {
            Found::Block(block) => Some(block),
            Found::Nothing(..) => {
                self.tiers.counters().misses.add(1);
                None
            }
        }
    }

    pub(crate) async fn get_or_load_as<E, F: Future<Output = Result<Loaded, E>>>(
        &self,
        key: Key,
        caller: Caller,
        loader: impl FnOnce() -> F,
    ) -> Result<Bytes, E> {
        let key = self.hashed(key);
        let (lead, start) = match self.find_as(&key, caller).await {
            Found::Block(block) => return Ok(block),
            Found::Nothing(lead, start) => (lead, start),
        };
        self.tiers.counters().flash_reads.add(1);
        let loaded = load(&[&lead], caller, loader).await?;
        let block = self.finish_from_flash(lead, &key, loaded);
        self.tiers.counters().flash_latency.record(start.elapsed());
        Ok(block)
    }

    /// Reads the key that `lead` is for.
    pub(super) async fn read_nvm(
        &self,
        key: &HashedKey,
        lead: &Lead<'_>,
        caller: Caller,
        now: Instant,
    ) -> Option<Hit> {
        let (nvm, codec) = (self.tiers.nvm.as_ref()?, self.codec.as_deref());
        if caller == Caller::Thread {
            return nvm.read(key, codec, now);
        }
        let reading = nvm.start_read(key, codec, now);
        if reading.is_in_flight() {
            lead.suspend(Suspension::Reading);
        }
        reading.finish(codec).await
    }

    /// The reads are in flight together, on behalf of `leads`.
    pub(super) async fn read_nvm_many(
        &self,
        keys: &[HashedKey],
        leads: &[&Lead<'_>],
        caller: Caller,
    ) -> Vec<Option<Hit>> {
        let (codec, now) = (self.codec.as_deref(), Instant::now());
        let Some(nvm) = &self.tiers.nvm else { return vec![None; keys.len()] };
        if caller == Caller::Thread {
            return nvm.read_many(keys, codec, now);
        }
        let readings: Vec<_> = keys.iter().map(|key| nvm.start_read(key, codec, now)).collect();
        if readings.iter().any(Reading::is_in_flight) {
            leads.iter().for_each(|lead| lead.suspend(Suspension::Reading));
        }
        let mut hits = Vec::with_capacity(keys.len());
        for reading in readings {
            hits.push(reading.finish(codec).await);
        }
        hits
    }

    pub(super) async fn record(&self, changes: Changes, caller: Caller) -> Result<()> {
        let Some(nvm) = self.tiers.nvm.as_ref().filter(|_| caller != Caller::Thread) else {
            return self.tiers.record(changes);
        };
        let Some(refused) = nvm.record_async(changes).await? else { return Ok(()) };
        let tiers = Arc::clone(&self.tiers);
        SLOW_CALLS.run(move || tiers.record(refused)).await
    }

    async fn find_as(&self, key: &HashedKey, caller: Caller) -> Found<'_> {
        let lead = loop {
            match self.lookup_dram(key, caller) {
                Lookup::Hit(hit) => return Found::Block(hit.block.into_bytes()),
                Lookup::Lead(lead) => break lead,
                Lookup::Follow(outcome) => {
                    if let Some(loaded) = follow(outcome, caller).await {
                        return Found::Block(self.tiers.share_load(key.key, loaded).into_bytes());
                    }
                }
            }
        };
        let start = Instant::now();
        let hit = self.read_nvm(key, &lead, caller, start).await;
        self.conclude(lead, key, hit, start)
    }
}
