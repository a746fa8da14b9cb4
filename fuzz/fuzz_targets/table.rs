//! The input is an SST file.

#![no_main]

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use nvtier::{Bytes, Cache, Result, Table, TableOptions, TableWriter};
use nvtier_fuzz::{accepted, scratch, seed};

/// No DRAM, as changed tables keep their identity and so would get each other's blocks.
static CACHE: LazyLock<Cache> = LazyLock::new(|| Cache::builder().dram(0).open().unwrap());

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    [(true, 1), (false, 1), (true, 40), (false, 40)].into_iter().map(|(partitioned, repeats)| {
        let dir = scratch();
        let path = dir.path().join("seed.sst");
        let options = TableOptions::default().block_size(256).aligned(false);
        let mut writer = TableWriter::create(&path, &options.partitioned(partitioned)).unwrap();
        for id in 0..24u64 {
            // Once, these do not compress, which leaves the blocks open to mutation.
            let noise = (id + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes();
            writer.put(format!("key{id:02}"), noise.repeat(repeats)).unwrap();
        }
        writer.finish().unwrap();
        fs::read(path).unwrap()
    })
}

/// Every way of reading ends, and in a table that `verify` passes they all agree.
fn check(path: &Path) -> Option<()> {
    let table = accepted(Table::open(path, &CACHE))?;
    accepted(table.info());
    let is_sound = accepted(table.verify()).is_some();
    let forward: Vec<(Bytes, Bytes)> = table.iter().map_while(accepted).collect();
    let backward = accepted(table.iter().rev().collect::<Result<Vec<_>>>());

    let probes = Vec::from_iter(forward.iter().step_by(forward.len() / 8 + 1));
    let keys = Vec::from_iter(probes.iter().map(|(key, _)| &key[..]).chain([&b""[..], b"key07"]));
    let together = accepted(table.get_many(&keys));
    for (position, &key) in keys.iter().enumerate() {
        let alone = accepted(table.get(key));
        let from = table.range(key..).next().and_then(accepted);
        let up_to = table.range(..=key).next_back().and_then(accepted);
        if let Some(&pair) = probes.get(position).filter(|_| is_sound) {
            assert_eq!(alone, Some(Some(pair.1.clone())), "{key:?}");
            assert!(together.iter().all(|values| values[position].as_ref() == Some(&pair.1)));
            // A scan may be refused for the merge operand next to its key.
            assert!(from.iter().chain(&up_to).all(|found| found == pair), "{key:?}");
        }
    }
    assert!(!is_sound || backward?.iter().rev().eq(&forward));
    Some(())
}

libfuzzer_sys::fuzz_target!(init: seed("table", seeds()), |input: &[u8]| {
    let dir = scratch();
    let path = dir.path().join("table.sst");
    fs::write(&path, input).unwrap();
    check(&path);
});
