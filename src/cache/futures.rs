//! Reads for async callers. What needs no I/O is answered in the first poll; the rest goes to a pool
//! of threads that belongs to no executor.

use blocking::unblock;
use bytes::Bytes;

use super::dram::{Lookup, Outcome};
use super::front::Cache;
use super::key::{HashedKey, Key};

/// How far a read gets without waiting.
enum Attempt {
    Answer(Option<Bytes>),
    Loading(Outcome),
    OnNvm,
}

impl Cache {
    /// [`Cache::get`] as a future, for any executor. It never blocks on I/O, and may be dropped at
    /// any time.
    pub async fn get_async(&self, key: Key) -> Option<Bytes> {
        let hashed = self.hashed(key);
        loop {
            match self.try_get(&hashed) {
                Attempt::Answer(block) => return block,
                Attempt::Loading(outcome) => {
                    if let Some(loaded) = outcome.await {
                        return Some(self.tiers.share_load(key, loaded));
                    }
                }
                Attempt::OnNvm => {
                    let cache = self.clone();
                    return unblock(move || cache.get(key)).await;
                }
            }
        }
    }

    /// [`Cache::get_many`] as a future, like [`Cache::get_async`].
    pub async fn get_many_async(&self, keys: &[Key]) -> Vec<Option<Bytes>> {
        let mut blocks = vec![None; keys.len()];
        let (mut positions, mut distant) = (Vec::new(), Vec::new());
        for (position, &key) in keys.iter().enumerate() {
            if let Attempt::Answer(block) = self.try_get(&self.hashed(key)) {
                blocks[position] = block;
            } else {
                positions.push(position);
                distant.push(key);
            }
        }
        if !distant.is_empty() {
            let cache = self.clone();
            let found = unblock(move || cache.get_many(&distant)).await;
            positions.into_iter().zip(found).for_each(|(position, block)| blocks[position] = block);
        }
        blocks
    }

    fn try_get(&self, key: &HashedKey) -> Attempt {
        let nvm = self.tiers.nvm.as_ref();
        match self.lookup_dram(key) {
            Lookup::Hit(hit) => Attempt::Answer(Some(hit.block)),
            Lookup::Follow(outcome) => Attempt::Loading(outcome),
            Lookup::Lead(_) if nvm.is_some_and(|nvm| nvm.contains(key)) => Attempt::OnNvm,
            Lookup::Lead(_) => {
                nvm.inspect(|nvm| nvm.note_miss(key));
                self.tiers.counters().misses.add(1);
                Attempt::Answer(None)
            }
        }
    }
}
