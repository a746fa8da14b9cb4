//! A small store, and what must hold of one that opens.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use nvtier::{Batch, Bytes, Cache, Dictionary, Result, Store, TableOptions};

use crate::image::Sample;
use crate::{accepted, scratch};

/// Has tables in level 0 and below it, and batches in its log.
pub static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let dir = scratch();
    let store = open(dir.path()).unwrap();
    for (round, keys) in [["a", "c"], ["b", "d"], ["c", "e"]].into_iter().enumerate() {
        keys.into_iter().for_each(|key| store.put(key, round.to_string()).unwrap());
        if round == 0 { store.compact() } else { store.flush() }.unwrap();
    }
    let mut batch = Batch::new();
    batch.put("", "");
    batch.delete("b");
    batch.put("long", [b'v'; 200]);
    store.write(&batch).unwrap();
    store.sync().unwrap();
    store.put("a", "unsynced").unwrap();
    store.settle().unwrap();
    Sample::of(dir.path())
});

fn open(dir: &Path) -> Result<Store> {
    static CACHE: LazyLock<Cache> = LazyLock::new(|| Cache::builder().dram(0).open().unwrap());
    let tables = TableOptions::default().dictionary(Dictionary::None);
    Store::builder().cache(&CACHE).memtable(4 << 10).prefix_filter(1).tables(tables).open(dir)
}

/// Scans are in order and agree with gets, and a write, a compaction and a reopening lose nothing.
pub fn check(dir: &Path) -> Option<()> {
    let store = accepted(open(dir))?;
    let pairs: Vec<_> = accepted(store.iter().collect())?;
    assert!(pairs.is_sorted_by(|one: &(Bytes, Bytes), next| one.0 < next.0), "{pairs:?}");
    for (key, value) in &pairs {
        assert_eq!(store.get(key).unwrap().as_ref(), Some(value), "{key:?}");
    }

    let mut expected = BTreeMap::from_iter(pairs);
    expected.insert("new".into(), "value".into());
    store.put("new", "value").unwrap();
    store.compact().unwrap();
    drop(store);
    let found: Result<BTreeMap<_, _>> = open(dir).unwrap().iter().collect();
    assert_eq!(found.unwrap(), expected);
    Some(())
}

/// For a manifest that may misstate its tables' keys, which would take a read of each to refute:
/// the answers are then anyone's guess, but every call must return.
pub fn exercise(dir: &Path) -> Option<()> {
    let store = accepted(open(dir))?;
    store.iter().chain(store.iter().rev()).chain(store.prefix("c")).for_each(drop);
    accepted(store.get_many(&["", "a", "c", "z"]));
    accepted(store.get("d"));
    accepted(store.put("c", "new"))?;
    store.compact().ok()?;
    assert_eq!(store.get("c").unwrap().unwrap(), "new");
    drop(store);
    open(dir).unwrap();
    Some(())
}
