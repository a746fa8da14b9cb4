//! The steps of a read or a change that wait, written once for threads and for tasks.
//!
//! For [`Caller::Thread`] they block, and so their futures are ready when first polled.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::codec::Loaded;
use super::dram::{Caller, Lead, Lookup, Suspension};
use super::flight::{follow, load, suspend, watched};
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
        let outcome = attempt();
        if outcome.is_some() || Instant::now() + PAUSE > deadline {
            return outcome;
        }
        if caller == Caller::Thread { thread::sleep(PAUSE) } else { TIMER.sleep(PAUSE).await }
    }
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
        let pulse = reading.is_in_flight().then(|| suspend(&[lead], Suspension::Reading));
        watched(pulse.as_ref(), reading.finish(codec)).await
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
        let is_in_flight = readings.iter().any(Reading::is_in_flight);
        let pulse = is_in_flight.then(|| suspend(leads, Suspension::Reading));
        let mut hits = Vec::with_capacity(keys.len());
        for reading in readings {
            hits.push(watched(pulse.as_ref(), reading.finish(codec)).await);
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
                Lookup::Follow(load) => {
                    if let Some(loaded) = follow(load, caller).await {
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
