use std::path::Path;
use std::thread;

use xxhash_rust::xxh3::xxh3_64;

use super::format::{FRAME_BYTES, HEADER_BYTES};
use super::*;
use crate::device::faulty::{Crash, Effect, Fault, FaultyVolume, Gate, Op};
use crate::{Error, ErrorKind, Result};

const PATH: &str = "dir/7.wal";

fn create(volume: &FaultyVolume) -> Result<Writer> {
    Writer::create(volume, Path::new(PATH))
}

/// From empty to a few sectors long.
fn record(number: usize) -> Vec<u8> {
    vec![number as u8; number * number * 37 % 1400]
}

fn records(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(record).collect()
}

fn write(writer: &Writer, record: &[u8], sync: bool) -> Result<()> {
    let (head, rest) = record.split_at(record.len() / 3);
    writer.commit(writer.append(&[head, rest])?, sync)
}

fn read(volume: &FaultyVolume, tail: Tail) -> Result<Vec<Vec<u8>>> {
    let mut found = Vec::new();
    replay(volume, Path::new(PATH), tail, |record| {
        found.push(record.to_vec());
        Ok(())
    })?;
    Ok(found)
}

/// A log of five records, left by a kill, and the offsets of its header and of each record.
fn sample(sync: bool) -> (FaultyVolume, Vec<u8>, Vec<usize>) {
    let volume = FaultyVolume::new(0);
    let writer = create(&volume).unwrap();
    let mut starts = vec![0];
    for record in records(5) {
        starts.push(writer.bytes() as usize);
        write(&writer, &record, sync).unwrap();
    }
    let bytes = volume.contents(PATH).unwrap();
    (volume, bytes, starts)
}

/// The sample with one bit flipped at `offset`, and cut there.
fn damaged(bytes: &[u8], offset: usize) -> [Vec<u8>; 2] {
    let mut flipped = bytes.to_vec();
    flipped[offset] ^= 1 << (offset % 8);
    [flipped, bytes[..offset].to_vec()]
}

#[track_caller]
fn assert_corrupt(error: &Error, offset: usize) {
    assert_eq!(
        (error.kind(), error.offset()),
        (ErrorKind::Corrupt, Some(offset as u64)),
        "{error}"
    );
    let line = error.to_string();
    assert!(line.starts_with(PATH) && line.contains(&format!("offset {offset}")), "{line}");
}

#[test]
fn records_of_any_size_come_back_in_order() {
    let volume = FaultyVolume::new(0).aligned(16 << 10);
    let writer = create(&volume).unwrap();
    assert!(read(&volume, Tail::Whole).unwrap().is_empty());
    let all = [records(2000), vec![vec![9; 3 << 20]], records(9)].concat();
    all.iter().for_each(|record| write(&writer, record, false).unwrap());
    assert!(read(&volume, Tail::Whole).unwrap() == all);
    assert_eq!(writer.bytes(), volume.contents(PATH).unwrap().len() as u64);
}

#[test]
fn a_crash_at_any_point_leaves_a_prefix_with_all_that_was_promised() {
    let crashes = [Crash::Kill, Crash::PowerCutLosingAll].into_iter().chain([Crash::PowerCut; 30]);
    let mut torn = 0;
    for (seed, crash) in (0..).zip(crashes) {
        for point in 0.. {
            let volume = FaultyVolume::new(seed << 16 | point);
            volume.inject(Fault::on_any(Effect::Crash(crash)).nth(point));
            let mut promised = None;
            let outcome = create(&volume).and_then(|writer| {
                promised = Some(0);
                for number in 0..30 {
                    let sync = number % 8 == 3;
                    write(&writer, &record(number), sync)?;
                    if sync || crash == Crash::Kill {
                        promised = Some(number + 1);
                    }
                }
                writer.close()
            });
            if outcome.is_ok() {
                break;
            }
            volume.restart();
            if promised.is_none() && volume.contents(PATH).is_none() {
                continue;
            }
            let found = read(&volume, Tail::MayBeTorn).unwrap();
            assert!(found == records(found.len()) && Some(found.len()) >= promised);
            torn += u32::from(read(&volume, Tail::Whole).is_err());
        }
    }
    assert!(torn > 100, "only {torn} tails were torn");
}

