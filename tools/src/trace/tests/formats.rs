//! Made-up rows in the shapes of the published traces, and of what `blkparse` and fio write.

use super::*;

#[test]
fn each_release_of_metas_key_value_trace_counts_repeats_and_deletes() {
    for (header, rows) in [
        (
            "key,op,size,op_count,key_size",
            "71,GET,0,1,20\n71,SET,80,1,20\n71,GET,80,2,20\n71,DELETE,0,1,20",
        ),
        (
            "key,op,size,op_count,key_size,ttl",
            "71,GET,0,1,20,0\n71,SET,80,1,20,60\n71,GET,80,2,20,0\n71,DELETE,0,1,20,0",
        ),
        (
            "op_time,key,key_size,op,op_count,size,cache_hits,ttl",
            "5,71,20,GET,1,0,0,0\n5,71,20,SET,1,80,0,60\n6,71,20,GET,2,80,2,0\n7,71,20,DELETE,1,0,0,0",
        ),
        (
            "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase",
            "5,7f,20,GET_LEASE,1,0,0,0,1,2\n5,7f,20,SET_LEASE,1,80,0,60,1,2\n\
             6,7f,20,GET,2,80,2,0,1,3\n7,7f,20,DELETE,1,0,0,0,1,2",
        ),
    ] {
        let joined = format!("{header}\n{}", rows.replacen('\n', &format!("\n{header}\n"), 1));
        for saved in [&format!("{header}\n{rows}"), rows, &joined] {
            tells(saved, "", Format::MetaKv, "Ra Ia Ra Ra Xa");
            assert_eq!(sizes(saved), [20, 100, 100, 100, 20]);
        }
        tells(rows, "--writes read", Format::MetaKv, "Ra Ra Ra Ra Xa");
    }
}

#[test]
fn metas_block_trace_has_ranges_within_each_block_and_shard_on_any_host() {
    let header = "op_time,block_id,block_id_size,io_size,io_offset,user_name,user_namespace,\
                  op_name,op_count,host_name,rs_shard_id\n";
    let rows = "1700000000,ab-1,40,8192,0,1,2,putChunk.Permanent,1,50,3\n\
                1700000001,ab-1,40,100,4096,1,2,getChunkData.NotInitialized,2,51,3\n\
                1700000002,ab-1,40,100,0,1,2,getChunkData.Temp,1,50,4\n\
                1700000002,cd-2,40,100,0,1,2,getChunkData.Permanent,1,50,3\n";
    for saved in [&format!("{header}{rows}"), rows] {
        tells(saved, "--writes insert", Format::MetaBlock, "Ia Ib Rb Rb Rc Rd");
    }
}

#[test]
fn metas_block_traces_for_baleen_have_numbers_for_operations() {
    for (names, end, story) in [
        ("pipeline user_namespace user_name", "9 3 5", "Ia Ra"),
        ("user_namespace user_name host_name op_count", "3 5 77 2", "Ia Ia Ra Ra"),
        ("user_namespace user_name rs_shard_id op_count host_name", "3 5 1 2 77", "Ia Ia Ra Ra"),
    ] {
        let rows = format!("12 0 4096 1600000000.25 4 {end}\n12 512 512 1600000001.5 2 {end}\n");
        let header = format!("block_id io_offset io_size op_time op_name {names}\n");
        for saved in [format!("# {header}{rows}"), format!("{header}{rows}"), rows] {
            tells(&saved, "--writes insert", Format::MetaBlock, story);
            assert_eq!(millis(&saved), 1250);
        }
    }
}

#[test]
fn twitters_keys_may_hold_separators() {
    for key in ["n:u:1", "a,b,c", "a;b", "a\"b", "a b", "17"] {
        let rows = format!(
            "0,{key},5,70,1,get,0\n1,{key},5,90,2,cas,600\n2,z,1,8,1,gets,0\n3,{key},5,0,1,delete,0\n"
        );
        tells(&rows, "", Format::Twitter, "Ra Ia Rb Xa");
        assert_eq!((sizes(&rows), millis(&rows)), (vec![75, 95, 9, 5], 3000));
    }
    let header = "timestamp,anonymized key,key size,value size,client id,operation,TTL\n";
    tells(format!("{header}0,k,1,9,1,incr,0\n1,k,1,9,1,get,0"), "", Format::Csv, "Ia Ra");
}

