//! A store with more tables than its process may open files. The limit is the whole process's, so
//! this test has a binary to itself.

#![cfg(test)]

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nvtier::{Batch, Cache, Dictionary, Store, TableOptions};

const OPEN_FILES: u64 = 48;

#[test]
fn tables_past_the_limit_on_open_files_are_read_and_the_fallback_is_reported() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, OPEN_FILES, hard).unwrap();
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let open = |cache: &Cache| {
        let tables = TableOptions::default().dictionary(Dictionary::None).block_size(1024);
        Store::builder().cache(cache).memtable(4 << 10).tables(tables).open(&dir).unwrap()
    };
    let keys: Vec<_> = (0..400u64).map(u64::to_be_bytes).collect();
    let value = |key: &[u8; 8]| {
        let mut value = vec![0; 1000];
        fastrand::Rng::with_seed(u64::from_be_bytes(*key)).fill(&mut value);
        value
    };
    let mut batch = Batch::new();
    keys.iter().for_each(|key| batch.put(key, value(key)));

    for is_new in [true, false] {
        let cache = Cache::builder().dram(0).open().unwrap();
        let store = open(&cache);
        if is_new {
            store.write(&batch).unwrap();
        }
        store.compact().unwrap();
        assert!(store.stats().tables.iter().sum::<usize>() > OPEN_FILES as usize);
        let values = || keys.iter().map(value);
        assert!(store.get_many(&keys).unwrap().into_iter().flatten().eq(values()));
        assert!(store.iter().map(|pair| pair.unwrap().1).eq(values()));
        assert!(cache.stats().fallbacks.iter().any(|it| it.contains("ulimit -n")));
    }
}
