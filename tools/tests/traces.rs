//! `bench --trace-out` and `plan`, run as a user runs them.
#![cfg(test)]

#[allow(dead_code)]
mod shell;

use std::fs::File;

use assert_cmd::assert::OutputAssertExt;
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
