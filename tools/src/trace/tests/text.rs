//! The text formats, however they were saved.

use std::collections::HashSet;

use nvtier::AccessKind::{Insert, Read, Remove};

use super::*;

const CSV: &str = "version,time,op,size,lbn\n1,100,28,512,7\n1,102,2a,4096,9\n";
const CSV_STEPS: &[Brief] = &[(0, 4096, Some(0)), (1, 4096, Some(2000)), (2, 4096, Some(2000))];
const MSR: &str = "128166372000000000,web,0,Read,4096,4096,41\n\
                   128166372000050000,web,1,Write,4096,512,9\n";

#[test]
fn a_range_touches_each_aligned_block() {
    let arc = "7 2 0 0\n16 8 0 1\n40 0 0 2\n";
    reads_as(arc, "", Format::Arc, &[(0, 4096, None), (1, 4096, None), (2, 4096, None)]);
    reads_as(arc, "--block-size 8KiB", Format::Arc, &[(0, 8192, None), (1, 8192, None)]);
    reads_as("7 2 0 0", "--unit 4KiB", Format::Arc, &[(7, 4096, None), (8, 4096, None)]);
    reads_as("7 1", "--format arc", Format::Arc, &[(0, 4096, None)]);
}

#[test]
fn a_csv_trace_reads_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{CSV}");
    let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    reads_as(utf16, "", Format::Csv, CSV_STEPS);
    for saved in [
        &marked,
        CSV.trim_end(),
        &CSV.replace('\n', "\r\n\r\n"),
        &CSV.replace(',', ";"),
        &CSV.replace(',', "\t"),
        &CSV.replace(',', " , "),
        &CSV.replace('\n', ",\n,,,,,\n"),
        &CSV.to_uppercase(),
        &CSV.replace("512,7", "512.0,7.0"),
        &format!("Block trace of disk 3, 2015,,,\nsep=,\n# a comment\n{CSV}"),
        "\"LBN\",\"Note\",\"Size\",\"Time\"\n\"7\",\"a, \"\"b\"\"\",\"512\",\"0\"\n\"9\",,4096,2",
        "Time (ms);Offset;Size\n0,25;3584;512\n2000,75;4608;4096",
        "timestamp,sector,count\n2024-01-01 00:00:59,7,1\n2024-01-01T00:01:01Z,9,8",
    ] {
        reads_as(saved, "", Format::Csv, CSV_STEPS);
    }
}

#[test]
fn columns_and_the_time_unit_can_be_given() {
    let rows = "x,7,1,5000\nx,9,8,7000\n";
    for header in ["", "a,b,c,d\n"] {
        let flags = "--columns _,sector,count,time --time-unit 1ms";
        reads_as(format!("{header}{rows}"), flags, Format::Csv, CSV_STEPS);
    }
}

#[test]
fn msr_keeps_disks_apart_with_or_without_a_header() {
    let header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";
    for saved in [MSR, &format!("{header}{MSR}"), &MSR.replace(',', ";")] {
        reads_as(saved, "", Format::Msr, &[(1, 4096, Some(0)), (1, 4096, Some(5))]);
        let (_, steps) = read(saved, "").unwrap();
        assert_ne!(steps[0].access.key, steps[1].access.key);
    }
}

#[test]
fn writes_become_what_the_flag_says() {
    for (writes, kinds) in [
        ("read", &[Read, Read][..]),
        ("insert", &[Read, Insert]),
        ("remove", &[Read, Remove]),
        ("skip", &[Read]),
    ] {
        let (_, steps) = read(MSR, &format!("--writes {writes}")).unwrap();
        assert_eq!(steps.iter().map(|step| step.access.kind).collect::<Vec<_>>(), kinds);
    }
}

#[test]
fn ids_are_numbers_or_if_asked_for_names() {
    for title in ["", "id\n", "Blocks of run 7\n\n", "2024 block trace\n"] {
        let expected = [(5, 100, None), (16, 100, None)];
        reads_as(format!("{title}5\n\"0x10\""), "--block-size 100", Format::Ids, &expected);
    }
    let (_, steps) = read("key\nuser:1\nuser:2\nuser:1\n", "--format ids").unwrap();
    let [a, b, c] = [0, 1, 2].map(|step| steps[step].access.key);
    assert!(steps.len() == 3 && a != b && a == c);
}

#[test]
fn the_analyzers_rows_are_a_rocksdb_trace() {
    let rows = "1000,4,9,3900,0,default,1,24,1,0,1,1,30,0,1,20,1,5,16,0,0\n\
                9000,5,7,500,0,default,1,24,10,1,0,0,0,0,0,0,0,0,16,0,0\n";
    reads_as(rows, "", Format::Rocksdb, &[(4, 3900, Some(0)), (5, 500, Some(8))]);
    reads_as(rows, "--skip-uncached", Format::Rocksdb, &[(4, 3900, Some(0))]);
}

