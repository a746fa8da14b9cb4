//! How each placement moves a block between the tiers.

use super::*;
use crate::{Placement, Table, TableOptions, TableWriter};

/// A letter for the tier that serves each of `reads` reads of block 0.
fn tiers(cache: &Cache, reads: usize) -> String {
    let read = |_| {
        let before = cache.stats();
        read_through(cache, immutable(0), page_block(0));
        cache.flush().unwrap();
        match cache.stats() {
            after if after.dram_hits > before.dram_hits => 'D',
            after if after.nvm_hits > before.nvm_hits => 'N',
            _ => 'F',
        }
    };
    (0..reads).map(read).collect()
}

fn small_dram(placement: Placement) -> CacheBuilder {
    nvm_only(4 * MIB).dram(MIB / 8).placement(placement).promotion_hits(3)
}

#[test]
fn each_placement_takes_a_block_along_its_own_path() {
    for (placement, at_first, written, after_others) in [
        (Placement::Through, "FD", 1, "NDDD"),
        (Placement::DramFirst, "FD", 0, "NNNN"),
        (Placement::NvmFirst, "FN", 1, "NNDD"),
        (Placement::Bidirectional, "FD", 0, "NNND"),
    ] {
        let cache = small_dram(placement).open_on(&FaultyVolume::new(0)).unwrap();
        assert_eq!((&*tiers(&cache, 2), nvm(&cache).written), (at_first, written), "{placement}");
        fill(&cache, 1..100);
        assert_eq!(tiers(&cache, 4), after_others, "{placement}");
    }
}

#[test]
fn nvm_first_keeps_in_dram_what_nvm_refuses() {
    let builder = small_dram(Placement::NvmFirst).admission(Admission::Random).random_share(0.0);
    assert_eq!(tiers(&builder.open_on(&FaultyVolume::new(0)).unwrap(), 3), "FDD");
}

#[test]
fn a_tables_blocks_are_compressed_again_when_dram_evicts_them() {
    let dir = disk_dir();
    let path = dir.path().join("rows.sst");
    let rows = || (0..20_000).map(|row| (format!("{row:08}"), format!("{row} ").repeat(20)));
    let mut writer = TableWriter::create(&path, &TableOptions::default()).unwrap();
    rows().for_each(|(key, value)| writer.put(key, value).unwrap());
    writer.finish().unwrap();

    let cache = small_dram(Placement::DramFirst).open_on(&FaultyVolume::new(0)).unwrap();
    let table = Table::open(&path, &cache).unwrap();
    for _ in 0..2 {
        let expected = rows().map(|(key, value)| (key.into(), value.into()));
        assert!(table.iter().map(Result::unwrap).eq(expected));
        cache.flush().unwrap();
    }
    let stats = nvm(&cache);
    assert!(
        cache.stats().nvm_hits >= stats.written - 1 && stats.bytes_written < stats.written * 2000
    );
}
