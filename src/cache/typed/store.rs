//! How a typed entry is found in the tiers and put into them, for threads and tasks alike.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::options::EntryOptions;
use super::parts::{self, MAX_VALUE_BYTES};
use super::record::{Body, Record, record_bytes};
use super::value::TypedValue;
use crate::cache::codec::{Loaded, PLAIN};
use crate::cache::contents::{Contents, Object};
use crate::cache::dram::{Caller, Lead, Lookup};
use crate::cache::front::Cache;
use crate::cache::key::{HashedKey, Key};
use crate::cache::nvm::Hit;
use crate::cache::policy::Claim;
use crate::cache::waiting::{self, SLOW_CALLS};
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
}

/// A key of the view, with the one that the tiers know it by.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    key: &'a [u8],
    pub(super) hashed: HashedKey,
}

/// What DRAM holds.
struct Entry<V> {
    /// The view's prefix, and the whole key.
    name: Box<[u8]>,
    options: EntryOptions,
    value: V,
}

impl<V: TypedValue> Object for Entry<V> {
    fn encode(&self) -> Option<Bytes> {
        let body = Body::Value(self.value.encode()?);
        Some(Record { name: &*self.name, options: self.options, body }.encode())
    }
}

/// Why what a tier has is of no use.
#[derive(Clone, Copy)]
enum Unusable {
    Expired,
    Undecodable,
    /// It is another key's, or has lost a part.
    Other,
}

impl<V: TypedValue> Store<V> {
    pub(super) fn new(cache: &Cache, view: &str) -> Result<Self> {
        let too_long = |_| {
            Error::invalid(format!("a view's name takes 255 bytes at most, not {}", view.len()))
        };
        let prefix = [&[u8::try_from(view.len()).map_err(too_long)?], view.as_bytes()].concat();
        let cache = Cache { tiers: Arc::clone(&cache.tiers), codec: None };
        Ok(Self { cache, seed: xxh3_64(view.as_bytes()), prefix: prefix.into(), weigher: None })
    }

