//! Other tests prove nothing unless the twin really does fail as it says.

use std::collections::BTreeSet;
use std::thread;

use super::*;
use crate::ErrorKind;
use crate::device::{AlignedBuf, Device, OpenMode, Volume, read_range};

fn open(volume: &FaultyVolume, path: &str, access: OpenMode) -> Arc<dyn Device> {
    volume.open(Path::new(path), access).unwrap()
}

/// A volume with a durable file `f` of 4,096 ones, and a buffered handle on it.
fn ones(seed: u64) -> (FaultyVolume, Arc<dyn Device>) {
    let volume = FaultyVolume::new(seed);
    volume.set_contents("f", vec![1; 4096]);
    let file = open(&volume, "f", OpenMode::Append);
    (volume, file)
}

fn read(file: &dyn Device) -> io::Result<Vec<u8>> {
    read_range(file, 0, 4096, <[u8]>::to_vec)
}

#[test]
fn misaligned_direct_io_is_refused() {
    let volume = FaultyVolume::new(0).aligned(16 << 10);
    let file = open(&volume, "f", OpenMode::Own);
    let buffer = AlignedBuf::zeroed(32 << 10);
    file.write_at(&buffer[..16 << 10], 16 << 10).unwrap();
    for (bytes, offset) in
        [(&buffer[..4096], 0), (&buffer[..], 4096), (&buffer[1..][..16 << 10], 0)]
    {
        assert_eq!(file.write_at(bytes, offset).unwrap_err().kind(), io::ErrorKind::InvalidInput);
    }
}

#[test]
fn a_raw_device_never_changes_size() {
    let volume = FaultyVolume::new(0);
    volume.add_raw_device("raw", 8192);
    let raw = open(&volume, "raw", OpenMode::Own);
    assert!(raw.has_fixed_size() && raw.resize(4096).is_err());
    assert!(raw.write_at(&AlignedBuf::zeroed(8192), 4096).is_err());
    assert_eq!(raw.size().unwrap(), 8192);
}

#[test]
fn faults_strike_by_kind_path_and_ordinal_until_healed() {
    let (volume, file) = ones(0);
    volume.inject(Fault::on_any(Effect::Error).path("other"));
    volume.inject(Fault::on(Op::Read, Effect::Error).nth(1));
    volume.inject(Fault::on(Op::Read, Effect::NoSpace).after(3));
    file.write_at(b"x", 0).unwrap();
    assert_eq!([(); 5].map(|()| read(&*file).is_ok()), [true, false, true, false, false]);
    assert!(volume.open(Path::new("other"), OpenMode::Own).is_err());
    let expected = Counts {
        operations: 7,
        reads: 5,
        bytes_discarded: 0,
        writes: 1,
        syncs: 0,
        bytes_read: 20480,
        bytes_written: 1,
        faults: 3,
    };
    assert_eq!(volume.counts("f"), expected);
    volume.heal();
    assert!(read(&*file).is_ok());
}

#[test]
fn chance_follows_the_seed() {
    let failures = |seed| {
        let (volume, file) = ones(seed);
        volume.inject(Fault::on(Op::Read, Effect::Error).chance(0.25));
        (0..400).filter(|_| read(&*file).is_err()).collect::<Vec<_>>()
    };
    assert_eq!(failures(1), failures(1));
    assert_ne!(failures(1), failures(2));
    assert!((60..140).contains(&failures(1).len()));
}

#[test]
fn reads_return_flipped_bits_zeros_or_too_little_and_leave_the_file_alone() {
    let (volume, file) = ones(0);
    for (ordinal, effect) in (0..).zip([Effect::FlipBit, Effect::Zeros, Effect::Short]) {
        volume.inject(Fault::on(Op::Read, effect).nth(ordinal));
    }
    assert_eq!(read(&*file).unwrap().iter().map(|byte| (byte ^ 1).count_ones()).sum::<u32>(), 1);
    assert_eq!(read(&*file).unwrap(), [0; 4096]);
    assert_eq!(read(&*file).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    assert_eq!(read(&*file).unwrap(), [1; 4096]);
}

#[test]
fn short_and_torn_writes_fail_and_store_a_part() {
    for (effect, is_prefix) in [(Effect::Short, true), (Effect::Torn, false)] {
        let (volume, file) = ones(3);
        volume.inject(Fault::on(Op::Write, effect));
        file.write_at(&[2; 1 << 16], 0).unwrap_err();
        let stored = volume.contents("f").unwrap();
        assert!((1..1 << 16).contains(&stored.iter().filter(|&&byte| byte == 2).count()));
        assert_eq!(stored.is_sorted_by(|a, b| a >= b), is_prefix);
    }
}

#[test]
fn a_stalled_read_sees_the_file_as_it_is_after_the_gate_or_was_before_it() {
    for (stall, expected) in [(Effect::Stall as fn(Gate) -> Effect, 2), (Effect::StallAfter, 1)] {
        let (volume, file) = ones(0);
        let gate = Gate::default();
        volume.inject(Fault::on(Op::Read, stall(gate.clone())));
        thread::scope(|scope| {
            let reader = scope.spawn(|| read(&*file).unwrap());
            gate.wait_until_reached();
            file.write_at(&[2; 4096], 0).unwrap();
            gate.open();
            assert_eq!(reader.join().unwrap(), [expected; 4096]);
        });
    }
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_drops_tears_or_reorders_the_rest() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..300 {
        let (volume, file) = ones(seed);
        file.write_at(&[2; 512], 0).unwrap();
        file.sync().unwrap();
        file.write_at(&[3; 1024], 512).unwrap();
        file.write_at(&[4; 512], 4096).unwrap();
        volume.crash(Crash::PowerCut);
        let stored = volume.contents("f").unwrap();
        assert_eq!(stored[..512], [2; 512]);
        outcomes.insert((stored[512], stored[1024], stored.get(4096).copied()));
    }
    // Two sectors, each old or new, by an append that is lost, is whole, or got only its size there.
    assert_eq!(outcomes.len(), 2 * 2 * 3);
}

#[test]
fn a_name_survives_a_power_cut_for_certain_only_once_its_directory_is_synced() {
    let listings = |sync: bool| -> BTreeSet<_> {
        let after_cut = |seed| {
            let (volume, dir) = (FaultyVolume::new(seed), Path::new("d"));
            volume.create_dir(dir).unwrap();
            open(&volume, "d/a", OpenMode::Append).sync().unwrap();
            open(&volume, "d/b", OpenMode::Append);
            volume.remove(Path::new("d/a")).unwrap();
            volume.sync_dir(if sync { dir } else { Path::new("elsewhere") }).unwrap();
            volume.crash(Crash::PowerCut);
            volume.restart();
            volume.list(dir).unwrap()
        };
        (0..50).map(after_cut).collect()
    };
    assert_eq!(listings(true), [vec!["d/b".into()]].into());
    let (a, b) = (|| "d/a".into(), || "d/b".into());
    assert_eq!(listings(false), [vec![], vec![a()], vec![b()], vec![a(), b()]].into());
}

#[test]
fn a_draft_is_whole_or_absent_wherever_the_power_is_cut() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..60 {
        let volume = FaultyVolume::new(seed);
        let draft = volume.draft(Path::new("t")).unwrap();
        volume.inject(Fault::on_any(Effect::Crash(Crash::PowerCut)).nth(seed % 4));
        assert!(draft.device().write_at(&[5; 2000], 0).is_err() || draft.publish().is_err());
        assert!(volume.is_down());
        outcomes.insert(volume.contents("t"));
    }
    assert_eq!(outcomes, [None, Some(vec![5; 2000])].into());
}

