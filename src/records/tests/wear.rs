//! The write budget and the ledger, against the device's own count.

use super::*;
use crate::Ledger;
use crate::device::{OpenMode, Volume};

fn ledger(volume: &FaultyVolume) -> Result<Ledger> {
    Ledger::read_from(&*volume.open(NVM.as_ref(), OpenMode::Read)?)
}

fn crash(volume: &FaultyVolume, records: Records, how: Crash) {
    volume.crash(how);
    drop(records);
    volume.restart();
}

/// Overwrites both copies of the ledger.
fn fill_ledger(volume: &FaultyVolume, byte: u8) {
    let mut page = crate::device::AlignedBuf::zeroed(4096);
    page.fill(byte);
    page[..16].copy_from_slice(&volume.contents(NVM).unwrap()[..16]);
    volume.open(NVM.as_ref(), OpenMode::Own).unwrap().write_at(&page, 0).unwrap();
}

#[test]
fn the_write_budget_holds_across_crashes_and_the_rest_goes_to_flash() {
    for how in [Crash::Kill, Crash::PowerCut, Crash::PowerCutLosingAll] {
        let volume = FaultyVolume::new(0);
        let builder = || tiny().write_budget(0).write_burst(MIB);
        for life in 0..8 {
            let records = open(builder(), &volume).unwrap();
            fill(&records, life * 300..(life + 1) * 300);
            checkpoint(&records).unwrap();
            crash(&volume, records, how);
        }
        assert_filled(&open(builder(), &volume).unwrap(), 0..2400);
        assert!((MIB / 2..=MIB).contains(&volume.counts(NVM).bytes_written));
        assert_eq!(ledger(&volume).unwrap().write_budget, Some(0));
    }
}

#[test]
fn the_ledger_is_exact_after_a_close_and_within_a_lease_after_a_kill() {
    let volume = FaultyVolume::new(0);
    fill(&open(tiny(), &volume).unwrap(), 0..3000);
    let closed = ledger(&volume).unwrap();
    assert_eq!(
        (closed.bytes_written, closed.capacity),
        (volume.counts(NVM).bytes_written, 2 * MIB)
    );
    assert_eq!(closed.bytes_written, closed.days.iter().map(|day| day.1).sum::<u64>());

    let records = open(tiny(), &volume).unwrap();
    fill(&records, 0..4000);
    crash(&volume, records, Crash::Kill);
    drop(open(tiny(), &volume).unwrap());
    let (recorded, counted) =
        (ledger(&volume).unwrap().bytes_written, volume.counts(NVM).bytes_written);
    assert!(recorded.abs_diff(counted) <= 256 * KIB, "{recorded} for {counted}");
}

#[test]
fn no_power_cut_loses_the_ledger() {
    let volume = FaultyVolume::new(0);
    fill(&open(tiny(), &volume).unwrap(), 0..300);
    let first = ledger(&volume).unwrap();
    for life in 0..30 {
        let records = open(tiny(), &volume).unwrap();
        fill(&records, 0..200);
        crash(&volume, records, if life % 3 == 0 { Crash::Kill } else { Crash::PowerCut });
        let found = ledger(&volume).unwrap();
        assert!(
            found.formatted_at == first.formatted_at && found.bytes_written >= first.bytes_written
        );
    }
}

#[test]
fn a_lost_ledger_starts_again_and_costs_no_records_and_earns_no_burst() {
    for (byte, kind) in [(0, ErrorKind::Unsupported), (0xa5, ErrorKind::Corrupt)] {
        let volume = FaultyVolume::new(0);
        let builder = || tiny().write_budget(0).write_burst(MIB);
        fill(&open(builder(), &volume).unwrap(), 0..2000);
        fill_ledger(&volume, byte);
        assert_eq!(ledger(&volume).unwrap_err().kind(), kind);

        let records = open(builder(), &volume).unwrap();
        fill(&records, 2000..3000);
        assert_filled(&records, 0..3000);
        assert_eq!(ledger(&volume).unwrap().bytes_written, 4 * KIB);
    }
}

#[test]
fn the_ledger_follows_a_new_size_and_outlives_an_evacuation() {
    let volume = FaultyVolume::new(0);
    fill(&open(tiny(), &volume).unwrap(), 0..500);
    let records = open(without_nvm().nvm(NVM, 4 * MIB), &volume).unwrap();
    assert_eq!(ledger(&volume).unwrap().capacity, 4 * MIB);
    fill(&records, 0..2000);
    records.evacuate_nvm().unwrap();
    assert_eq!(ledger(&volume).unwrap().bytes_written, volume.counts(NVM).bytes_written);
}
