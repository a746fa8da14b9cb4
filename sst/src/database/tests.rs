use super::batch::for_each_write;
use super::log::{BLOCK_LEN, LogReader};
use super::manifest::Manifest;
use crate::coding::put_varint;
use crate::key::{InternalKey, Kind, MAX_SEQUENCE};
use crate::{Error, Result};

fn fragment(kind: u8, payload: &[u8]) -> Vec<u8> {
    let checked = [&[kind], payload].concat();
    let checksum = crc32c::crc32c(&checked).rotate_right(15).wrapping_add(0xa282_ead8);
    let len = payload.len() as u16 - if (5..=8).contains(&kind) { 4 } else { 0 };
    [&checksum.to_le_bytes()[..], &len.to_le_bytes(), &checked].concat()
}

/// The records of log number 9, and whether it is cut short.
fn records(file: &[u8]) -> Result<(Vec<Vec<u8>>, bool)> {
    let (mut reader, mut records) = (LogReader::new(9), Vec::new());
    for block in file.chunks(BLOCK_LEN) {
        reader.read(block, |record| {
            records.push(record.to_vec());
            Ok(())
        })?;
    }
    Ok((records, reader.is_cut_short()))
}

#[test]
fn a_record_spans_blocks_and_a_torn_one_is_left_out() {
    let (small, head) = (b"small".to_vec(), vec![7; BLOCK_LEN - 19]);
    let file = [fragment(1, &small), fragment(2, &head), fragment(4, b"tail")].concat();
    assert_eq!(records(&file), Ok((vec![small.clone(), [&head[..], b"tail"].concat()], false)));
    for len in [20, BLOCK_LEN, file.len() - 1] {
        assert_eq!(records(&file[..len]), Ok((vec![small.clone()], true)));
    }
}

#[test]
fn damage_is_an_error_but_preallocated_and_recycled_space_is_not() {
    let mut flipped = fragment(1, b"one");
    flipped[8] ^= 1;
    assert_eq!(records(&flipped), Err(Error::Checksum));
    assert!(matches!(records(&fragment(4, b"no start")), Err(Error::Corrupt(_))));

    let one = Ok((vec![b"one".to_vec()], false));
    assert_eq!(records(&[fragment(1, b"one"), vec![0; 2 * BLOCK_LEN]].concat()), one);
    for stale in [fragment(5, b"\x08\0\0\0old"), flipped] {
        assert_eq!(records(&[fragment(5, b"\x09\0\0\0one"), stale].concat()), one);
    }
}

fn varints(numbers: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::new();
    numbers.iter().for_each(|&number| put_varint(&mut bytes, number));
    bytes
}

/// A table of the keys from `a` to `m`, with one extra that a reader may skip.
fn new_table(level: u64, number: u64, last: (u64, Kind)) -> Vec<u8> {
    let mut field = varints(&[103, level, number, 1000]);
    for (user, (sequence, kind)) in [(b"a", (5, Kind::VALUE)), (b"m", last)] {
        field.push(9);
        InternalKey { user, sequence, kind }.put(&mut field);
    }
    [field, varints(&[5, 5, 40, 1, 0, 1])].concat()
}

fn replayed(edits: &[Vec<u8>]) -> Result<Manifest> {
    let mut manifest = Manifest::default();
    manifest.apply(&varints(&[3, 100]))?;
    edits.iter().try_for_each(|edit| manifest.apply(edit))?;
    Ok(manifest)
}

#[test]
fn edits_add_move_and_delete_tables_and_an_unfinished_group_does_not_count() {
    let (point, range) = ((5, Kind::VALUE), (MAX_SEQUENCE, Kind::RANGE_DELETE));
    let edits = [
        [new_table(0, 1, point), new_table(0, 2, range), new_table(0, 3, point)].concat(),
        [new_table(4, 1, point), varints(&[6, 0, 1, 2, 17])].concat(),
        varints(&[6, 0, 3, 300, 1]),
        varints(&[8192 + 99, 1, 0, 300, 0]),
        varints(&[6, 0, 2, 300, 1]),
    ];
    let family = &replayed(&edits).unwrap().finish().unwrap()[&0];
    let tables = family.tables.iter().map(|(&number, it)| (number, it.level, &it.end[..]));
    assert_eq!(Vec::from_iter(tables), [(1, 4, &b"m\0"[..]), (2, 0, b"m")]);
    assert_eq!((family.log_number, family.tables[&1].sequence), (17, Some(5)));
}

#[test]
fn column_families_come_and_go() {
    let add = |id| varints(&[200, id, 201, 1, 96 + id]);
    let families = replayed(&[add(1), add(2), varints(&[200, 1, 202])]).unwrap().finish().unwrap();
    assert!(families.values().map(|it| &it.name[..]).eq([&b"default"[..], b"b"]));
    assert!(matches!(replayed(&[varints(&[200, 1, 2, 7])]), Err(Error::Corrupt(_))));
}

#[test]
fn an_unknown_tag_is_unsupported_and_an_empty_manifest_is_no_empty_database() {
    assert!(matches!(replayed(&[varints(&[104, 0])]), Err(Error::Unsupported(_))));
    assert!(matches!(Manifest::default().finish(), Err(Error::Corrupt(_))));
}

#[test]
fn a_batch_names_the_column_family_of_each_write_and_of_nothing_else() {
    let batch =
        [&[0; 12][..], b"\x01\x01k\x01v", b"\x03\x02hi", b"\x0d", b"\x04\x07\x01k"].concat();
    let mut families = Vec::new();
    for_each_write(&batch, |family| families.push(family)).unwrap();
    assert_eq!(families, [0, 7]);
    assert!(for_each_write(&batch[..batch.len() - 1], drop).is_err());
}
