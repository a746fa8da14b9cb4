//! YCSB's records in one store.
//!
//! A record is one value: its fields end to end, each with the stamp of the write that made it.

use nvtier::{Bytes, Result};

use super::engine::Engine;
use super::inserts::Inserts;
use crate::bench::history::{self, History, Moment};
use crate::progress;
use crate::workload::stamped::{Place, Text};
use crate::workload::ycsb::{self, FIELD_BYTES, FIELDS};

const RECORD_BYTES: usize = FIELDS * FIELD_BYTES;

pub(super) struct Instance<E> {
    number: u64,
    store: E,
    history: History,
    inserts: Inserts,
}

/// What the store answered, and when it was asked.
pub(super) struct Answer<T>(T, Moment);

type Read = Answer<Option<Bytes>>;
type Scan = Answer<Vec<(Bytes, Bytes)>>;

impl<E: Engine> Instance<E> {
    pub(super) fn new(number: u64, store: E, loaded: u64, verify: bool) -> Self {
        Self { number, store, history: History::new(verify), inserts: Inserts::after(loaded) }
    }

    pub(super) fn load(&self) -> anyhow::Result<()> {
        let bar = progress::count("loading", self.present());
        for key in bar.wrap_iter(0..self.present()).map(ycsb::key) {
            self.store.put(&key, &self.record(&key, history::LOADED))?;
        }
        Ok(())
    }

    /// How many records may be read.
    pub(super) fn present(&self) -> u64 {
        self.inserts.present()
    }

    pub(super) fn read(&self, key: &[u8]) -> Result<Read> {
        let began = self.history.now();
        Ok(Answer(self.store.get(key)?, began))
    }

    pub(super) fn scan(&self, start: &[u8], length: usize) -> Result<Scan> {
        let began = self.history.now();
        Ok(Answer(self.store.scan(start, length)?, began))
    }

    /// Rewrites the record with one new field. Returns the old record.
    pub(super) fn update(&self, key: &[u8], field: usize) -> Result<Read> {
        self.history.write(key, |stamp| {
            let old = self.read(key)?;
            let mut record = old.0.as_deref().unwrap_or_default().to_vec();
            record.resize(RECORD_BYTES, 0);
            let bytes = &mut record[field * FIELD_BYTES..][..FIELD_BYTES];
            Place::new(self.number, key, field).fill(bytes, stamp, Text::Fresh);
            self.store.put(key, &record)?;
            Ok(old)
        })
    }

    pub(super) fn insert(&self) -> Result<()> {
        self.inserts.add(|record| {
            let key = ycsb::key(record);
            self.history.write(&key, |stamp| self.store.put(&key, &self.record(&key, stamp)))
        })
    }

    fn record(&self, key: &[u8], stamp: u64) -> [u8; RECORD_BYTES] {
        let mut record = [0; RECORD_BYTES];
        for (field, bytes) in record.chunks_mut(FIELD_BYTES).enumerate() {
            Place::new(self.number, key, field).fill(bytes, stamp, Text::Fresh);
        }
        record
    }

    pub(super) fn is_right(&self, key: &[u8], Answer(record, began): &Read) -> bool {
        record.as_ref().is_some_and(|record| self.is_current(key, record, *began))
    }

    /// Inserted records may lie between the loaded ones, which `by_key` lists in key order.
    pub(super) fn is_right_scan(
        &self,
        start: &[u8],
        length: usize,
        Answer(pairs, began): &Scan,
        by_key: &[u64],
    ) -> bool {
        let keys: Vec<&[u8]> = pairs.iter().map(|(key, _)| &key[..]).collect();
        let first = by_key.partition_point(|&record| ycsb::key(record)[..] < *start);
        let end = keys.last().filter(|_| keys.len() == length);
        let loaded = by_key[first..].iter().map(|&record| ycsb::key(record));
        let mut passed = loaded.take_while(|key| end.is_none_or(|end| key[..] <= **end));
        keys.first() == Some(&start)
            && keys.is_sorted_by(|a, b| a < b)
            && passed.all(|key| keys.binary_search(&&key[..]).is_ok())
            && pairs.iter().all(|(key, record)| self.is_current(key, record, *began))
    }

    fn is_current(&self, key: &[u8], record: &[u8], began: Moment) -> bool {
        let newer = |newest: u64, (field, bytes)| {
            Some(newest.max(Place::new(self.number, key, field).stamp_of(bytes, Text::Fresh)?))
        };
        let newest = record.chunks(FIELD_BYTES).enumerate().try_fold(history::LOADED, newer);
        record.len() == RECORD_BYTES
            && newest.is_some_and(|stamp| self.history.allows(key, stamp, began))
    }
}

#[cfg(test)]
mod tests {
    use nvtier::{Cache, Store};
    use tempfile::TempDir;

    use super::*;

    fn loaded() -> (Instance<Store>, TempDir) {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), &Cache::builder().dram(0).open().unwrap()).unwrap();
        let instance = Instance::new(0, store, 10, true);
        instance.load().unwrap();
        (instance, dir)
    }

    #[test]
    fn an_update_changes_one_field_and_the_old_record_is_wrong_from_then_on() {
        let ((instance, _dir), key) = (loaded(), ycsb::key(3));
        let old = instance.update(&key, 4).unwrap().0.unwrap();
        let read = instance.read(&key).unwrap();
        assert!(instance.is_right(&key, &read));
        let new = read.0.unwrap();
        let differs = |field: &usize| old[field * 100..][..100] != new[field * 100..][..100];
        assert_eq!((new.len(), Vec::from_iter((0..10).filter(differs))), (1000, vec![4]));

        instance.store.put(&key, old).unwrap();
        assert!(!instance.is_right(&key, &instance.read(&key).unwrap()));
    }

    #[test]
    fn an_update_that_builds_on_a_stale_record_is_wrong() {
        let ((instance, _dir), key) = (loaded(), ycsb::key(3));
        let old = instance.update(&key, 4).unwrap().0.unwrap();
        instance.store.put(&key, old).unwrap();
        assert!(!instance.is_right(&key, &instance.update(&key, 5).unwrap()));
    }

    #[test]
    fn a_scan_that_skips_a_record_or_ends_early_is_wrong() {
        let mut by_key = Vec::from_iter(0..10);
        by_key.sort_by_key(|&record| ycsb::key(record));
        let start = ycsb::key(by_key[2]);
        for (lost, length, expected) in [(4, 5, false), (9, 5, true), (9, 100, false)] {
            let (instance, _dir) = loaded();
            instance.insert().unwrap();
            instance.store.delete(ycsb::key(by_key[lost])).unwrap();
            let scan = instance.scan(&start, length).unwrap();
            assert_eq!(instance.is_right_scan(&start, length, &scan, &by_key), expected);
        }
    }
}
