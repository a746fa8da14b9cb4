//! Digested dictionaries, each held once however many open tables use it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use nvtier_sst::compression::Decompressor;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use crate::Cache;
use crate::cache::Pinned;

#[derive(Default)]
pub(crate) struct Dictionaries(Mutex<HashMap<u128, Weak<Digested>>>);

pub(super) struct Digested {
    pub decompressor: Arc<Decompressor>,
    _pinned: Pinned,
}

impl Dictionaries {
    pub(super) fn digest(&self, dictionary: &[u8], cache: &Cache) -> Arc<Digested> {
        let hash = xxh3_128(dictionary);
        let mut known = self.0.lock();
        if let Some(digested) = known.get(&hash).and_then(Weak::upgrade) {
            return digested;
        }
        let decompressor = Arc::new(Decompressor::new(dictionary));
        let digested =
            Arc::new(Digested { _pinned: cache.pin(decompressor.memory()), decompressor });
        known.retain(|_, digested| digested.strong_count() > 0);
        known.insert(hash, Arc::downgrade(&digested));
        digested
    }
}
