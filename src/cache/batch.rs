//! Reading many blocks at once: one batch of reads to NVM, then one call to the loader.

use std::future::ready;
use std::time::Instant;

use bytes::Bytes;
use futures_lite::future::block_on;

use super::codec::Loaded;
use super::dram::{Caller, Lead, Lookup};
use super::flight;
use super::front::Cache;
use super::key::{HashedKey, Key};

/// Longer lists are cut up, which bounds the loads and the reads in flight.
pub(super) const MAX_BATCH: usize = 256;

/// A batch after its pass through both tiers. Blocks are named by their position in it.
struct Batch<'a> {
    blocks: Vec<Option<Bytes>>,
    /// What neither tier has.
    missing: Vec<(usize, Lead<'a>)>,
    /// What someone else was loading. These must wait until `missing` has been settled, or two
    /// batches could wait for each other.
    followed: Vec<usize>,
}

impl<'a> Batch<'a> {
    fn leads(&self) -> Vec<&Lead<'a>> {
        self.missing.iter().map(|(_, lead)| lead).collect()
    }
}

impl Cache {
    /// Does [`Cache::get`] for each key, with the reads from NVM in flight together.
    pub fn get_many(&self, keys: &[Key]) -> Vec<Option<Bytes>> {
        block_on(self.get_many_as(keys, Caller::Thread))
    }

    /// [`Cache::get_many`] as a future, like [`Cache::get_async`].
    pub async fn get_many_async(&self, keys: &[Key]) -> Vec<Option<Bytes>> {
        self.get_many_as(keys, Caller::Task).await
    }

    /// Does [`Cache::get_or_load`] for each key, with the reads from NVM in flight together.
    ///
    /// `load` is given the positions in `keys` that neither tier has, and returns their blocks in
    /// that order. It is called at most once for each 256 keys, and again if another thread's load,
    /// which this call shared, fails.
    ///
    /// # Panics
    ///
    /// If `load` returns more or fewer blocks than it was asked for.
    pub fn get_or_load_many<E>(
        &self,
        keys: &[Key],
        mut load: impl FnMut(&[usize]) -> Result<Vec<Loaded>, E>,
    ) -> Result<Vec<Bytes>, E> {
        block_on(self.get_or_load_many_as(keys, Caller::Thread, |missed| ready(load(&missed))))
    }

    /// [`Cache::get_or_load_many`] as a future, like [`Cache::get_or_load_async`].
    ///
    /// # Panics
    ///
    /// If `load` returns more or fewer blocks than it was asked for.
    pub async fn get_or_load_many_async<E, F: Future<Output = Result<Vec<Loaded>, E>>>(
        &self,
        keys: &[Key],
        load: impl FnMut(Vec<usize>) -> F,
    ) -> Result<Vec<Bytes>, E> {
        self.get_or_load_many_as(keys, Caller::PatientTask, load).await
    }

    async fn get_many_as(&self, keys: &[Key], caller: Caller) -> Vec<Option<Bytes>> {
        let mut all = Vec::with_capacity(keys.len());
        for keys in keys.chunks(MAX_BATCH) {
            let Batch { mut blocks, missing, followed } = self.find_many(keys, caller).await;
            self.tiers.counters().misses.add(missing.len() as u64);
            drop(missing);
            for position in followed {
                blocks[position] = self.get_as(keys[position], caller).await;
            }
            all.append(&mut blocks);
        }
        all
    }

    pub(crate) async fn get_or_load_many_as<E, F: Future<Output = Result<Vec<Loaded>, E>>>(
        &self,
        keys: &[Key],
        caller: Caller,
        mut load: impl FnMut(Vec<usize>) -> F,
    ) -> Result<Vec<Bytes>, E> {
        let mut all = Vec::with_capacity(keys.len());
        for keys in keys.chunks(MAX_BATCH) {
            let (first, batch) = (all.len(), self.find_many(keys, caller).await);
            let (missed, start) = (batch.missing.len(), Instant::now());
            let mut loaded = Vec::new();
            if missed > 0 {
                let positions =
                    batch.missing.iter().map(|&(position, _)| first + position).collect();
                self.tiers.counters().flash_reads.add(missed as u64);
                loaded = one_each(
                    flight::load(&batch.leads(), caller, || load(positions)).await?,
                    missed,
                );
                self.tiers.counters().flash_latency.record(start.elapsed());
            }
            let Batch { mut blocks, missing, followed } = batch;
            for ((position, lead), loaded) in missing.into_iter().zip(loaded) {
                blocks[position] =
                    Some(self.finish_from_flash(lead, &self.hashed(keys[position]), loaded));
            }
            for position in followed {
                // A repeated key was settled above, and the tiers may not have kept it.
                let (key, load) = (keys[position], &mut load);
                let twin = (0..position).find(|&earlier| keys[earlier] == key);
                blocks[position] = Some(match twin.and_then(|twin| blocks[twin].clone()) {
                    Some(block) => self.tiers.share_load(key, Loaded::new(block)).into_bytes(),
                    None => {
                        let load_one = || async move {
                            Ok(one_each(load(vec![first + position]).await?, 1).swap_remove(0))
                        };
                        self.get_or_load_as(key, caller, load_one).await?
                    }
                });
            }
            all.extend(blocks.into_iter().flatten());
        }
        Ok(all)
    }

    async fn find_many(&self, keys: &[Key], caller: Caller) -> Batch<'_> {
        let mut batch =
            Batch { blocks: vec![None; keys.len()], missing: Vec::new(), followed: Vec::new() };
        let mut led: Vec<HashedKey> = Vec::new();
        for (position, &key) in keys.iter().enumerate() {
            let key = self.hashed(key);
            match self.lookup_dram(&key, caller) {
                Lookup::Hit(hit) => batch.blocks[position] = Some(hit.block.into_bytes()),
                Lookup::Follow(_) => batch.followed.push(position),
                // Within a loader, a repeated key is not told that it is being loaded.
                Lookup::Lead(lead) if lead.is_private() && led.contains(&key) => {
                    batch.followed.push(position);
                }
                Lookup::Lead(lead) => {
                    batch.missing.push((position, lead));
                    led.push(key);
                }
            }
        }
        if led.is_empty() || self.tiers.nvm.is_none() {
            return batch;
        }

        let start = Instant::now();
        let found = self.read_nvm_many(&led, &batch.leads(), caller).await;
        let missing = std::mem::take(&mut batch.missing).into_iter();
        for (((position, lead), key), hit) in missing.zip(&led).zip(found) {
            match hit {
                Some(hit) => batch.blocks[position] = Some(self.finish_from_nvm(lead, key, hit)),
                None => batch.missing.push((position, lead)),
            }
        }
        if batch.missing.len() < led.len() {
            self.tiers.counters().nvm_latency.record(start.elapsed());
        }
        batch
    }
}

pub(super) fn one_each<T>(loaded: Vec<T>, positions: usize) -> Vec<T> {
    assert_eq!(loaded.len(), positions, "a loader owes one block per position");
    loaded
}
