//! Reading many typed entries at once: one batch of reads to NVM, then one call to the loader.
//!
//! A batch goes in rounds. It settles the keys that it leads before it waits for any that others are
//! loading, or two batches could wait for each other. What those fail to give is left for the next round.

use std::borrow::{Borrow, Cow};
use std::future::ready;
use std::time::Instant;

use futures_lite::future::block_on;

use super::key::TypedKey;
use super::options::EntryOptions;
use super::store::{self, Name, Step, Store};
use super::value::TypedValue;
use super::view::TypedCache;
use crate::cache::batch::{MAX_BATCH, one_each};
use crate::cache::dram::{Caller, Follow, Lead, Suspension};
use crate::cache::flight;

impl<K: TypedKey, V: TypedValue> TypedCache<K, V> {
    /// Does [`TypedCache::get`] for each key, with the reads from NVM in flight together.
    pub fn get_many<Q: TypedKey + ?Sized>(&self, keys: &[&Q]) -> Vec<Option<V>>
    where
        K: Borrow<Q>,
    {
        block_on(get_many(&self.store, keys, Caller::Thread))
    }

    /// [`TypedCache::get_many`] as a future, like [`TypedCache::get_async`].
    pub async fn get_many_async<Q: TypedKey + ?Sized>(&self, keys: &[&Q]) -> Vec<Option<V>>
    where
        K: Borrow<Q>,
    {
        get_many(&self.store, keys, Caller::Task).await
    }

    /// Does [`TypedCache::get_or_load_with`] for each key, with the reads from NVM in flight together.
    ///
    /// `load` is given the positions in `keys` that neither tier has and nobody else is loading, in
    /// rising order, and returns their entries in that order. It is called at most once for each 256
    /// keys, and again if a load that this call shared gives nothing.
    ///
    /// ```
    /// use nvtier::{Cache, EntryOptions, TypedCache};
    ///
    /// let names: TypedCache<u64, String> = Cache::builder().open_typed()?;
    /// names.insert(1, "one".into())?;
    /// let keys = [&1, &2, &3];
    /// let found = names.get_or_load_many(&keys, |missed| {
    ///     assert_eq!(missed, [1, 2]);
    ///     let entry = |&at: &usize| (keys[at].to_string(), EntryOptions::default());
    ///     Ok::<_, nvtier::Error>(missed.iter().map(entry).collect())
    /// })?;
    /// assert_eq!(found, ["one", "2", "3"]);
    /// # Ok::<(), nvtier::Error>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If `load` returns more or fewer entries than it was asked for.
    pub fn get_or_load_many<Q: TypedKey + ?Sized, E>(
        &self,
        keys: &[&Q],
        mut load: impl FnMut(&[usize]) -> Result<Vec<(V, EntryOptions)>, E>,
    ) -> Result<Vec<V>, E>
    where
        K: Borrow<Q>,
    {
        block_on(get_or_load_many(&self.store, keys, Caller::Thread, |missed| ready(load(&missed))))
    }

    /// [`TypedCache::get_or_load_many`] as a future, like [`TypedCache::get_or_load_async`].
    ///
    /// # Panics
    ///
    /// If `load` returns more or fewer entries than it was asked for.
    pub async fn get_or_load_many_async<Q: TypedKey + ?Sized, E, F>(
        &self,
        keys: &[&Q],
        load: impl FnMut(Vec<usize>) -> F,
    ) -> Result<Vec<V>, E>
    where
        K: Borrow<Q>,
        F: Future<Output = Result<Vec<(V, EntryOptions)>, E>>,
    {
        get_or_load_many(&self.store, keys, Caller::PatientTask, load).await
    }
}

async fn get_many<V: TypedValue>(
    store: &Store<V>,
    keys: &[&(impl TypedKey + ?Sized)],
    caller: Caller,
) -> Vec<Option<V>> {
    let mut values = Vec::with_capacity(keys.len());
    for keys in keys.chunks(MAX_BATCH) {
        let keys: Vec<_> = keys.iter().map(|key| key.to_bytes()).collect();
        let mut batch = Batch::new(store, &keys, caller);
        while !batch.open.is_empty() {
            let missed = batch.find().await.len();
            store.cache.tiers.counters().misses.add(missed as u64);
            batch.follow().await;
        }
        values.append(&mut batch.values);
    }
    values
}

