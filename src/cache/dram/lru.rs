//! A byte-bounded LRU list.
//!
//! Moving a block to the front writes to three others, which costs more than the rest of a hit. So
//! time is counted in epochs, each as long as it takes to insert a 32nd of the capacity, and a block
//! moves at most once in each. While nothing is inserted, hits write nothing.
//!
//! What remains of a hit is waiting for memory. So the nodes lie together in one array, not each on
//! a page of its own among the blocks, and the hash table has only their positions.

use hashbrown::HashTable;
use slab::Slab;

use crate::cache::key::HashedKey;

const EPOCHS_PER_TURNOVER: usize = 32;

/// A position in `Lru::nodes`.
type Link = u32;
const END: Link = Link::MAX;

pub(crate) struct Lru<V> {
    positions: HashTable<Link>,
    nodes: Slab<Node<V>>,
    newest: Link,
    oldest: Link,
    capacity: usize,
    bytes: usize,
    epoch: u32,
    inserted_this_epoch: usize,
}

struct Node<V> {
    key: HashedKey,
    value: V,
    charge: u32,
    epoch: u32,
    newer: Link,
    older: Link,
}

impl<V> Lru<V> {
    pub(crate) fn new(capacity: u64) -> Self {
        Self {
            positions: HashTable::new(),
            nodes: Slab::new(),
            newest: END,
            oldest: END,
            capacity: usize::try_from(capacity).unwrap_or(usize::MAX),
            bytes: 0,
            epoch: 0,
            inserted_this_epoch: 0,
        }
    }

    /// Counts as a use.
    #[inline]
    pub(crate) fn get<T>(&mut self, key: &HashedKey, read: impl FnOnce(&mut V) -> T) -> Option<T> {
        let at = self.find(key)?;
        let node = &mut self.nodes[at as usize];
        let found = read(&mut node.value);
        if node.epoch != self.epoch {
            self.unlink(at);
            self.link_as_newest(at);
        }
        Some(found)
    }

    /// This does not count as a use.
    pub(crate) fn peek(&self, key: &HashedKey) -> Option<&V> {
        self.find(key).map(|at| &self.nodes[at as usize].value)
    }

    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.find(key).is_some()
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
        while self.bytes > room || self.nodes.len() == END as usize {
            let node = self.take(self.oldest);
            evicted(node.key, node.value);
        }
        let node = Node { key, value, charge: small, epoch: 0, newer: END, older: END };
        let at = self.nodes.insert(node) as Link;
        let rehash = |&at: &Link| self.nodes[at as usize].key.hash.for_table();
        self.positions.insert_unique(key.hash.for_table(), at, rehash);
        self.link_as_newest(at);
        self.bytes += charge;
        self.inserted_this_epoch += charge;
        if self.inserted_this_epoch >= self.capacity / EPOCHS_PER_TURNOVER {
            (self.epoch, self.inserted_this_epoch) = (self.epoch.wrapping_add(1), 0);
        }
    }

    pub(crate) fn remove(&mut self, key: &HashedKey) {
        if let Some(at) = self.find(key) {
            self.take(at);
        }
    }

    /// Evicts at most `limit` values on the way to a new capacity, and says whether it is there.
    pub(crate) fn resize(
        &mut self,
        capacity: u64,
        limit: usize,
        mut evicted: impl FnMut(HashedKey, V),
    ) -> bool {
        let capacity = usize::try_from(capacity).unwrap_or(usize::MAX);
        for _ in 0..limit {
            if self.bytes > capacity {
                let node = self.take(self.oldest);
                evicted(node.key, node.value);
            }
        }
        self.capacity = capacity.max(self.bytes);
        self.bytes <= capacity
    }

    /// Takes out the value that was used last.
    pub(crate) fn pop_newest(&mut self) -> Option<(HashedKey, V)> {
        (self.newest != END).then(|| self.take(self.newest)).map(|node| (node.key, node.value))
    }

    /// Leaves it empty, and returns what it held.
    pub(crate) fn take_all(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.capacity as u64))
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn find(&self, key: &HashedKey) -> Option<Link> {
        self.positions
            .find(key.hash.for_table(), |&at| self.nodes[at as usize].key == *key)
            .copied()
    }

    fn take(&mut self, at: Link) -> Node<V> {
        self.unlink(at);
        let node = self.nodes.remove(at as usize);
        if let Ok(entry) = self.positions.find_entry(node.key.hash.for_table(), |&it| it == at) {
            entry.remove();
        }
        self.bytes -= node.charge as usize;
        node
    }

    fn unlink(&mut self, at: Link) {
        let Node { newer, older, .. } = self.nodes[at as usize];
        *self.nodes.get_mut(newer as usize).map_or(&mut self.newest, |it| &mut it.older) = older;
        *self.nodes.get_mut(older as usize).map_or(&mut self.oldest, |it| &mut it.newer) = newer;
    }

    fn link_as_newest(&mut self, at: Link) {
        let older = std::mem::replace(&mut self.newest, at);
        *self.nodes.get_mut(older as usize).map_or(&mut self.oldest, |it| &mut it.newer) = at;
        let node = &mut self.nodes[at as usize];
        (node.newer, node.older, node.epoch) = (END, older, self.epoch);
    }
}

#[cfg(test)]
mod tests {
    use lru::LruCache;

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

    #[test]
    fn evicts_in_the_exact_order_when_each_insertion_is_an_epoch() {
        let (mut ours, mut exact) = (Lru::new(8), LruCache::new(8.try_into().unwrap()));
        let mut rng = fastrand::Rng::with_seed(1);
        for id in 0..10_000u128 {
            let key = Key::immutable(id).hashed(0);
            let mut evicted = None;
            ours.insert(key, id, 1, |key, id| evicted = Some((key.key, id)));
            assert_eq!(evicted, exact.push(key.key, id));

            let key = Key::immutable(id.saturating_sub(rng.u128(..12))).hashed(0);
            if rng.u8(..4) > 0 {
                assert_eq!(ours.get(&key, |id| *id), exact.get(&key.key).copied());
            } else {
                ours.remove(&key);
                exact.pop(&key.key);
            }
            assert_eq!(ours.bytes(), exact.len());
        }
    }
}
