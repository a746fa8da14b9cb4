//! Reading many blocks at once: one batch of reads to NVM, then one call to the loader.

use std::time::Instant;

use bytes::Bytes;

use super::access::AccessKind;
use super::codec::Loaded;
use super::dram::{Lead, Loading, Lookup};
use super::front::Cache;
use super::key::{HashedKey, Key};

/// Longer lists are cut up, which bounds the loads in flight and the searches among them.
const MAX_BATCH: usize = 256;

/// A batch after its pass through both tiers. Blocks are named by their position in it.
struct Batch<'a> {
    blocks: Vec<Option<Bytes>>,
    /// What neither tier has.
    missing: Vec<(usize, Lead<'a>)>,
    /// What someone else was loading. These must wait until `missing` has been settled, or two
    /// batches could wait for each other.
    followed: Vec<usize>,
}

impl Cache {
    /// Does [`Cache::get`] for each key, with the reads from NVM in flight together.
    pub fn get_many(&self, keys: &[Key]) -> Vec<Option<Bytes>> {
        keys.chunks(MAX_BATCH).flat_map(|keys| self.get_batch(keys)).collect()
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
        let mut blocks = Vec::with_capacity(keys.len());
        for keys in keys.chunks(MAX_BATCH) {
            let first = blocks.len();
            let batch = self.get_or_load_batch(keys, |missed| {
                let positions: Vec<_> = missed.iter().map(|at| first + at).collect();
                let loaded = Loading::run(|| load(&positions))?;
                assert_eq!(loaded.len(), missed.len(), "a loader owes one block per position");
                Ok(loaded)
            })?;
            blocks.extend(batch.into_iter().flatten());
        }
        Ok(blocks)
    }

    fn get_batch(&self, keys: &[Key]) -> Vec<Option<Bytes>> {
        let Batch { mut blocks, missing, followed } = self.find_many(keys);
        self.tiers.counters().misses.add(missing.len() as u64);
        drop(missing);
        for position in followed {
            blocks[position] = self.get(keys[position]);
        }
        blocks
    }

    /// Every block of the result is there.
    fn get_or_load_batch<E>(
        &self,
        keys: &[Key],
        mut load: impl FnMut(&[usize]) -> Result<Vec<Loaded>, E>,
    ) -> Result<Vec<Option<Bytes>>, E> {
        let Batch { mut blocks, missing, followed } = self.find_many(keys);
        if !missing.is_empty() {
            let start = Instant::now();
            let positions: Vec<usize> = missing.iter().map(|&(position, _)| position).collect();
            self.tiers.counters().flash_reads.add(positions.len() as u64);
            for ((position, lead), loaded) in missing.into_iter().zip(load(&positions)?) {
                let (key, codec) = (self.hashed(keys[position]), self.codec.as_ref());
                blocks[position] = Some(self.tiers.finish_from_flash(lead, &key, loaded, codec));
            }
            self.tiers.counters().flash_latency.record(start.elapsed());
        }
        for position in followed {
            // A repeated key was settled above, and the tiers may not have kept it.
            let twin = (0..position).find(|&earlier| keys[earlier] == keys[position]);
            blocks[position] = match twin.and_then(|twin| blocks[twin].clone()) {
                Some(block) => {
                    self.tiers.observe(AccessKind::Read, keys[position], block.len(), block.len());
                    self.tiers.counters().shared_loads.add(1);
                    Some(block)
                }
                None => Some(self.get_or_load(keys[position], || {
                    load(&[position]).map(|mut loaded| loaded.swap_remove(0))
                })?),
            };
        }
        Ok(blocks)
    }

    fn find_many(&self, keys: &[Key]) -> Batch<'_> {
        let mut batch =
            Batch { blocks: vec![None; keys.len()], missing: Vec::new(), followed: Vec::new() };
        let mut led: Vec<HashedKey> = Vec::new();
        for (position, &key) in keys.iter().enumerate() {
            let key = self.hashed(key);
            match self.lookup_dram(&key) {
                Lookup::Hit(hit) => batch.blocks[position] = Some(hit.block),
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
        let Some(nvm) = self.tiers.nvm.as_ref().filter(|_| !led.is_empty()) else { return batch };

        let start = Instant::now();
        let found = nvm.read_many(&led, self.codec.as_deref(), start);
        let missing = std::mem::take(&mut batch.missing).into_iter();
        for (((position, lead), key), hit) in missing.zip(&led).zip(found) {
            let Some(hit) = hit else {
                batch.missing.push((position, lead));
                continue;
            };
            batch.blocks[position] =
                Some(self.tiers.finish_from_nvm(lead, key, hit, self.codec.as_ref()));
        }
        let hits = led.len() - batch.missing.len();
        if hits > 0 {
            self.tiers.counters().nvm_hits.add(hits as u64);
            self.tiers.counters().nvm_latency.record(start.elapsed());
        }
        batch
    }
}