#[test]
fn tencent_counts_in_sectors_on_each_volume() {
    let rows = "1540000000,16,16,0,7\n1540000001,24,1,1,7\n1540000004,16,8,0,8\n";
    for saved in [rows, &format!("Timestamp,Offset,Size,IOType,VolumeID\n{rows}")] {
        tells(saved, "--writes insert", Format::Tencent, "Ra Rb Ib Rc");
        assert_eq!(millis(saved), 4000);
    }
    refused("1,16,16,0,7", "", "cannot tell the format");
    tells("1,16,16,0,7", "--format tencent", Format::Tencent, "Ra Rb");
}

#[test]
fn alibaba_counts_in_bytes_and_microseconds() {
    let rows = "3,R,8192,8192,1580000000000000\n3,W,12288,512,1580000000250000\n\
                4,R,8192,512,1580000002000000\n";
    for saved in [rows, &format!("device_id,opcode,offset,length,timestamp\n{rows}")] {
        tells(saved, "--writes insert", Format::Alibaba, "Ra Rb Ib Rc");
        assert_eq!(millis(saved), 2000);
    }
}

#[test]
fn spc_keeps_its_units_apart_and_may_have_further_fields() {
    let rows = "0,16,8192,R,0.000000\n0,24,512,w,0.500000,more,1\n1,16,512,r,1.250000\n";
    tells(rows, "--writes insert", Format::Spc, "Ra Rb Ib Rc");
    assert_eq!(millis(rows), 1250);
    tells("ASU,LBA,Size,Opcode,Timestamp\n0,8,512,w,0.0\n1,8,512,w,0.1", "", Format::Csv, "Ra Rb");
}

#[test]
fn spc_with_seven_fields_is_told_from_msr() {
    tells("0,16,8192,W,0,1,2\n1,16,512,R,5,1,2", "", Format::Spc, "Ra Rb Rc");
    tells("128166372000000000,web,0,R,4096,512,41", "", Format::Msr, "Ra");
    tells("128166372000000000,7,0,Read,4096,512,41", "", Format::Msr, "Ra");
    tells("128166372000000000,7,0,R,4096,512,41", "--format msr", Format::Msr, "Ra");
}

#[test]
fn the_further_fields_of_spc_are_listed_as_unused_whichever_row_has_them() {
    let plain = "0,8,4096,R,0.5\n".repeat(200);
    assert!(!notes(&plain, "").contains("not used"));
    assert!(notes(plain + "0,8,4096,R,1.5,9", "").contains("not used: those after field 5."));
}

#[test]
fn a_published_header_keeps_its_units_in_any_order_and_with_further_columns() {
    let wider = "Timestamp,Offset,Size,IOType,VolumeID,Latency\n0,16,16,0,7,3\n1,24,1,1,7,3";
    let reordered = "VolumeID,Timestamp,Offset,Size,IOType\n7,0,16,16,0\n7,1,24,1,1";
    for text in [wider, reordered] {
        tells(text, "--writes insert", Format::Tencent, "Ra Rb Ib");
    }
    assert!(notes(wider, "").contains("Columns not used: Latency."));
    let hosts = "Timestamp,Offset,Size,IOType,VolumeID,Host\n0,16,16,0,7,x\n1,24,1,0,7,y";
    tells(hosts, "--ops 0=read", Format::Csv, "Ra Rb Rc");

    let header = "timestamp,device_id,opcode,offset,length,latency";
    let rows = "1580000000000000,3,R,0,512,9\n1580000000250000,3,R,0,512,9";
    assert_eq!(millis(format!("{header}\n{rows}")), 250);
    assert!(notes(format!("{header}\n626,3,R,0,512,9"), "").contains("microseconds"));
}

