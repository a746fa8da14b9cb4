//! Damage is an error and never a miss, and what cannot be written is refused.

use super::*;
use crate::device::faulty::Gate;
use crate::records::directory::Directory;
use crate::records::manifest::Manifest;
use crate::sealed::Sealed;

const FLASH: &str = "db/flash.seg";

fn flip_first(volume: &FaultyVolume, path: &str, text: &[u8]) {
    let mut bytes = volume.contents(path).unwrap();
    let at = bytes.windows(text.len()).position(|window| window == text).unwrap();
    bytes[at] ^= 1;
    volume.set_contents(path, bytes);
}

fn refusal(builder: RecordsBuilder, volume: &FaultyVolume) -> (ErrorKind, String) {
    let error = open(builder, volume).unwrap_err();
    (error.kind(), error.path().unwrap().display().to_string())
}

#[test]
fn a_damaged_value_is_an_error_also_after_it_has_moved_and_harms_no_other_key() {
    let volume = FaultyVolume::new(0);
    open(tiny(), &volume).unwrap().put("victim", "precious").unwrap();
    flip_first(&volume, NVM, b"precious");
    let records = open(tiny(), &volume).unwrap();
    for path in [NVM, FLASH] {
        let error = records.get("victim").unwrap_err();
        let in_a_batch = records.get_many(&[key(0), "victim".into(), key(1)]).unwrap_err();
        assert_eq!(in_a_batch.to_string(), error.to_string());
        assert_eq!(
            (error.kind(), error.path().unwrap().to_str()),
            (ErrorKind::Corrupt, Some(path))
        );
        fill(&records, 0..100);
        records.evacuate_nvm().unwrap();
    }
    assert_eq!(records.iter().filter(Result::is_ok).count(), 100);
    records.put("victim", "restored").unwrap();
    assert_eq!(contents(&records).unwrap().len(), 101);
}

#[test]
fn a_failed_read_fails_its_batch_and_no_later_one() {
    let volume = FaultyVolume::new(0);
    fill(&open(without_nvm(), &volume).unwrap(), 0..3);
    let records = open(without_nvm(), &volume).unwrap();
    volume.inject(Fault::on(Op::Read, Effect::Error).nth(1));
    let error = records.get_many(&[0, 1, 2].map(key)).unwrap_err();
    assert_eq!((error.kind(), error.path().unwrap().to_str()), (ErrorKind::Io, Some(FLASH)));
    assert!(records.get_many(&[0, 1, 2].map(key)).unwrap().iter().all(Option::is_some));
}

#[test]
fn a_damaged_key_manifest_or_log_stops_the_opening_and_loses_nothing() {
    let volume = FaultyVolume::new(0);
    open(tiny(), &volume).unwrap().put("saved", "1").unwrap();
    let records = open(tiny(), &volume).unwrap();
    records.put("logged", "2").and_then(|()| records.put("later", "3")).unwrap();
    records.sync().unwrap();
    volume.crash(Crash::Kill);
    drop(records);
    volume.restart();

    let targets: [(_, &[u8]); 3] =
        [(NVM, b"saved"), ("db/RECORDS", b"RM"), ("db/000001.log", b"later")];
    for (path, text) in targets {
        let sound = volume.contents(path).unwrap();
        flip_first(&volume, path, text);
        assert_eq!(refusal(tiny(), &volume), (ErrorKind::Corrupt, path.into()));
        volume.set_contents(path, sound);
    }
    assert_eq!(contents(&open(tiny(), &volume).unwrap()).unwrap().len(), 3);
}

#[test]
fn damage_to_a_dead_record_is_passed_over_unless_it_hides_a_second() {
    for (lost, opens) in [(0, true), (1100, false)] {
        let volume = FaultyVolume::new(0);
        fill(&open(tiny(), &volume).unwrap(), 0..10);
        let records = open(tiny(), &volume).unwrap();
        [3, 9].into_iter().for_each(|id| records.delete(key(id)).unwrap());
        drop(records);
        let mut bytes = volume.contents(NVM).unwrap();
        bytes[4096 + 3 * 1023..][..=lost].iter_mut().for_each(|byte| *byte ^= 1);
        volume.set_contents(NVM, bytes);
        match open(tiny(), &volume) {
            Ok(records) if opens => assert_filled(&records, [0, 1, 2, 4, 5, 6, 7, 8]),
            other => assert!(!opens && other.unwrap_err().kind() == ErrorKind::Corrupt),
        }
    }
}

#[test]
fn damaged_padding_hides_no_record_and_is_not_taken_for_a_dead_one() {
    for deleted in [1, 2] {
        let volume = FaultyVolume::new(0);
        (0..4).for_each(|id| fill(&open(without_nvm(), &volume).unwrap(), [id]));
        open(without_nvm(), &volume).unwrap().delete(key(deleted)).unwrap();
        let mut bytes = volume.contents(FLASH).unwrap();
        bytes[4095] ^= 1;
        volume.set_contents(FLASH, bytes);
        let live = (0..4).filter(|&id| id != deleted).map(|id| (key(id), value(id, 1000)));
        assert!(contents(&open(without_nvm(), &volume).unwrap()).unwrap() == live.collect());
    }
}