#[test]
fn a_bad_line_is_reported_with_its_number_and_cause() {
    for (text, words) in [
        ("1\n\n2\nbanana\n3", "line 4 has \"banana\" in field 1"),
        ("1x\n2\n3", "line 1 has \"1x\""),
        ("1 x 0 0\n2 1 0 1\n3 1 0 2", "line 1 has \"x\" in field 2"),
        ("1 1 0 0\n2 1 0 1\n3", "line 3 has 1 field,"),
        ("1 1 0 0\n2 99999999999 0 1", "line 2 asks for more than the limit"),
        ("18446744073709551615 1 0 0", "line 1 reaches past"),
        ("offset\n18446744073709551615", "line 2 reaches past"),
        ("time,lbn\n1,5,7", "line 2 has 3 fields"),
        ("op,lbn\nerase,7", "line 2 has \"erase\" in field 1; expected a read or a write"),
        ("time,id\n#N/A,7", "line 2 has \"#N/A\""),
        ("time,id\n-1,7", "line 2 has \"-1\" in field 1; expected a time"),
        ("time,id\n1700000000000,7", "give --time-unit"),
        ("id,lbn\n1,2", "line 1 has both \"id\" and \"lbn\""),
        ("a,b\n1,2", "cannot tell the format: line 2"),
        ("Dear reader,\nthis is no trace.", "cannot tell the format"),
        ("time,id\n", "holds no accesses"),
        ("1\0\n\0", "line 1 has a NUL"),
        (&"1".repeat(2 << 20), "line 1 is longer than the limit"),
    ] {
        refused(text, "", words);
    }
}

#[test]
fn ids_of_64_bits_may_be_signed_or_in_hex() {
    tells("18446744073709551615\n-1\n-9223372036854775808\n5", "", Format::Ids, "Ra Ra Rb Rc");
    tells("9f3c00aa12b4e7d1\n1234567890123456\n9F3C00AA12B4E7D1", "", Format::Ids, "Ra Rb Ra");
}

#[test]
fn units_in_a_header_count() {
    for (header, size, time) in [
        ("Time (ms),Key,Size (KB)", 2000, 3),
        ("time_min,key,size_kib", 2048, 180_000),
        ("Timestamp [hours],key,Length in MiB", 2 << 20, 10_800_000),
        ("op_time,key,Size (sectors)", 1024, 3000),
    ] {
        let text = format!("{header}\n0,a,2\n3,b,2");
        assert_eq!((sizes(&text), millis(&text)), (vec![size; 2], time), "{header}");
    }
    assert_eq!(sizes("key;Size (KB)\na;1,5\nb;0.25"), [1500, 250]);
    refused("key;Size (KB)\na;1,500", "", "line 2 has \"1,500\"");
    tells("Offset (KiB),size\n4,1\n0,4097", "", Format::Csv, "Ra Rb Ra");
}

#[test]
fn a_name_means_what_fits_the_other_columns() {
    tells("key,size,count\na,9,2", "", Format::Csv, "Ra Ra");
    tells("object,offset\nx,0\ny,0\nx,9", "", Format::Csv, "Ra Rb Ra");
    assert_eq!(millis("start_time,time,id\n9,0,a\n9,1,a"), 1000);
    tells("# time, object, size, next\n0, 7, 10, 1\n1, 7, 10, -1", "", Format::Csv, "Ra Ra");
    tells("# block numbers\n1\n2", "", Format::Ids, "Ra Rb");
}

#[test]
fn codes_for_operations_are_mapped_by_the_flag_that_the_refusal_names() {
    let text = "op,id\n0,a\n1,a\n7,a\n2,a";
    refused(text, "", "--ops 0=read,1=write");
    tells(text, "--ops 0=read,1=write,2=delete,7=skip --writes insert", Format::Csv, "Ra Ia Xa");
}

#[test]
fn the_notes_name_the_columns_used_and_not() {
    assert_eq!(
        notes("Time (ms),Key,Tenant,op,TTL\n0,a,x,set,5\n1,a,x,del,0", ""),
        "The trace has 0 reads, 1 write and 1 delete of blocks. A write counts as a read: see --writes.\n\
         Columns used: Time (ms) as time in units of 1ms, Key as id, op as operation.\n\
         Columns not used: Tenant, TTL. Nothing expires in a plan. See --columns."
    );
}

#[test]
fn the_notes_doubt_times_that_run_backwards_or_look_like_serial_dates() {
    assert!(notes("time,id\n50,a\n10,b\n70,a", "").contains("backwards, by up to 40 seconds"));
    assert!(!notes("time,id\n0,a\n50.1,b\n50,b\n70,a", "").contains("backwards"));
    let dates = "time,id\n46014.5,a\n46015.25,b";
    assert!(notes(dates, "").contains("serial dates"));
    assert!(!notes(dates, "--time-unit 1d").contains("serial dates"));
    assert_eq!(read(dates, "--time-unit 1d").unwrap().1[1].time.unwrap().as_secs(), 18 * 3600);
}

