//! A byte-bounded LRU list.
//!
//! Moving a block to the front writes to three others, which costs more than the rest of a hit. So
//! time is counted in epochs, each as long as it takes to insert a 32nd of the capacity, and a block
//! moves at most once in each. While nothing is inserted, hits write nothing.

use lru::LruCache;

use super::key::{HashedKey, Prehashed};

const EPOCHS_PER_TURNOVER: usize = 32;

pub(crate) struct Lru<V> {
    list: LruCache<HashedKey, Node<V>, Prehashed>,
    capacity: usize,
    bytes: usize,
    epoch: u32,
    inserted_this_epoch: usize,
}

struct Node<V> {
    value: V,
    charge: u32,
    epoch: u32,
}

impl<V> Lru<V> {
    pub(crate) fn new(capacity: u64) -> Self {
        Self {
            list: LruCache::unbounded_with_hasher(Prehashed::default()),
            capacity: usize::try_from(capacity).unwrap_or(usize::MAX),
            bytes: 0,
            epoch: 0,
            inserted_this_epoch: 0,
        }
    }

    /// Counts as a use.
    #[inline]
    pub(crate) fn get<T>(&mut self, key: &HashedKey, read: impl FnOnce(&V) -> T) -> Option<T> {
        let node = self.list.peek_mut(key)?;
        let found = read(&node.value);
        if node.epoch != self.epoch {
            node.epoch = self.epoch;
            self.list.promote(key);
        }
        Some(found)
    }

    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.list.contains(key)
    }

    /// Adds an absent key. What has to go is passed to `evicted`: the value itself, if it is too large.
    pub(crate) fn insert(
        &mut self,
        key: HashedKey,
        value: V,
        charge: usize,
        mut evicted: impl FnMut(HashedKey, V),
    ) {
        let (Some(room), Ok(small)) = (self.capacity.checked_sub(charge), u32::try_from(charge))
        else {
            return evicted(key, value);
        };
        while self.bytes > room
            && let Some((key, node)) = self.list.pop_lru()
        {
            self.bytes -= node.charge as usize;
            evicted(key, node.value);
        }
        self.list.put(key, Node { value, charge: small, epoch: self.epoch });
        self.bytes += charge;
        self.inserted_this_epoch += charge;
        if self.inserted_this_epoch >= self.capacity / EPOCHS_PER_TURNOVER {
            (self.epoch, self.inserted_this_epoch) = (self.epoch.wrapping_add(1), 0);
        }
    }

    pub(crate) fn remove(&mut self, key: &HashedKey) {
        if let Some(node) = self.list.pop(key) {
            self.bytes -= node.charge as usize;
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    #[test]
    fn hits_within_one_percent_of_an_exact_lru() {
        let mut lazy = Lru::new(1000);
        let mut exact = LruCache::new(1000.try_into().unwrap());
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut hits, mut expected) = (0u32, 0);
        for _ in 0..100_000 {
            let key = Key::immutable((rng.f64().powi(4) * 10_000.0) as u128).hashed(0);
            match lazy.get(&key, |()| ()) {
                Some(()) => hits += 1,
                None => lazy.insert(key, (), 1, |_, ()| ()),
            }
            expected += u32::from(exact.put(key.key, ()).is_some());
        }
        assert!(hits.abs_diff(expected) < expected / 100, "{hits} for {expected}");
    }
}