#[test]
fn what_a_failed_sync_lost_is_not_saved_by_the_next() {
    let lost = (0..20).any(|seed| {
        let (volume, file) = ones(seed);
        volume.inject(Fault::on(Op::Sync, Effect::Error).nth(0));
        file.write_at(&[2; 4096], 0).unwrap();
        file.sync().unwrap_err();
        file.sync().unwrap();
        assert_eq!(read(&*file).unwrap(), [2; 4096]);
        volume.crash(Crash::PowerCut);
        volume.contents("f").unwrap() != [2; 4096]
    });
    assert!(lost);
}

#[test]
fn a_kill_keeps_unsynced_data_without_making_it_durable() {
    let (volume, file) = ones(0);
    file.write_at(&[2; 4096], 0).unwrap();
    volume.crash(Crash::Kill);
    assert_eq!(volume.contents("f").unwrap(), [2; 4096]);
    volume.crash(Crash::PowerCutLosingAll);
    assert_eq!(volume.contents("f").unwrap(), [1; 4096]);
}

#[test]
fn after_a_crash_old_handles_fail_and_their_locks_are_free() {
    let (volume, _) = ones(0);
    let refusal = || volume.open(Path::new("f"), OpenMode::Own).err().unwrap().kind();
    let old = open(&volume, "f", OpenMode::Own);
    assert_eq!(refusal(), ErrorKind::InUse);
    volume.crash(Crash::Kill);
    assert!(volume.remove(Path::new("f")).is_err());
    volume.restart();
    let new = open(&volume, "f", OpenMode::Own);
    assert!(read(&*old).is_err() && read(&*new).is_ok());
    drop(old);
    assert_eq!(refusal(), ErrorKind::InUse);
}

#[test]
fn a_discard_reads_as_zeros_and_is_sure_to_last_only_after_a_sync() {
    let after_power_cut = |seed, synced: bool| {
        let (volume, file) = ones(seed);
        file.discard(3584, 8192).unwrap();
        assert_eq!(volume.contents("f").unwrap(), [vec![1; 3584], vec![0; 512]].concat());
        if synced {
            file.sync().unwrap();
        }
        volume.crash(Crash::PowerCut);
        volume.contents("f").unwrap()[4095]
    };
    assert_eq!(
        BTreeSet::from_iter((0..20).map(|seed| after_power_cut(seed, false))),
        [0, 1].into()
    );
    assert!((0..20).all(|seed| after_power_cut(seed, true) == 0));
}

#[test]
fn the_boot_id_outlasts_a_kill_and_changes_with_each_power_cut() {
    let volume = FaultyVolume::new(0);
    let ids = [Crash::Kill, Crash::Kill, Crash::PowerCut, Crash::PowerCutLosingAll].map(|crash| {
        volume.crash(crash);
        volume.boot_id().unwrap()
    });
    assert_eq!((ids[0], BTreeSet::from(ids).len()), (ids[1], 3));
}

#[test]
fn a_buffered_write_outlives_a_kill_and_after_a_sync_of_either_handle_a_power_cut() {
    for (synced, crash, expected) in [
        (None, Crash::Kill, 2),
        (None, Crash::PowerCutLosingAll, 0),
        (Some(0), Crash::PowerCutLosingAll, 2),
        (Some(1), Crash::PowerCutLosingAll, 2),
    ] {
        let volume = FaultyVolume::new(0);
        assert!(volume.open(Path::new("raw"), OpenMode::Buffered).is_err());
        volume.add_raw_device("raw", 8192);
        let handles =
            [OpenMode::Own, OpenMode::Buffered].map(|access| open(&volume, "raw", access));
        handles[1].write_at(&[2], 77).unwrap();
        synced.inspect(|&handle: &usize| handles[handle].sync().unwrap());
        volume.crash(crash);
        assert_eq!(volume.contents("raw").unwrap()[77], expected);
    }
}
