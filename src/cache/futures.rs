//! Reads for async callers. What needs no I/O is answered in the first poll; the rest goes to a pool
//! of threads that belongs to no executor.

use blocking::unblock;
use bytes::Bytes;

use super::dram::{Lookup, Outcome};
use super::key::HashedKey;
use super::{Cache, Key};

/// How far a read gets without waiting.
enum Glance {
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
            match self.glance(&hashed) {
                Glance::Answer(block) => return block,
                Glance::Loading(outcome) => {
                    if let Some(loaded) = outcome.await {
                        return Some(self.tiers.share_load(key, loaded));
                    }
                }
                Glance::OnNvm => {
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
            if let Glance::Answer(block) = self.glance(&self.hashed(key)) {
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

    /// The block, if DRAM has it. A miss is not counted, as the caller will ask again.
    pub(crate) fn get_from_dram(&self, key: Key) -> Option<Bytes> {
        match self.lookup_dram(&self.hashed(key)) {
            Lookup::Hit(block, _) => Some(block),
            _ => None,
        }
    }

    fn glance(&self, key: &HashedKey) -> Glance {
        let nvm = self.tiers.nvm.as_ref();
        match self.lookup_dram(key) {
            Lookup::Hit(block, _) => Glance::Answer(Some(block)),
            Lookup::Follow(outcome) => Glance::Loading(outcome),
            Lookup::Lead(_) if nvm.is_some_and(|nvm| nvm.contains(key)) => Glance::OnNvm,
            Lookup::Lead(_) => {
                nvm.inspect(|nvm| nvm.note_miss());
                self.tiers.counters.misses.add(1);
                Glance::Answer(None)
            }
        }
    }
}
