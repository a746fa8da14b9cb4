//! A full disk refuses writes only while it lasts, and a store without a log saves itself.

use futures_lite::future::block_on;

use super::*;
use crate::records::manifest::Manifest;
use crate::sealed::Sealed;

fn kill(records: Records, volume: &FaultyVolume) {
    volume.crash(Crash::Kill);
    drop(records);
    volume.restart();
}

#[test]
fn writes_resume_without_reopening_wherever_the_disk_was_found_full() {
    let faults = [
        || Fault::on(Op::Resize, Effect::NoSpace).path("flash"),
        || Fault::on(Op::Write, Effect::Short).path("flash").after(3),
        || Fault::on(Op::Write, Effect::Short).path(".log").after(500),
        || Fault::on(Op::Sync, Effect::NoSpace).path(".log").after(4),
        || Fault::on(Op::Rename, Effect::NoSpace).after(3),
        || Fault::on(Op::Write, Effect::NoSpace).path(DIR).after(300),
    ];
    for fault in faults {
        let volume = FaultyVolume::new(0);
        let records = open(without_nvm(), &volume).unwrap();
        volume.inject(fault());
        let put = |id| records.put(key(id), value(id, 1000));
        let taken = (0..10_000).find(|&id| put(id).is_err()).unwrap();
        assert_filled(&records, 0..taken);
        volume.heal();
        (taken..taken + 500).for_each(|id| eventually(|| put(id).is_ok()));
        kill(records, &volume);
        assert_filled(&open(without_nvm(), &volume).unwrap(), 0..taken + 500);
    }
}

#[test]
fn a_store_that_could_start_no_log_takes_no_change_until_it_has_one() {
    let volume = FaultyVolume::new(0);
    fill(&open(without_nvm(), &volume).unwrap(), 0..10);
    volume.inject(Fault::on(Op::Rename, Effect::NoSpace));
    let records = open(without_nvm(), &volume).unwrap();
    assert!(records.stats().read_only);
    assert!(records.delete(key(0)).is_err() && records.sync().is_err());
    volume.heal();
    eventually(|| records.delete(key(0)).is_ok());
    kill(records, &volume);
    assert_eq!(contents(&open(without_nvm(), &volume).unwrap()).unwrap().len(), 9);
}

#[test]
fn without_the_log_puts_and_deletions_are_saved_unasked() {
    let volume = FaultyVolume::new(0);
    type Change = fn(&Records);
    let changes: [(Change, usize); 2] =
        [(|records| fill(records, 0..10), 10), (|records| records.delete(key(0)).unwrap(), 9)];
    for (change, count) in changes {
        let mut builder = without_nvm().log(false);
        builder.config.save_delay = Duration::from_millis(300);
        let records = open(builder, &volume).unwrap();
        change(&records);
        eventually(|| {
            let manifest = Manifest::read(&volume, "db/RECORDS".as_ref()).unwrap();
            let words = manifest.flash.segments.iter().flat_map(|segment| &segment.live);
            words.map(|word| word.count_ones() as usize).sum::<usize>() == count
        });
        kill(records, &volume);
        assert_eq!(contents(&open(without_nvm(), &volume).unwrap()).unwrap().len(), count);
    }
}

#[test]
fn tasks_read_and_write_every_tier_and_know_each_length_beforehand() {
    let records = open(tiny(), &FaultyVolume::new(0)).unwrap();
    (0..4000).for_each(|id| block_on(records.put_async(key(id), value(id, 1000))).unwrap());
    block_on(records.delete_async(key(7))).unwrap();
    let keys = Vec::from_iter((0..4000).map(key));
    let found = block_on(records.get_many_async(&keys)).unwrap();
    for (id, found) in (0..).zip(found) {
        assert_eq!(found, (id != 7).then(|| value(id, 1000)));
        assert_eq!(records.value_len(key(id)), (id != 7).then_some(1000));
    }
    let stats = records.stats();
    assert!(stats.dram_hits > 0 && stats.nvm_hits > 0 && stats.flash_reads > 0);
}
