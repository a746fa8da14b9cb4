//! Records end up in the tier that they deserve, and no tier or log outgrows its bounds.

use super::*;

/// The reads of `ids` that DRAM, NVM and flash serve.
fn tiers_of(records: &Records, ids: impl IntoIterator<Item = u64>) -> [u64; 3] {
    let before = records.stats();
    assert_filled(records, ids);
    let after = records.stats();
    [
        after.dram_hits - before.dram_hits,
        after.nvm_hits - before.nvm_hits,
        after.flash_reads - before.flash_reads,
    ]
}

#[test]
fn hot_records_rise_to_dram_and_warm_ones_to_nvm_and_a_flood_of_writes_spares_the_hot() {
    let records = open(tiny().log(false), &FaultyVolume::new(0)).unwrap();
    fill(&records, 0..6000);
    assert_eq!(tiers_of(&records, 0..1000), [0, 0, 1000]);
    eventually(|| {
        (0..10).for_each(|_| assert_filled(&records, 0..50));
        tiers_of(&records, 50..1000)[1] > 750 && tiers_of(&records, 0..50) == [50, 0, 0]
    });
    fill(&records, 6000..7000);
    assert_eq!(tiers_of(&records, 0..50), [50, 0, 0]);
    assert!(records.stats().dram_bytes <= 136 * KIB);
}

#[test]
fn a_read_from_flash_promotes_the_hot_records_behind_it_and_not_the_cold() {
    let volume = FaultyVolume::new(0);
    fill(&open(without_nvm(), &volume).unwrap(), 0..10);
    let records = open(without_nvm(), &volume).unwrap();
    let slot = |id| &records.engine().slots[records.engine().address(&key(id)).unwrap()];
    records.engine().heat_tracker.touch(&mut slot(5).lock().heat);
    assert_filled(&records, [2]);
    eventually(|| slot(5).lock().in_dram.is_some());
    assert_eq!(Vec::from_iter((0..10).filter(|&id| slot(id).lock().in_dram.is_some())), [2, 5]);
}

#[test]
fn a_first_read_from_flash_takes_in_no_neighbours_and_costs_nvm_nothing() {
    let volume = FaultyVolume::new(0);
    fill(&open(tiny(), &volume).unwrap(), 0..6000);
    let records = open(tiny(), &volume).unwrap();
    assert!(records.engine().heat_tracker.raise_hot_threshold());
    let before = volume.counts("db/flash.seg").bytes_read;
    assert_eq!(tiers_of(&records, 0..1000), [0, 0, 1000]);
    assert!(volume.counts("db/flash.seg").bytes_read - before < 1000 * 8 * KIB);
    assert_eq!(records.stats().nvm_bytes_written, 0);
}

#[test]
fn updates_in_place_cost_nvm_nothing_but_the_checkpoints_that_bound_the_log() {
    for log in [false, true] {
        let volume = FaultyVolume::new(0);
        let records = open(tiny().log(log), &volume).unwrap();
        for _ in 0..500 {
            fill(&records, 0..10);
            assert!(records.stats().log_bytes < 258 * KIB);
        }
        let written = records.stats().nvm_bytes_written - 4 * KIB;
        assert!(if log { (1..500 * KIB).contains(&written) } else { written == 0 }, "{written}");
        assert!(volume.contents("db/000000.log").is_none());
    }
}

#[test]
fn overwriting_and_deleting_give_the_space_on_flash_back() {
    let (volume, mut rng) = (FaultyVolume::new(0), Rng::with_seed(0));
    let records = open(without_nvm().log(false), &volume).unwrap();
    fill(&records, (0..2000).chain((0..10_000).map(|_| rng.u64(..2000))));
    assert!(volume.contents("db/flash.seg").unwrap().len() < 5 << 20);
    (100..2000).for_each(|id| records.delete(key(id)).unwrap());
    eventually(|| records.stats().flash_bytes <= 384 * KIB);
    assert_filled(&records, 0..100);
}