#[test]
fn a_segment_with_more_records_than_the_manifest_lists_stops_the_opening() {
    let (volume, path) = (FaultyVolume::new(0), "db/RECORDS".as_ref());
    fill(&open(without_nvm(), &volume).unwrap(), [0, 1]);
    let mut manifest = Manifest::read(&volume, path).unwrap();
    manifest.flash.segments[0].records -= 1;
    manifest.write(&volume, path).unwrap();
    assert_eq!(refusal(without_nvm(), &volume), (ErrorKind::Corrupt, FLASH.into()));
}

#[test]
fn a_store_at_its_capacity_refuses_growth_until_something_is_deleted() {
    let records = open(tiny().capacity(100 * 1023), &FaultyVolume::new(0)).unwrap();
    fill(&records, 0..100);
    for (id, len) in [(100, 1), (5, 1001)] {
        assert_eq!(records.put(key(id), value(id, len)).unwrap_err().kind(), ErrorKind::Full);
    }
    fill(&records, 0..100);
    records.delete(key(0)).unwrap();
    fill(&records, [100]);
    assert_filled(&records, 1..=100);
}

#[test]
fn after_a_failed_write_or_sync_writes_are_refused_and_all_that_was_taken_is_read() {
    let faults = [
        || Fault::on(Op::Resize, Effect::Error).path(FLASH),
        || Fault::on(Op::Write, Effect::Torn).path(NVM).after(5),
        || Fault::on(Op::Sync, Effect::Error).path(NVM).after(5),
        || Fault::on(Op::Write, Effect::Error).path(".log").after(500),
    ];
    for fault in faults {
        let volume = FaultyVolume::new(0);
        let records = open(tiny(), &volume).unwrap();
        volume.inject(fault());
        let taken = (0..10_000).find(|&id| records.put(key(id), value(id, 1000)).is_err()).unwrap();
        assert!(records.stats().read_only && records.delete(key(0)).is_err());
        assert_filled(&records, 0..taken);
        drop(records);

        volume.inject(Fault::on(Op::Write, Effect::NoSpace).path(DIR));
        let records = open(tiny(), &volume).unwrap();
        assert!(records.stats().read_only);
        assert_filled(&records, 0..taken);
        drop(records);

        volume.heal();
        let records = open(tiny(), &volume).unwrap();
        fill(&records, [taken]);
        assert_filled(&records, 0..=taken);
    }
}

#[test]
fn other_peoples_files_and_a_second_owner_are_refused() {
    let volume = FaultyVolume::new(0);
    volume.set_contents(NVM, b"a letter".to_vec());
    assert_eq!(refusal(tiny(), &volume), (ErrorKind::Foreign, NVM.into()));
    assert_eq!(volume.contents(NVM).unwrap(), b"a letter");

    let records = open(tiny().force(true), &volume).unwrap();
    assert_eq!(refusal(tiny(), &volume), (ErrorKind::InUse, DIR.into()));
    drop(records);
    for dir in ["other", "."] {
        let error = tiny().open_on(Arc::new(volume.clone()), dir.as_ref()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Foreign, "{error}");
    }
}

#[test]
fn nvm_that_holds_records_can_grow_but_is_needed_until_it_is_evacuated() {
    let volume = FaultyVolume::new(0);
    fill(&open(without_nvm().nvm(NVM, 4 * MIB), &volume).unwrap(), 0..3000);
    volume.set_contents("blank.nv", Vec::new());
    let wrong = ["missing.nv", "blank.nv"].map(|path| without_nvm().nvm(path, 4 * MIB).force(true));
    for builder in wrong.into_iter().chain([without_nvm(), tiny()]) {
        open(builder, &volume).unwrap_err();
    }
    assert_eq!(volume.contents("missing.nv"), None);

    open(without_nvm().nvm(NVM, 8 * MIB), &volume).unwrap().evacuate_nvm().unwrap();
    fill(&open(without_nvm().nvm_stand_in(2 * MIB, Duration::ZERO), &volume).unwrap(), 3000..4000);
    assert_filled(&open(without_nvm(), &volume).unwrap(), 0..4000);
}

#[test]
fn abandoning_nvm_loses_the_records_that_it_counts_and_brings_back_no_earlier_value() {
    let volume = FaultyVolume::new(0);
    fill(&open(without_nvm(), &volume).unwrap(), 0..300);
    let records = open(tiny(), &volume).unwrap();
    (0..100).for_each(|id| records.put(key(id), "on NVM").unwrap());
    checkpoint(&records).unwrap();
    records.put(key(0), "logged").and_then(|()| records.delete(key(299))).unwrap();
    volume.crash(Crash::Kill);
    drop(records);
    volume.restart();

    let abandon = |dir: &str| Directory::abandon_nvm(Arc::new(volume.clone()), dir.as_ref());
    assert_eq!(abandon("missing").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(abandon(DIR).unwrap(), 100);
    let kept = (100..299).map(|id| (key(id), value(id, 1000))).chain([(key(0), "logged".into())]);
    assert!(contents(&open(without_nvm(), &volume).unwrap()).unwrap() == kept.collect());
}

#[test]
fn a_stalled_read_holds_up_nobody_and_its_segment_is_not_reused_under_it() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    fill(&open(tiny(), &volume).unwrap(), 0..10);
    let records = open(tiny(), &volume).unwrap();
    volume.inject(Fault::on(Op::Read, Effect::Stall(gate.clone())).path(NVM).nth(0));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_filled(&records, [3]));
        gate.wait_until_reached();
        records.delete(key(3)).unwrap();
        fill(&records, 10..6000);
        gate.open();
    });
}