async fn get_or_load_many<V: TypedValue, E, F>(
    store: &Store<V>,
    keys: &[&(impl TypedKey + ?Sized)],
    caller: Caller,
    mut load: impl FnMut(Vec<usize>) -> F,
) -> Result<Vec<V>, E>
where
    F: Future<Output = Result<Vec<(V, EntryOptions)>, E>>,
{
    let mut values = Vec::with_capacity(keys.len());
    for keys in keys.chunks(MAX_BATCH) {
        let keys: Vec<_> = keys.iter().map(|key| key.to_bytes()).collect();
        let (mut batch, first) = (Batch::new(store, &keys, caller), values.len());
        while !batch.open.is_empty() {
            let missing = batch.find().await;
            if !missing.is_empty() {
                let positions = missing.iter().map(|(position, _)| first + position).collect();
                batch.load(missing, || load(positions)).await?;
            }
            batch.follow().await;
        }
        values.extend(batch.values.into_iter().flatten());
    }
    Ok(values)
}

/// Entries are named by their position in it.
struct Batch<'a, V> {
    store: &'a Store<V>,
    caller: Caller,
    names: Vec<Option<Name<'a>>>,
    values: Vec<Option<V>>,
    /// What the next round is to look for.
    open: Vec<usize>,
    /// What others are loading.
    followed: Vec<(usize, Name<'a>, Follow<'a>)>,
}

/// What neither tier has, in order. A key that is past its limit has no lead.
type Missing<'a> = Vec<(usize, Option<(Name<'a>, Lead<'a>)>)>;

impl<'a, V: TypedValue> Batch<'a, V> {
    fn new(store: &'a Store<V>, keys: &'a [Option<Cow<'_, [u8]>>], caller: Caller) -> Self {
        let names = keys.iter().map(|key| store.name(key.as_deref())).collect();
        let (values, open) = (vec![None; keys.len()], (0..keys.len()).collect());
        Self { store, caller, names, values, open, followed: Vec::new() }
    }

    /// Begins a round, with a pass through both tiers.
    async fn find(&mut self) -> Missing<'a> {
        let (store, caller) = (self.store, self.caller);
        let (mut led, mut missing) = (Vec::new(), Missing::new());
        for position in std::mem::take(&mut self.open) {
            let Some(name) = self.names[position] else {
                missing.push((position, None));
                continue;
            };
            let (lookup, mut unusable) = (store.cache.lookup_dram(&name.hashed, caller), None);
            match store.leave_dram(&name, lookup, caller, &mut unusable) {
                Step::Found(value) => self.values[position] = Some(value),
                Step::Follow(load) => self.followed.push((position, name, load)),
                Step::Lead(lead) => led.push((position, name, lead, unusable)),
            }
        }

        let (start, mut has_hit) = (Instant::now(), false);
        let keys: Vec<_> = led.iter().map(|(_, name, ..)| name.hashed).collect();
        let leads: Vec<_> = led.iter().map(|(_, _, lead, _)| lead).collect();
        let hits = store.cache.read_nvm_many(&keys, &leads, caller).await;
        let reads_parts = caller != Caller::Thread && hits.iter().any(store::is_in_parts);
        let pulse = reads_parts.then(|| flight::suspend(&leads, Suspension::Reading));
        for ((position, name, lead, unusable), hit) in led.into_iter().zip(hits) {
            if store::needs_patience(&lead, &hit, caller) {
                self.caller = Caller::PatientTask;
                self.open.push(position);
                continue;
            }
            let left = store.leave_nvm(&name, (lead, hit), caller, unusable);
            match flight::watched(pulse.as_ref(), left).await {
                Ok(value) => (self.values[position], has_hit) = (Some(value), true),
                Err(lead) => missing.push((position, Some((name, lead)))),
            }
        }
        if has_hit {
            store.cache.tiers.counters().nvm_latency.record(start.elapsed());
        }
        missing.sort_unstable_by_key(|(position, _)| *position);
        missing
    }

    async fn load<E, F: Future<Output = Result<Vec<(V, EntryOptions)>, E>>>(
        &mut self,
        missing: Missing<'a>,
        loader: impl FnOnce() -> F,
    ) -> Result<(), E> {
        let (tiers, start) = (&self.store.cache.tiers, Instant::now());
        tiers.counters().flash_reads.add(missing.len() as u64);
        let leads: Vec<_> = missing.iter().filter_map(|(_, led)| Some(&led.as_ref()?.1)).collect();
        let entries = one_each(flight::load(&leads, self.caller, loader).await?, missing.len());
        tiers.counters().flash_latency.record(start.elapsed());
        for ((position, led), (value, options)) in missing.into_iter().zip(entries) {
            if let Some((name, lead)) = led {
                self.store.finish_load(&name, lead, (value.clone(), options), self.caller).await;
            }
            self.values[position] = Some(value);
        }
        Ok(())
    }

    /// Ends a round. It must hold no lead by now.
    async fn follow(&mut self) {
        for (position, name, load) in std::mem::take(&mut self.followed) {
            match self.store.follow(&name, load, self.caller).await {
                Some(value) => self.values[position] = Some(value),
                None => self.open.push(position),
            }
        }
    }
}
