//! How a typed entry is found in the tiers and put into them, for threads and tasks alike.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::entry::Entry;
use super::options::EntryOptions;
use super::pacing;
use super::parts::{self, MAX_VALUE_BYTES};
use super::record::{self, Body, Record, record_bytes};
use super::value::TypedValue;
use crate::cache::codec::Loaded;
use crate::cache::contents::Contents;
use crate::cache::dram::{Caller, Follow, Lead, Lookup};
use crate::cache::flight;
use crate::cache::front::Cache;
use crate::cache::key::{HashedKey, Key};
use crate::cache::nvm::{Hit, Nvm};
use crate::cache::policy::Claim;
use crate::{Error, Result};

const MAX_KEY_BYTES: usize = 64 << 10;

pub(super) type Weigher<V> = Arc<dyn Fn(&V) -> usize + Send + Sync>;

/// One view's entries.
#[derive(Clone)]
pub(super) struct Store<V> {
    /// Without a codec.
    pub(super) cache: Cache,
    /// The view's name after its length. It begins the name of every entry.
    prefix: Arc<[u8]>,
    seed: u64,
    pub(super) weigher: Option<Weigher<V>>,
    pub(super) is_mutable: bool,
}

/// A key of the view, with the one that the tiers know it by.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    key: &'a [u8],
    pub(super) hashed: HashedKey,
}

