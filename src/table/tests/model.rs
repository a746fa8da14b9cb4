//! Random tables, with versions, deletions and range deletions, against a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::block_on;
use nvtier_sst::builder::Dictionary;
use nvtier_sst::key::{MAX_SEQUENCE, Order};

use super::*;
use crate::Admission;
use crate::cache::Caller;
use crate::table::{Found, Move, Reads};

const SEQUENCES: u64 = 40;

struct Model {
    order: Order,
    entries: Vec<Entry>,
    ranges: Vec<Entry>,
}

/// Few enough keys to collide: some empty, some prefixes of others, some long.
fn random_key(random: &mut Rng) -> Vec<u8> {
    let mut key = vec![b'p'; [0, 0, 9, 150][random.usize(..4)]];
    key.extend((0..random.usize(..5)).map(|_| [0, 1, b'p', 0xff][random.usize(..4)]));
    key
}

impl Model {
    fn random(random: &mut Rng) -> Self {
        let order = [Order::Bytewise, Order::Reversed][random.usize(..2)];
        let mut entries: Vec<_> = (0..[0, 1, 60, 600, 600][random.usize(..5)])
            .map(|_| {
                let kind = [Kind::DELETE, Kind::SINGLE_DELETE]
                    .get(random.usize(..8))
                    .copied()
                    .unwrap_or(Kind::VALUE);
                let len = if random.u8(..100) == 0 { 9000 } else { random.usize(..60) };
                let value: Vec<_> = (0..len).map(|_| random.u8(b'a'..b'e')).collect();
                Entry::new(random_key(random), random.u64(..SEQUENCES), kind, value)
            })
            .collect();
        entries.sort_by(|a, b| order.compare_internal(a.key(), b.key()));
        entries.dedup_by_key(|entry| (entry.user.clone(), entry.sequence));
        let ranges = (0..random.usize(..4))
            .map(|_| {
                Entry::new(
                    random_key(random),
                    random.u64(..SEQUENCES),
                    Kind::RANGE_DELETE,
                    random_key(random),
                )
            })
            .collect();
        Self { order, entries, ranges }
    }

    fn precedes(&self, a: &[u8], b: &[u8]) -> bool {
        if self.order == Order::Bytewise { a < b } else { a > b }
    }

    fn lookup(&self, key: &[u8], snapshot: u64) -> Found {
        let ranges = self
            .ranges
            .iter()
            .filter(|range| !self.precedes(key, &range.user) && self.precedes(key, &range.value));
        let versions = self.entries.iter().filter(|entry| entry.user == key);
        // Of equals the last is taken, so a range does not hide an entry of its own sequence.
        match ranges
            .chain(versions)
            .filter(|entry| entry.sequence <= snapshot)
            .max_by_key(|entry| entry.sequence)
        {
            Some(entry) if entry.kind == Kind::VALUE => Found::Value(entry.value.clone().into()),
            Some(_) => Found::Deleted,
            None => Found::Absent,
        }
    }

    fn live(&self) -> BTreeMap<Vec<u8>, Bytes> {
        let keys = self.entries.iter().map(|entry| &entry.user);
        keys.filter_map(|key| Some((key.clone(), self.lookup(key, MAX_SEQUENCE).into_value()?)))
            .collect()
    }
}

/// Runs `check` on tables of every layout, each under no cache, a large one, or a tiny one over NVM.
fn for_random_tables(seeds: std::ops::Range<u64>, check: impl Fn(&Table, &Model, &mut Rng)) {
    let shelf = Shelf::new();
    let tiered = Cache::builder()
        .dram(16 << 10)
        .nvm_stand_in(16 << 20, Duration::ZERO)
        .admission(Admission::All);
    let caches = [dram(0), dram(8 << 20), tiered.open().unwrap()];
    for seed in seeds {
        println!("seed {seed}");
        let random = &mut Rng::with_seed(seed);
        let model = Model::random(random);
        let options = Options {
            block_size: [64, 64, 500, 6000][random.usize(..4)],
            aligned: random.bool(),
            partitioned: random.bool(),
            dictionary: [Dictionary::None, Dictionary::Sampled][random.usize(..2)],
            order: model.order,
        };
        let image = Image::built(&model.entries, options).with_range_deletions(&model.ranges);
        let table = shelf.open(image, &caches[random.usize(..caches.len())]).unwrap();
        check(&table, &model, random);
    }
}

#[test]
fn lookups_agree_with_the_model_at_every_snapshot() {
    for_random_tables(0..40, |table, model, random| {
        table.verify().unwrap();
        for snapshot in [random.u64(..SEQUENCES), random.u64(..SEQUENCES), MAX_SEQUENCE] {
            let keys: Vec<_> = (0..60).map(|_| random_key(random)).collect();
            let expected: Vec<_> = keys.iter().map(|key| model.lookup(key, snapshot)).collect();
            assert_eq!(lookup_many(table, &keys, snapshot), expected);
            for (key, expected) in keys.iter().zip(expected) {
                assert_eq!(table.lookup(key, snapshot, true).unwrap(), expected);
            }
        }
    });
}

