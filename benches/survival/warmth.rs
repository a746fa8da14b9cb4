//! How much of a full 1 GiB cache hits again after `kill -9` under a load of table reads.

use std::io::{BufRead, BufReader};
use std::path::Path;

use nvtier::{Admission, Cache, CacheBuilder, Table, TableOptions, TableWriter};

pub(crate) const VICTIM: &str = "read-tables";
const CACHE_BYTES: u64 = 1 << 30;
const ROWS: u64 = 1_400_000;

fn options(dir: &Path) -> CacheBuilder {
    Cache::builder().dram(16 << 20).nvm(dir.join("cache.nv"), CACHE_BYTES).admission(Admission::All)
}

/// Reads at random, and prints how many blocks the cache holds and has evicted.
pub(crate) fn victim(dir: &Path) {
    let cache = options(dir).open().unwrap();
    let table = Table::open(dir.join("rows.sst"), &cache).unwrap();
    loop {
        let keys = [(); 64].map(|()| fastrand::u64(..ROWS).to_be_bytes());
        assert!(table.get_many(&keys).unwrap().iter().all(Option::is_some));
        let nvm = cache.stats().nvm.unwrap();
        println!("{} {}", nvm.entries, nvm.evicted);
    }
}

pub(crate) fn measure(dir: &Path) {
    let mut writer = TableWriter::create(dir.join("rows.sst"), &TableOptions::default()).unwrap();
    let (mut rng, mut value) = (fastrand::Rng::with_seed(1), [0; 1000]);
    for row in 0..ROWS {
        rng.fill(&mut value[..950]);
        writer.put(row.to_be_bytes(), value).unwrap();
    }
    writer.finish().unwrap();

    let mut victim = super::victim::spawn(VICTIM, dir);
    let (mut cached, kill_after) = (0u64, fastrand::u64(10_000..20_000));
    for line in BufReader::new(victim.stdout.take().unwrap()).lines() {
        let line = line.unwrap();
        let (entries, evicted) = line.split_once(' ').unwrap();
        cached = entries.parse().unwrap();
        if evicted.parse::<u64>().unwrap() > kill_after && fastrand::u32(..200) == 0 {
            victim.kill().unwrap();
        }
    }
    victim.wait().unwrap();

    // Only blocks from before the kill can hit: a scan reads each once, which `sim-lru` refuses.
    let cache = options(dir).admission(Admission::SimLru).open().unwrap();
    crate::common::wait_for_recovery(&cache);
    let table = Table::open(dir.join("rows.sst"), &cache).unwrap();
    assert_eq!(table.iter().map(Result::unwrap).count() as u64, ROWS);
    let (hits, nvm) = (cache.stats().nvm_hits, cache.stats().nvm.unwrap());
    let share = |part: u64| part as f64 * 100.0 / cached as f64;
    println!(
        "warmth, {}: of {cached} blocks cached at the kill, {:.1}% were recovered, and a scan hit {:.1}%",
        nvm.medium,
        share(nvm.recovered),
        share(hits),
    );
}