    /// `None` if the key is too long to have an entry.
    #[inline]
    pub(super) fn name<'a>(&self, key: Option<&'a [u8]>) -> Option<Name<'a>> {
        let key = key.filter(|key| key.len() <= MAX_KEY_BYTES)?;
        let id = xxh3_128_with_seed(key, self.seed);
        Some(Name { key, hashed: self.cache.hashed(Key::mutable(id).typed(true)) })
    }

    /// The whole of a DRAM hit, or else how far the search has come.
    #[inline]
    pub(super) fn find_in_dram(&self, name: &Name<'_>, caller: Caller) -> Result<V, Lookup<'_>> {
        let lookup = self.cache.lookup_dram(&name.hashed, caller);
        match &lookup {
            Lookup::Hit(hit) => self.usable(name, &hit.block).map(|it| it.value.clone()).ok(),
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
        let (value, options) = waiting::load(&[&lead], caller, loader).await?;
        tiers.counters().flash_latency.record(start.elapsed());
        // A value that cannot be cached is still the caller's.
        if let Ok(mut loaded) = self.loaded(name, value.clone(), options) {
            if self.is_large(&loaded) && !lead.is_private() {
                loaded = self.write_parts(name, loaded, Claim::Read, caller).await;
            }
            tiers.finish_from_flash(lead, &name.hashed, loaded, None);
        }
        Ok(value)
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
        match entry.map(|(value, options)| self.loaded(name, value, options)).transpose() {
            // The earlier value goes first, so that it does not outlast a future that is dropped.
            Ok(Some(loaded)) if self.is_large(&loaded) => {
                change(None).await?;
                change(Some(self.write_parts(name, loaded, Claim::Written, caller).await)).await
            }
            Ok(loaded) => change(loaded).await,
            Err(error) => change(None).await.and(Err(error)),
        }
    }

    /// The value, or the duty to load it.
    async fn find<'a>(
        &'a self,
        name: &Name<'_>,
        mut lookup: Lookup<'a>,
        caller: Caller,
    ) -> Result<V, Lead<'a>> {
        let (Cache { tiers, .. }, key) = (&self.cache, &name.hashed);
        let mut unusable = None;
        let lead = loop {
            match lookup {
                Lookup::Lead(lead) => break lead,
                Lookup::Hit(hit) => match self.usable(name, &hit.block) {
                    Ok(entry) => return Ok(entry.value.clone()),
                    Err(why) => {
                        unusable = Some(why);
                        tiers.reject(key, &hit.block);
                    }
                },
                Lookup::Follow(outcome) => {
                    if let Some(loaded) = waiting::follow(outcome, caller).await
                        && let Ok(value) =
                            self.usable(name, &loaded.block).map(|it| it.value.clone())
                    {
                        tiers.share_load(key.key, loaded);
                        return Ok(value);
                    }
                }
            }
            lookup = self.cache.lookup_dram(key, caller);
        };

        let start = Instant::now();
        if let Some(Hit { loaded, hits }) = self.cache.read_nvm(key, &lead, caller, start).await {
            match self.restore(name, loaded, &lead, caller).await {
                Ok((value, loaded)) => {
                    tiers.finish_from_nvm(lead, key, Hit { loaded, hits }, None);
                    tiers.counters().nvm_latency.record(start.elapsed());
                    return Ok(value);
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
            Some(Unusable::Other) | None => {}
        }
        Err(lead)
    }

    #[inline]
    fn usable<'a>(
        &self,
        name: &Name<'_>,
        contents: &'a Contents,
    ) -> Result<&'a Entry<V>, Unusable> {
        let entry = entry_of(contents).ok_or(Unusable::Undecodable)?;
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
                parts::read(&self.cache, parts, lead, caller).await.ok_or(Unusable::Other)?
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
        let name: Box<[u8]> = [&self.prefix, name.key].concat().into();
        let weight = self.weigher.as_ref().map_or(value_bytes, |weigh| weigh(&value));
        let dram_bytes = weight.saturating_add(name.len() + size_of::<Entry<V>>());
        let stored_bytes = record_bytes(name.len(), &options, value_bytes);
        let entry = Contents::Object(Arc::new(Entry { name, options, value }));
        let mut loaded = Loaded::sized(entry, dram_bytes, stored_bytes);
        loaded.hints = options.hints;
        loaded
    }

    fn is_large(&self, loaded: &Loaded) -> bool {
        let nvm = self.cache.tiers.nvm.as_ref().filter(|_| !loaded.hints.skips_nvm);
        nvm.is_some_and(|nvm| loaded.stored_bytes > nvm.max_block_bytes())
    }

    /// If NVM takes the parts of a large value, what is returned has the record that names them.
    async fn write_parts(
        &self,
        name: &Name<'_>,
        mut loaded: Loaded,
        claim: Claim,
        caller: Caller,
    ) -> Loaded {
        let claim = if loaded.hints.skips_admission { Claim::Inherited } else { claim };
        let nvm = self.cache.tiers.nvm.as_ref();
        let (cache, contents) = (self.cache.clone(), loaded.block.clone());
        let write = move || {
            let Entry { name, options, value } = entry_of::<V>(&contents)?;
            let value = value.encode().filter(|value| value.len() <= MAX_VALUE_BYTES)?;
            let body = Body::Parts {
                first_id: parts::write(&cache, &value)?,
                value_bytes: value.len() as u32,
            };
            Some(Record { name: &**name, options: *options, body }.encode())
        };
        let record = match caller {
            _ if !nvm
                .is_some_and(|nvm| nvm.admits_large(&name.hashed, loaded.stored_bytes, claim)) =>
            {
                None
            }
            Caller::Thread => write(),
            _ => SLOW_CALLS.run(write).await,
        };
        (loaded.hints.skips_nvm, loaded.hints.skips_admission) = (record.is_none(), true);
        match record {
            Some(record) => loaded.stored_as(PLAIN, record),
            None => loaded,
        }
    }
}

#[inline]
fn entry_of<V: TypedValue>(contents: &Contents) -> Option<&Entry<V>> {
    let Contents::Object(object) = contents else { return None };
    (&**object as &dyn Any).downcast_ref()
}