#[test]
fn gets_and_scans_from_both_ends_agree_with_a_btree_map() {
    for_random_tables(100..140, |table, model, random| {
        let live = model.live();
        let keys: Vec<_> = (0..40).map(|_| random_key(random)).collect();
        let values: Vec<_> = keys.iter().map(|key| live.get(key).cloned()).collect();
        assert_eq!(table.get_many(&keys).unwrap(), values);
        for (key, value) in keys.iter().zip(&values) {
            assert_eq!(&block_on(table.get_async(key)).unwrap(), value);
            assert_eq!(&table.get(key).unwrap(), value);
        }

        for round in 0..12 {
            let mut bound = || {
                [Bound::Unbounded, Bound::Included(()), Bound::Excluded(())][random.usize(..3)]
                    .map(|()| random_key(random))
            };
            let (start, end) = (bound(), bound());
            let mut scan = table.range::<Vec<u8>>((start.clone(), end.clone()));
            let bytewise = if model.order == Order::Bytewise { (start, end) } else { (end, start) };
            let mut expected: Vec<_> =
                live.iter().filter(|(key, _)| bytewise.contains(*key)).collect();
            if model.order == Order::Reversed {
                expected.reverse();
            }
            let mut expected =
                expected.into_iter().map(|(key, value)| (Bytes::from(key.clone()), value.clone()));
            for _ in 0..expected.len() + 2 {
                if [true, false, random.bool()][round % 3] {
                    assert_eq!(scan.next().transpose().unwrap(), expected.next());
                } else {
                    assert_eq!(scan.next_back().transpose().unwrap(), expected.next_back());
                }
            }
        }
    });
}

#[test]
fn a_cursor_wanders_over_every_version() {
    for_random_tables(200..230, |table, Model { order, entries, .. }, random| {
        let mut cursor = table.cursor([Reads::Cached, Reads::Streamed][random.usize(..2)]);
        let mut position: Option<usize> = None;
        for _ in 0..300 {
            let user = random_key(random);
            let target = InternalKey::seek(&user, random.u64(..SEQUENCES));
            let (to, expected) = match (random.u8(..20), position) {
                (0, _) => (Move::First, Some(0)),
                (1, _) => (Move::Last, entries.len().checked_sub(1)),
                (4..12, Some(position)) => (Move::Next, Some(position + 1)),
                (12.., Some(position)) => (Move::Previous, position.checked_sub(1)),
                _ => (
                    Move::Seek(target),
                    entries
                        .iter()
                        .position(|entry| order.compare_internal(entry.key(), target).is_ge()),
                ),
            };
            position = expected.filter(|&position| position < entries.len());
            assert_eq!(cursor.go(to).unwrap(), position.is_some());
            if let Some(entry) = position.map(|position| &entries[position]) {
                assert_eq!((cursor.key(), &cursor.value()[..]), (entry.key(), &entry.value[..]));
            }
        }
    });
}

#[test]
fn a_global_sequence_dates_every_entry_and_range_deletion() {
    let entries = [Entry::new("a", 0, Kind::VALUE, "1"), Entry::new("c", 0, Kind::VALUE, "3")];
    let image = || {
        Image::built(&entries, Options::default()).with_range_deletions(&[Entry::new(
            "a",
            0,
            Kind::RANGE_DELETE,
            "c",
        )])
    };
    let (shelf, cache) = (Shelf::new(), dram(1 << 20));
    let in_the_file =
        shelf.open(image().with_property(properties::GLOBAL_SEQUENCE, 7u64.to_le_bytes()), &cache);
    let table = in_the_file.unwrap();
    assert_eq!(lookup_many(&table, &["a", "b"], 6), [Found::Absent, Found::Absent]);
    assert_eq!(lookup_many(&table, &["a", "b"], 7), [Found::Value("1".into()), Found::Deleted]);
    let mut cursor = table.cursor(Reads::Cached);
    assert!(cursor.go(Move::Seek(InternalKey::seek(b"a", 6))).unwrap());
    assert_eq!((cursor.key().user, cursor.key().sequence), (&b"c"[..], 7));
    table.verify().unwrap();
}

#[test]
fn an_open_table_pins_little_and_whole_table_passes_leave_the_cache_alone() {
    let (shelf, cache, entries) = (Shelf::new(), dram(8 << 20), rows(8000, "a"));
    let options = Options { dictionary: Dictionary::None, ..Options::default() };
    let table = shelf.open(Image::built(&entries, options), &cache).unwrap();
    assert!((1..1000).contains(&cache.stats().pinned_bytes));
    table.verify().unwrap();
    assert_eq!(table.info().unwrap().entries, 8000);
    assert_eq!((cache.stats().flash_reads, cache.stats().dram_bytes), (0, 0));
    drop(table);
    assert_eq!(cache.stats().pinned_bytes, 0);

    let _table = shelf
        .open(Image::built(&entries, Options { partitioned: false, ..options }), &cache)
        .unwrap();
    assert!(cache.stats().pinned_bytes > 8000, "the whole filter has ten bits for each key");
}

#[test]
fn info_accounts_for_every_byte_and_page() {
    let (shelf, entries) = (Shelf::new(), rows(8000, "a"));
    let info = |aligned| {
        let options = Options { aligned, dictionary: Dictionary::None, ..Options::default() };
        shelf.open(Image::built(&entries, options), &dram(0)).unwrap().info().unwrap()
    };
    let (packed, aligned) = (info(false), info(true));
    assert_eq!((packed.padding_bytes, aligned.blocks_on_extra_page), (0, 0));
    assert!(packed.blocks_on_extra_page > 0 && aligned.padding_bytes > 0);
}

/// What a thread finds, which a task must find too.
fn lookup_many(table: &Table, keys: &[impl AsRef<[u8]>], snapshot: u64) -> Vec<Found> {
    let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
    let [by_task, by_thread] = [Caller::Task, Caller::Thread]
        .map(|caller| block_on(table.lookup_many(&keys, snapshot, caller)).unwrap());
    assert_eq!(by_task, by_thread);
    by_thread
}