#[test]
fn any_damage_to_synced_bytes_names_the_file_and_the_record() {
    let (volume, bytes, starts) = sample(true);
    for offset in 0..bytes.len() {
        for bytes in damaged(&bytes, offset) {
            volume.set_contents(PATH, bytes);
            let start = starts.iter().rfind(|&&start| start <= offset).unwrap();
            assert_corrupt(&read(&volume, Tail::MayBeTorn).unwrap_err(), *start);
        }
    }
}

#[test]
fn an_unsynced_tail_is_dropped_from_its_first_hole_unless_it_must_be_whole() {
    let (volume, bytes, starts) = sample(false);
    for offset in HEADER_BYTES..bytes.len() {
        let sound = starts[1..].iter().rposition(|&start| start <= offset).unwrap();
        for bytes in damaged(&bytes, offset) {
            let dropped = (bytes.len() - starts[sound + 1]) as u64;
            volume.set_contents(PATH, bytes);
            assert!(read(&volume, Tail::MayBeTorn).unwrap() == records(sound));
            assert_eq!(
                replay(&volume, PATH.as_ref(), Tail::MayBeTorn, |_| Ok(())).unwrap(),
                dropped
            );
            if dropped > 0 {
                assert_corrupt(&read(&volume, Tail::Whole).unwrap_err(), starts[sound + 1]);
            }
        }
    }
}

#[test]
fn a_closed_log_is_known_to_be_whole_after_a_power_cut() {
    let volume = FaultyVolume::new(0);
    let writer = create(&volume).unwrap();
    writer.append(&[b"never committed"]).unwrap();
    writer.close().unwrap();
    volume.crash(Crash::PowerCutLosingAll);
    volume.restart();
    assert_eq!(read(&volume, Tail::Whole).unwrap(), [b"never committed"]);
    volume.set_contents(PATH, volume.contents(PATH).unwrap()[..HEADER_BYTES].to_vec());
    assert_corrupt(&read(&volume, Tail::MayBeTorn).unwrap_err(), HEADER_BYTES);
}

#[test]
fn a_record_counts_only_in_its_own_log_and_place() {
    let ((volume, bytes, starts), (_, other, _)) = (sample(false), sample(false));
    volume.set_contents(PATH, [&bytes[..starts[3]], &other[starts[3]..]].concat());
    assert!(read(&volume, Tail::MayBeTorn).unwrap() == records(2));
    volume.set_contents(PATH, [&bytes[..starts[3]], &bytes[starts[2]..]].concat());
    assert!(read(&volume, Tail::MayBeTorn).unwrap() == records(2));
}

#[test]
fn a_newer_version_is_unsupported_not_corrupt() {
    let (volume, mut bytes, _) = sample(true);
    bytes[8] = 2;
    let checksum = xxh3_64(&bytes[..28]);
    bytes[28..36].copy_from_slice(&checksum.to_le_bytes());
    volume.set_contents(PATH, bytes);
    let error = read(&volume, Tail::MayBeTorn).unwrap_err();
    assert_eq!((error.kind(), error.path()), (ErrorKind::Unsupported, Some(PATH.as_ref())));
}

#[test]
fn a_failed_read_is_not_taken_for_a_torn_tail() {
    for effect in [Effect::Error, Effect::Short] {
        let (volume, ..) = sample(false);
        volume.inject(Fault::on(Op::Read, effect));
        assert_eq!(read(&volume, Tail::MayBeTorn).unwrap_err().kind(), ErrorKind::Io);
    }
}

#[test]
fn a_record_that_its_reader_refuses_is_located() {
    let (volume, _, starts) = sample(true);
    let error = replay(&volume, PATH.as_ref(), Tail::Whole, |record| match record {
        [] => Ok(()),
        _ => Err(Error::new(ErrorKind::Corrupt, "makes no sense")),
    });
    let error = error.unwrap_err();
    assert_eq!((error.path(), error.offset()), (Some(PATH.as_ref()), Some(starts[2] as u64)));
}