#[test]
fn the_notes_doubt_a_mark_that_may_separate_thousands() {
    for text in ["time,id\n0,a\n\"1,500\",b", "time;id\n0;a\n1.500;b"] {
        assert!(notes(text, "").contains("thousands"), "{text}");
    }
    for text in ["time,id\n0,a\n1.500,b", "time;id\n0,250;a\n1,500;b"] {
        assert!(!notes(text, "").contains("thousands"), "{text}");
    }
}

#[test]
fn a_column_of_dates_is_the_time_if_it_can_be_read_and_is_otherwise_listed_as_unused() {
    assert_eq!(millis("Date,id\n46014.5,a\n46015,b"), 12 * 3_600_000);
    assert_eq!(millis("date,id\n2024-01-31 12:00:00,a\n2024-01-31 12:00:02,b"), 2000);
    assert_eq!(millis("date,time,id\n46014,0,a\n46014,3,b"), 3000);
    for (name, field) in [("date", "20240131"), ("date", "2024-01-31"), ("datetime", "1/2/24 9:00")]
    {
        assert!(notes(format!("{name},id\n{field},a"), "").contains(&format!("not used: {name}")));
    }
}

#[test]
fn the_notes_doubt_a_column_that_seems_to_mean_something_else() {
    let alibaba = "device_id,opcode,offset,length,timestamp\n0,R,0,4096,626";
    for (text, words, settled, flags) in [
        ("time,id\n0,1.84467E+19", "rounded", "time,id\n0,1e19", ""),
        ("key,count\na,5", "counts requests", "key,count\na,5", "--columns id,count"),
        ("Date,id\n31/01/2024 9:00,a", "as a time", "Date,time,id\n31/01/2024,0,a", ""),
        ("lba,size\n0,8", "counts sectors", "lba,size\n0,4096", ""),
        (alibaba, "microseconds", alibaba, "--time-unit 1s"),
    ] {
        assert!(notes(text, "").contains(words), "{text}");
        assert!(!notes(settled, flags).contains(words), "{settled}");
    }
}

#[test]
fn a_column_that_the_first_release_ignored_is_never_an_error() {
    let columns = [("cmd", "get"), ("value_size", "9"), ("op_count", "1"), ("op_time", "5")];
    for (name, good) in columns {
        for bad in ["SELECT", "-1", ""] {
            let early = format!("id,{name}\n1,{good}\n2,{bad}\n");
            tells(&early, "", Format::Csv, "Ra Rb");
            assert!(notes(&early, "").contains(&format!("Columns not used: {name}.")), "{early}");

            let late = format!("id,{name}\n{}2,{bad}\n", format!("1,{good}\n").repeat(500));
            assert_eq!(read(&late, "").unwrap().1.len(), 501);
            assert!(notes(&late, "").contains(&format!("{name:?} is not used in the rows")));
        }
    }
    assert!(notes("id,cmd\n1,SELECT", "").contains("--ops"));
    refused("id,cmd\n1,SELECT\n2,DROP", "--ops select=read", "DROP");
    refused("id,op\n1,SELECT", "", "--ops");
}

#[test]
fn hex_ids_with_letters_are_not_merged_with_those_without() {
    for width in [8, 16, 32] {
        let lines = Vec::from_iter((0..1000).map(|id| format!("{id:0width$x}")));
        let (_, steps) = read(lines.join("\n"), "").unwrap();
        let keys: HashSet<_> = steps.iter().map(|step| step.access.key).collect();
        assert_eq!(keys.len(), 1000, "{width}");
    }
}

#[test]
fn the_notes_doubt_a_time_of_day_beside_an_unused_date() {
    for (rows, is_doubted) in [
        ("46014,0.5,a\n46015,0.75,b", true),
        ("46014,0.5,a\n46014,0.75,b", true),
        ("2024-01-31,10,a\n2024-02-01,20,b", true),
        ("46014,0,a\n46014,3,b", false),
        ("2024-01-31,1706700000,a\n2024-02-01,1706790000,b", false),
    ] {
        let notes = notes(format!("Date,Time,id\n{rows}"), "");
        assert_eq!(notes.contains("serial dates"), is_doubted, "{rows}");
    }
}

#[test]
fn the_notes_doubt_sizes_beside_an_offset_if_all_are_less_than_a_sector() {
    assert!(notes("offset,size\n800,16\n816,8", "").contains("counts sectors"));
    for text in ["offset,size\n800,16\n816,4096", "offset,bytes\n800,16", "key,size\na,16"] {
        assert!(!notes(text, "").contains("counts sectors"), "{text}");
    }
}