const BLKPARSE: &str = "Input file sdb.blktrace.0 added
  8,16   0        1     0.000000000   977  A  WS 16 + 16 <- (8,17) 0
  8,16   0        2     0.000000100   977  Q  WS 16 + 16 [my db]
  8,16   0        0     0.000000200     0  m   N cfq977 insert_request
  8,16   0        3     0.000000300   977  D  WS 16 + 16 [my db]
  8,16   1        1     0.100000000    12  Q FWS [kworker/1:0]
  8,16   1        2     0.200000000    40  Q   R 36 (12 00 00 00 24 00 ..) [scsi_id]
  8,16   1        3     0.300000000   977  Q  RA 24 + 8 [my db]
  8,32   1        4     0.400000000   977  Q  RM 24 + 8 [my db]
  8,16   1        5     0.500000000   977  Q  DS 16 + 8 [fstrim]
7z (977)
CPU0 (8,16):
 Reads Queued:           2,        8KiB\t Writes Queued:           1,        8KiB
Events (8,16): 9 entries
";

#[test]
fn blkparse_counts_each_request_once() {
    tells(BLKPARSE, "--writes insert", Format::Blkparse, "Ia Ib Rb Rc Xa");
    assert_eq!(millis(BLKPARSE), 499);
    let many_cpus = "Input file sdb.blktrace.1 added\n".repeat(255) + BLKPARSE;
    tells(many_cpus, "", Format::Blkparse, "Ra Rb Rb Rc Xa");
    let issued: Vec<_> = BLKPARSE.lines().filter(|line| !line.contains(" Q ")).collect();
    tells(issued.join("\n"), "", Format::Blkparse, "Ra Rb");
    assert!(notes(issued.join("\n"), "").contains("Events used: D"));
}

#[test]
fn an_iolog_of_either_version_keeps_its_files_apart() {
    let second = "fio version 2 iolog\n/a b add\n/a b open\n/a b write 0 8192\n/a b sync 0 0\n\
                  /a b wait 2000 0\n/c read 0 1\n/a b read 4096 1\n/a b trim 0 4096\n/a b close\n";
    let third = "fio version 3 iolog\n1 /a b add\n5 /a b write 0 8192\n9 /a b datasync 0 0\n\
                 fio version 3 iolog\n20 /c read 0 1\n30 /a b read 4096 1\n2005 /a b trim 0 4096\n";
    for log in [second, third] {
        tells(log, "--writes insert", Format::Fio, "Ia Ib Rc Rb Xa");
        assert_eq!(millis(log), 2);
    }
}

#[test]
fn a_damaged_event_or_one_past_a_limit_is_reported_with_its_line() {
    for (text, words) in [
        (&BLKPARSE.replace("RA 24 + 8 [my db]", "RA 24 +")[..], "line 8 lacks"),
        (&BLKPARSE.replace("977  Q  RM 24 + 8 [my db]", ""), "line 9 is not an event"),
        (&BLKPARSE.replace("DS 16 + 8", "DS 16 + 8388609"), "limit of 4.0 GiB"),
        ("fio version 4 iolog\nf read 0 1", "line 1 has a version"),
        ("fio version 2 iolog\nf read 0", "line 2 is \"f read 0\""),
        ("fio version 3 iolog\nf read 0 1", "line 2 is"),
        ("fio version 2 iolog\nf read 0 9999999999", "limit of 1.0 GiB"),
        ("0,16,\"8,192\",R,0.1\n0,8,512,R,0.2\n0,8,512,R,0.3", "line 1 has \"8,192\""),
        ("0,k,1,9,1,g;t,0\n0,k,1,9,1,get,0\n0,k,1,9,1,get,0", "line 1 has \"g;t\""),
        ("0,8,512,R,0.1\n0,8,512,R,0.2\nn/a,8,512,R,0.3", "line 3 has \"n/a\""),
        ("offset,size,repeat\n0,1000000000,100", "with its repeats"),
        ("0,k,1,9,1,get,0\n0,k,1,9,1,get,0\n1,k,1", "line 3 has 3 fields"),
    ] {
        refused(text, "", words);
    }
    refused("a,10000001", "--columns key,repeat", "limit of 10 million");
    assert!(notes("key,repeat\na,10000001", "").contains("limit of 10 million"));
}