#[test]
fn after_a_failure_nothing_more_is_written_and_the_log_still_opens() {
    let writes = [Effect::NoSpace, Effect::Short, Effect::Torn].map(|effect| (Op::Write, effect));
    for (op, effect) in writes.into_iter().chain([(Op::Sync, Effect::Error)]) {
        for point in 0..12 {
            let volume = FaultyVolume::new(point);
            let writer = create(&volume).unwrap();
            volume.inject(Fault::on(op, effect.clone()).nth(point));
            let promised = (0..).take_while(|&n| write(&writer, &record(n), true).is_ok()).count();

            let before = volume.counts(PATH);
            assert!(writer.append(&[b"late"]).unwrap_err().io_error().is_some());
            assert!(writer.sync().is_err() && writer.close().is_err());
            assert_eq!(volume.counts(PATH), before);

            volume.crash(Crash::PowerCut);
            volume.restart();
            let found = read(&volume, Tail::MayBeTorn).unwrap();
            assert!(found == records(found.len()) && found.len() >= promised);
        }
    }
}

#[test]
fn those_who_wait_behind_a_commit_share_the_next_write_and_sync() {
    for (op, sync, calls) in [(Op::Write, false, (2, 0)), (Op::Sync, true, (4, 2))] {
        let (volume, gate) = (FaultyVolume::new(0), Gate::default());
        let writer = &create(&volume).unwrap();
        let before = volume.counts(PATH);
        volume.inject(Fault::on(op, Effect::Stall(gate.clone())).nth(0));
        thread::scope(|scope| {
            scope.spawn(|| write(writer, &record(0), sync).unwrap());
            gate.wait_until_reached();
            for number in 1..9 {
                let position = writer.append(&[&record(number)]).unwrap();
                scope.spawn(move || writer.commit(position, sync).unwrap());
            }
            gate.open();
        });
        let after = volume.counts(PATH);
        assert_eq!((after.writes - before.writes, after.syncs - before.syncs), calls);
        assert!(read(&volume, Tail::Whole).unwrap() == records(9));
    }
}

#[test]
fn a_sync_holds_up_no_unsynced_commit_and_does_not_vouch_for_it() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    let writer = create(&volume).unwrap();
    volume.inject(Fault::on(Op::Sync, Effect::StallAfter(gate.clone())));
    thread::scope(|scope| {
        scope.spawn(|| write(&writer, b"synced", true).unwrap());
        gate.wait_until_reached();
        write(&writer, b"overtakes", false).unwrap();
        gate.open();
    });
    volume.set_contents(
        PATH,
        volume.contents(PATH).unwrap()[..HEADER_BYTES + FRAME_BYTES + 6].into(),
    );
    assert_eq!(read(&volume, Tail::MayBeTorn).unwrap(), [b"synced"]);
}

#[test]
fn each_of_many_threads_keeps_its_synced_records_through_a_power_cut() {
    for seed in 0..50 {
        let volume = FaultyVolume::new(seed);
        let writer = &create(&volume).unwrap();
        volume.inject(Fault::on_any(Effect::Crash(Crash::PowerCut)).nth(100 + seed));
        let promised = thread::scope(|scope| {
            let work =
                |id| (0..).take_while(|&n| write(writer, &[id, n], n % 2 == 1).is_ok()).count();
            [0, 1, 2, 3].map(|id| scope.spawn(move || work(id))).map(|it| it.join().unwrap())
        });
        volume.restart();
        let mut counts = [0; 4];
        for record in read(&volume, Tail::MayBeTorn).unwrap() {
            assert_eq!(usize::from(record[1]), counts[usize::from(record[0])]);
            counts[usize::from(record[0])] += 1;
        }
        assert!(counts.iter().zip(promised).all(|(&count, promised)| count >= promised / 2 * 2));
    }
}