/// Where a search stands once DRAM has been asked.
pub(super) enum Step<'a, V> {
    Found(V),
    Follow(Follow<'a>),
    Lead(Lead<'a>),
}

/// Why what a tier has is of no use.
#[derive(Clone, Copy)]
pub(super) enum Unusable {
    Expired,
    Undecodable,
    /// NVM lacks some of its parts.
    Incomplete,
    /// It is another key's, or is past the limits.
    Other,
}

impl<V: TypedValue> Store<V> {
    pub(super) fn new(cache: &Cache, view: &str) -> Result<Self> {
        let too_long = |_| {
            Error::invalid(format!("a view's name takes 255 bytes at most, not {}", view.len()))
        };
        let prefix = [&[u8::try_from(view.len()).map_err(too_long)?], view.as_bytes()].concat();
        let cache = Cache { tiers: Arc::clone(&cache.tiers), codec: None };
        let seed = xxh3_64(view.as_bytes());
        Ok(Self { cache, seed, prefix: prefix.into(), weigher: None, is_mutable: true })
    }

    /// `None` if the key is too long to have an entry.
    #[inline]
    pub(super) fn name<'a>(&self, key: Option<&'a [u8]>) -> Option<Name<'a>> {
        let key = key.filter(|key| key.len() <= MAX_KEY_BYTES)?;
        let id = xxh3_128_with_seed(key, self.seed);
        let id = if self.is_mutable { Key::mutable(id) } else { Key::immutable(id) };
        Some(Name { key, hashed: self.cache.hashed(id.typed(true)) })
    }

    /// The whole of a DRAM hit, or else how far the search has come.
    #[inline]
    pub(super) fn find_in_dram(&self, name: &Name<'_>, caller: Caller) -> Result<V, Lookup<'_>> {
        let value = |block: &Contents| self.usable(name, block).map(|it| it.value.clone()).ok();
        if V::IS_SHARED {
            // Under the lock, the entry needs no reference of its own to keep it alive.
            let read = |block: &Contents| value(block).ok_or_else(|| block.clone());
            return self.cache.read_dram(&name.hashed, caller, read).transpose();
        }
        let lookup = self.cache.lookup_dram(&name.hashed, caller);
        match &lookup {
            Lookup::Hit(hit) => value(&hit.block),
            _ => None,
        }
        .ok_or(lookup)
    }

    pub(super) async fn get(
        &self,
        name: &Name<'_>,
        lookup: Lookup<'_>,
        caller: Caller,
    ) -> Option<V> {
        let found = self.find(name, lookup, caller).await.ok();
        self.cache.tiers.counters().misses.add(found.is_none().into());
        found
    }

    pub(super) async fn get_or_load<E, F: Future<Output = Result<(V, EntryOptions), E>>>(
        &self,
        (name, lookup): (&Name<'_>, Lookup<'_>),
        caller: Caller,
        loader: impl FnOnce() -> F,
    ) -> Result<V, E> {
        let (tiers, start) = (&self.cache.tiers, Instant::now());
        let lead = match self.find(name, lookup, caller).await {
            Ok(value) => return Ok(value),
            Err(lead) => lead,
        };
        tiers.counters().flash_reads.add(1);
        let (value, options) = flight::load(&[&lead], caller, loader).await?;
        tiers.counters().flash_latency.record(start.elapsed());
        self.finish_load(name, lead, (value.clone(), options), caller).await;
        Ok(value)
    }

    /// Caches what a loader has given, unless it is past the limits.
    pub(super) async fn finish_load(
        &self,
        name: &Name<'_>,
        lead: Lead<'_>,
        (value, options): (V, EntryOptions),
        caller: Caller,
    ) {
        let Ok(mut loaded) = self.loaded(name, value, options) else { return };
        if let Some(nvm) = self.slow_tier(name, &loaded).filter(|_| !lead.is_private()) {
            let prepare = || pacing::prepare::<V>(nvm, &name.hashed, loaded, Claim::Read, caller);
            loaded = Box::pin(flight::load(&[&lead], caller, prepare)).await;
        }
        self.cache.tiers.finish_from_flash(lead, &name.hashed, loaded, None);
    }

    /// With `None`, removes the entry.
    pub(super) async fn change(
        &self,
        name: &Name<'_>,
        entry: Option<(V, EntryOptions)>,
        caller: Caller,
    ) -> Result<()> {
        let (cache, key) = (&self.cache, &name.hashed);
        let change = |loaded| cache.record(cache.tiers.change(key, loaded, None), caller);
        let Some((value, options)) = entry else { return change(None).await };
        let mut loaded = match self.loaded(name, value, options) {
            Ok(loaded) => loaded,
            Err(error) => return change(None).await.and(Err(error)),
        };
        // NVM's copy of an immutable entry stays, so there is nothing to wait for.
        let is_due = |nvm: &&Nvm| self.is_mutable || !nvm.contains(key);
        if let Some(nvm) = self.slow_tier(name, &loaded).filter(is_due) {
            // The earlier value goes first, so that it does not outlast a future that is dropped.
            change(None).await?;
            loaded = Box::pin(pacing::prepare::<V>(nvm, key, loaded, Claim::Written, caller)).await;
        }
        change(Some(loaded)).await
    }

    /// The value, or the duty to load it.
    async fn find<'a>(
        &'a self,
        name: &Name<'_>,
        mut lookup: Lookup<'a>,
        mut caller: Caller,
    ) -> Result<V, Lead<'a>> {
        let (cache, key, mut unusable) = (&self.cache, &name.hashed, None);
        loop {
            match self.leave_dram(name, lookup, caller, &mut unusable) {
                Step::Found(value) => return Ok(value),
                Step::Follow(load) => {
                    if let Some(value) = self.follow(name, load, caller).await {
                        return Ok(value);
                    }
                }
                Step::Lead(lead) => {
                    let start = Instant::now();
                    let hit = cache.read_nvm(key, &lead, caller, start).await;
                    if !needs_patience(&lead, &hit, caller) {
                        let value = self.leave_nvm(name, (lead, hit), caller, unusable).await?;
                        cache.tiers.counters().nvm_latency.record(start.elapsed());
                        return Ok(value);
                    }
                    caller = Caller::PatientTask;
                }
            }
            lookup = cache.lookup_dram(key, caller);
        }
    }

    /// Drops what DRAM has under the name if it is of no use, and notes why in `unusable`.
    pub(super) fn leave_dram<'a>(
        &'a self,
        name: &Name<'_>,
        mut lookup: Lookup<'a>,
        caller: Caller,
        unusable: &mut Option<Unusable>,
    ) -> Step<'a, V> {
        loop {
            match lookup {
                Lookup::Lead(lead) => return Step::Lead(lead),
                Lookup::Follow(load) => return Step::Follow(load),
                Lookup::Hit(hit) => match self.usable(name, &hit.block) {
                    Ok(entry) => return Step::Found(entry.value.clone()),
                    Err(why) => {
                        *unusable = Some(why);
                        self.cache.tiers.reject(&name.hashed, &hit.block);
                    }
                },
            }
            lookup = self.cache.lookup_dram(&name.hashed, caller);
        }
    }

    /// On `None` the caller must look again.
    pub(super) async fn follow(
        &self,
        name: &Name<'_>,
        load: Follow<'_>,
        caller: Caller,
    ) -> Option<V> {
        let loaded = flight::follow(load, caller).await?;
        let value = self.usable(name, &loaded.block).ok()?.value.clone();
        self.cache.tiers.share_load(name.hashed.key, loaded);
        Some(value)
    }

    /// Ends the load with what NVM has given, or gives the lead back if that is of no use.
    pub(super) async fn leave_nvm<'a>(
        &self,
        name: &Name<'_>,
        (lead, hit): (Lead<'a>, Option<Hit>),
        caller: Caller,
        mut unusable: Option<Unusable>,
    ) -> Result<V, Lead<'a>> {
        let (tiers, key) = (&self.cache.tiers, &name.hashed);
        if let Some(Hit { loaded, hits }) = hit {
            match self.restore(name, loaded, &lead, caller).await {
                Ok((value, loaded)) => {
                    tiers.finish_from_nvm(lead, key, Hit { loaded, hits }, None);
                    return Ok(value);
                }
                // Recovery may yet find the parts that it lacks.
                Err(Unusable::Incomplete) if tiers.nvm.as_ref().is_some_and(Nvm::is_recovering) => {
                }
                Err(why) => {
                    unusable = Some(why);
                    // Or NVM would refuse the next value as present. If a restart finds it, it is
                    // as useless then, so nothing is recorded.
                    lead.unless_cancelled(|| {
                        tiers.nvm.iter().for_each(|nvm| drop(nvm.invalidate(key)))
                    });
                }
            }
        }
        match unusable {
            Some(Unusable::Expired) => drop(tiers.counters().expired.add(1)),
            Some(Unusable::Undecodable) => drop(tiers.counters().undecodable.add(1)),
            Some(Unusable::Incomplete | Unusable::Other) | None => {}
        }
        Err(lead)
    }

    #[inline]
    fn usable<'a>(
        &self,
        name: &Name<'_>,
        contents: &'a Contents,
    ) -> Result<&'a Entry<V>, Unusable> {
        let entry = Entry::of(contents).ok_or(Unusable::Undecodable)?;
        self.check(name, &entry.name, &entry.options).map(|()| entry)
    }

    #[inline]
    fn check(&self, name: &Name<'_>, found: &[u8], options: &EntryOptions) -> Result<(), Unusable> {
        match found.strip_prefix(&*self.prefix) {
            Some(key) if key == name.key && options.has_expired() => Err(Unusable::Expired),
            Some(key) if key == name.key => Ok(()),
            _ => Err(Unusable::Other),
        }
    }

    /// The value that NVM has given, and what DRAM is to keep of it.
    async fn restore(
        &self,
        name: &Name<'_>,
        found: Loaded,
        lead: &Lead<'_>,
        caller: Caller,
    ) -> Result<(V, Loaded), Unusable> {
        let bytes = match found.block {
            Contents::Bytes(bytes) => bytes,
            Contents::Object(_) => {
                let Entry { value, options, .. } = self.usable(name, &found.block)?;
                let loaded = self.loaded(name, value.clone(), *options).or(Err(Unusable::Other))?;
                return Ok((value.clone(), loaded));
            }
        };
        let Record { name: found, mut options, body } =
            Record::decode(bytes).ok_or(Unusable::Undecodable)?;
        self.check(name, &found, &options)?;
        let encoded = match body {
            Body::Value(bytes) => bytes,
            Body::Parts { first_id, value_bytes } => {
                options.hints.skips_nvm = true;
                let parts = (first_id, value_bytes as usize);
                Box::pin(parts::read(&self.cache, parts, lead, caller))
                    .await
                    .ok_or(Unusable::Incomplete)?
            }
        };
        let value_bytes = encoded.len();
        let value = V::decode(encoded).ok_or(Unusable::Undecodable)?;
        Ok((value.clone(), self.sized(name, (value, value_bytes), options)))
    }

    fn loaded(&self, name: &Name<'_>, value: V, options: EntryOptions) -> Result<Loaded> {
        match value.encoded_len() {
            Some(bytes @ ..=MAX_VALUE_BYTES) => Ok(self.sized(name, (value, bytes), options)),
            Some(bytes) => {
                Err(Error::invalid(format!("a value takes 256 MiB at most, not {bytes} bytes")))
            }
            None => Err(Error::invalid("the value cannot be encoded")),
        }
    }

    fn sized(
        &self,
        name: &Name<'_>,
        (value, value_bytes): (V, usize),
        options: EntryOptions,
    ) -> Loaded {
        let (key, mut name) = (name.key, SmallVec::from_slice(&self.prefix));
        name.reserve_exact(key.len());
        name.extend_from_slice(key);
        let weight = self.weigher.as_ref().map_or(value_bytes, |weigh| weigh(&value));
        let heap_bytes = if name.spilled() { name.len() } else { 0 };
        let dram_bytes = weight.saturating_add(heap_bytes + size_of::<Entry<V>>());
        let stored_bytes = record_bytes(name.len(), &options, value_bytes);
        let entry = Contents::Object(Arc::new(Entry { name, options, value }));
        let mut loaded = Loaded::sized(entry, dram_bytes, stored_bytes);
        loaded.hints = options.hints;
        loaded
    }

    /// The NVM tier, if the entry must be [prepared](pacing::prepare) for it.
    fn slow_tier(&self, name: &Name<'_>, loaded: &Loaded) -> Option<&Nvm> {
        self.cache
            .tiers
            .nvm
            .as_ref()
            .filter(|nvm| pacing::must_wait::<V>(nvm, &name.hashed, loaded))
    }
}

pub(super) fn is_in_parts(hit: &Option<Hit>) -> bool {
    let contents = hit.as_ref().map(|hit| &hit.loaded.block);
    matches!(contents, Some(Contents::Bytes(bytes)) if record::is_in_parts(bytes))
}

/// Whether a task that has read a record beside another must now wait for that one. If each read the
/// parts for itself, there would be no bound on their memory.
pub(super) fn needs_patience(lead: &Lead<'_>, hit: &Option<Hit>, caller: Caller) -> bool {
    caller == Caller::Task && lead.is_private() && is_in_parts(hit)
}
