//! The input is a line of `plan`'s flags, and a trace.

#![no_main]
#![allow(dead_code, unused_imports, reason = "only a part of the tools is used")]

// The tools are a binary, so their modules are compiled in here.
#[path = "../../tools/src/exit.rs"]
mod exit;
#[path = "../../tools/src/output.rs"]
mod output;
#[path = "../../tools/src/progress.rs"]
mod progress;
#[path = "../../tools/src/size.rs"]
mod size;
#[path = "../../tools/src/text/mod.rs"]
mod text;
#[path = "../../tools/src/trace/mod.rs"]
mod trace;

use std::fs;
use std::io::Write;

use anyhow::ensure;
use clap::Parser;
use nvtier_fuzz::{scratch, seed};
use trace::{Step, Trace, TraceArgs};

/// One line may stand for a million accesses.
const MAX_STEPS: usize = 2000;
const CSV: &str = "version,time,op,size,lbn\n1,100,28,512,7\n1,102,2a,4096,9\n";

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    trace: TraceArgs,
}

fn text_seeds() -> [(&'static str, &'static str); 21] {
    [
        ("", CSV),
        ("--unit 4KiB --block-size 8KiB", "7 2 0 0\n16 8 0 1\n"),
        (
            "--writes skip",
            "128166372000000000,web,0,Read,4096,4096,41\n1281663720,web,1,Write,0,512,9\n",
        ),
        ("--format ids", "17\nabc\n17\n"),
        ("--columns _,sector,count,time --time-unit 1ms", "x,7,1,5000\nx,9,8,7000\n"),
        (
            "--writes insert",
            "A title,,\r\nsep=;\r\n# note\r\nTime (ms);Offset;Size;RW\r\n0,25;3584;512;W\r\n",
        ),
        (
            "--writes remove",
            "\u{feff}\"Key\"\t\"Note\"\t\"Bytes\"\t\"Host\"\n\"k\"\t\"a, \"\"b\"\"\"\t512\th",
        ),
        ("", "timestamp,sector,count\n2024-01-01 00:00:59,7,1\n2024-01-01T00:01:01.5Z,9,8"),
        ("--skip-uncached", "1700000000000000,5,9,4096,0,default,1,12,1,0,0,0,0,0,0,0,0,0,0,0,0\n"),
        ("", "key,op,size,op_count,key_size\n71,GET,0,2,20\n71,SET,80,1,20\n71,DELETE,0,1,20\n"),
        ("", "5,7f,20,GET_LEASE,1,0,0,0,1,2\n6,7f,20,SET,2,80,2,60,1,3\n"),
        ("", "1700000000,ab-1,40,8192,0,1,2,putChunk.Permanent,2,50,3\n"),
        ("", "# block_id io_offset io_size op_time op_name a b c\n1 0 9 1600000000.2 4 9 3 5\n"),
        ("", "0,a,b,5,70,1,get,0\n1,k,5,90,2,cas,600\n3,k,5,0,1,delete,0\n"),
        ("", "1540000000,16,16,0,7\n1540000001,24,1,1,7\n"),
        ("", "3,R,8192,8192,1580000000000000\n3,W,12288,512,1580000000250000\n"),
        ("", "0,16,8192,R,0.000000\n0,24,512,w,0.500000,more\n"),
        ("", "8,16 0 2 0.1 977 Q WS 16 + 16 [db]\n8,16 1 1 0.2 12 Q FWS [k]\nCPU0 (8,16):\n"),
        ("", "fio version 2 iolog\nf add\nf write 0 8192\nf wait 2000 0\nf trim 0 4096\n"),
        ("", "fio version 3 iolog\n1 f open\n5 f read 0 8192\n9 f sync 0 0\n"),
        ("--ops 0=read,1=delete", "time,Key,Size (KB),op\n46014.5,a,1.5,0\n46013,a,2,1\n"),
    ]
}

fn binary_seeds() -> [Vec<u8>; 8] {
    // The frame has one raw block and no checksum, which leaves the records open to mutation.
    let record = [&[5, 9, 0, 0, 0][..], &[7; 16], &[0, 16, 0, 0, 0, 8, 0, 0]].concat();
    let frame = [0x28, 0xb5, 0x2f, 0xfd, 0, 0, 0xd1, 1, 0];
    let native = [&b"nvtierTR\x01\0\0\0"[..], &frame, &record, &record].concat();

    let record = |kind, payload: &[u8]| {
        [&[1; 8][..], &[kind], &(payload.len() as u32).to_le_bytes(), payload].concat()
    };
    let access = [&b"\x03key"[..], &4096u64.to_le_bytes(), &[0; 8], b"\x02cf", &[0; 15]].concat();
    let rocksdb = [record(1, b"\x10feedcafedeadbeef"), record(9, &access), record(2, &[])].concat();

    let oracle = [&[1, 0, 0, 0][..], &[7; 8], &[0, 16, 0, 0], &[0xff; 8]].concat().repeat(3);
    let ids = (1..20u32).flat_map(u32::to_le_bytes).collect();
    let wide_ids = (1..20u64).flat_map(u64::to_be_bytes).collect();
    let utf16 = format!("\u{feff}{CSV}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    gzip.write_all(CSV.as_bytes()).unwrap();
    let xz = liblzma::encode_all(CSV.as_bytes(), 0).unwrap();
    [native, rocksdb, oracle, ids, wide_ids, utf16, gzip.finish().unwrap(), xz]
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let text = text_seeds().map(|(flags, trace)| format!("{flags}\n{trace}").into_bytes());
    text.into_iter().chain(binary_seeds().map(|trace| [b"\n", &trace[..]].concat()))
}

fn pass(trace: &Trace) -> (Vec<Step>, bool) {
    let mut steps = Vec::new();
    let outcome = trace.for_each(|step| {
        ensure!(steps.len() < MAX_STEPS, "enough");
        steps.push(step);
        Ok(())
    });
    let notes = outcome.map(|tally| trace.notes(&tally));
    (steps, notes.is_ok())
}

/// A refusal names the file. Otherwise there are steps, from time zero, and the same on each pass.
fn check(args: &TraceArgs) {
    let trace = match Trace::open(args) {
        Ok(trace) => trace,
        Err(error) => {
            let is_named = format!("{error:#}").contains(args.path.to_str().unwrap());
            return assert!(is_named || error.is::<exit::Usage>(), "{error:#}");
        }
    };
    let (steps, is_whole) = pass(&trace);
    assert!(!is_whole || !steps.is_empty());
    assert!(steps.iter().find_map(|step| step.time).is_none_or(|first| first.is_zero()));
    assert!(pass(&trace) == (steps, is_whole));
}

libfuzzer_sys::fuzz_target!(init: seed("trace", seeds()), |input: &[u8]| {
    let Some(end) = memchr::memchr(b'\n', input) else { return };
    let (dir, flags) = (scratch(), String::from_utf8_lossy(&input[..end]));
    let path = dir.path().join("trace");
    let words = ["plan", path.to_str().unwrap()].into_iter().chain(flags.split_whitespace());
    if let Ok(Flags { trace }) = Flags::try_parse_from(words) {
        fs::write(&path, &input[end + 1..]).unwrap();
        check(&trace);
    }
});
