//! `bench --trace-out` and `plan`, run as a user runs them.
#![cfg(test)]

#[allow(dead_code)]
mod shell;

use std::fs::File;

use assert_cmd::assert::OutputAssertExt;
use assert_cmd::output::OutputOkExt;
use nvtier::{Dictionary, TableOptions, TableWriter};
use serde_json::Value;

use self::shell::Shell;

#[test]
fn a_recorded_run_is_predicted_within_3_percent() {
    let (bench, plan) = (Shell::of("bench"), Shell::of("plan"));
    let options = TableOptions::default().dictionary(Dictionary::None);
    let mut table = TableWriter::create(bench.0.path().join("a.sst"), &options).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for key in 0..16_000u32 {
        let mut value = [0; 500];
        rng.fill(&mut value[..250]);
        table.put(key.to_be_bytes(), value).unwrap();
    }
    table.finish().unwrap();

    // The write buffer holds all that a phase admits, so a slow machine skips no block.
    let cache = "--dram 256KiB --nvm-size 16MiB --admission all --json";
    let run = "tables a.sst --warmup 300 --ops 1500 --threads 1 --trace-out run.trace";
    let measured: Value = serde_json::from_str(&bench.run(&format!("{run} {cache}"))).unwrap();
    let trace = File::open(bench.0.path().join("run.trace")).unwrap();
    let replayed = plan.command(&format!("- {cache}")).stdin(trace).assert().success();
    let predicted: Value = serde_json::from_slice(&replayed.get_output().stdout).unwrap();

    for (key, actual) in [
        ("dram_hits", &measured["blocks"]["dram_hits"]),
        ("nvm_hits", &measured["blocks"]["nvm_hits"]),
        ("flash_reads", &measured["blocks"]["flash_reads"]),
        ("nvm_bytes_written", &measured["nvm"]["bytes_written"]),
    ] {
        let ratio = predicted[0][key].as_f64().unwrap() / actual.as_f64().unwrap();
        assert!((0.97..=1.03).contains(&ratio), "{key}: {ratio}");
    }
}

/// The text of a plan with no flags, and the reads and hits of a cache that holds everything.
fn planned(shell: &Shell, path: &str) -> (String, [u64; 2]) {
    let mut large = shell.command("--dram 1GiB --nvm-size 0 --json");
    let rows: Value = serde_json::from_slice(&large.arg(path).unwrap().stdout).unwrap();
    let text = String::from_utf8(shell.command("").arg(path).unwrap().stdout).unwrap();
    (text, ["requests", "dram_hits"].map(|key| rows[0][key].as_u64().unwrap()))
}

#[test]
fn a_read_after_a_delete_misses() {
    let shell = Shell::of("plan");
    shell.write("t", "op,key\nget,a\nget,a\ndelete,a\nget,a\n");
    assert_eq!(planned(&shell, "t").1, [3, 1]);
}

#[test]
fn unsorted_times_span_from_the_earliest_to_the_latest() {
    let shell = Shell::of("plan");
    shell.write("t", "time,id\n80,a\n10,b\n90,a\n");
    let (text, _) = planned(&shell, "t");
    assert!(text.contains("3 reads in 80 seconds") && text.contains("run backwards"), "{text}");
}

#[test]
fn doubts_reach_the_user_of_json_as_warnings() {
    let shell = Shell::of("plan");
    shell.write("t", "id,weight\na,3\n");
    shell.complains("t --dram 1MiB --nvm-size 0 --json", 0, "Columns not used: weight.");
}

#[test]
#[ignore = "needs ../shared"]
fn the_shared_inputs_give_their_right_answers() {
    let shell = Shell::of("plan");
    for (file, counts, words) in [
        (
            "meta-kvcache.csv",
            [678, 636],
            &["678 reads, 10 writes and 3 deletes", "op_count as repeats"][..],
        ),
        ("meta-block.csv", [21_568, 6], &["of 21,562 blocks"]),
        ("twitter.csv", [4, 1], &["4 reads, 1 write and 1 delete"]),
        ("tencent.csv", [6, 2], &["of 4 blocks"]),
        ("blkparse.txt", [17, 1], &["of 16 blocks"]),
        ("fio.iolog", [5, 0], &["of 5 blocks"]),
        ("spc-header.csv", [4, 0], &["of 4 blocks"]),
        ("unit.csv", [3, 1], &["in 2 seconds", "2 blocks, 293.0 KiB"]),
        ("unsorted.csv", [5, 1], &["run backwards", "3,602 seconds"]),
    ] {
        let path = format!("{}/../../shared/data/inputs/{file}", env!("CARGO_MANIFEST_DIR"));
        let (text, found) = planned(&shell, &path);
        assert_eq!(found, counts, "{file}");
        assert!(words.iter().all(|words| text.contains(words)), "{text}");
    }
}
