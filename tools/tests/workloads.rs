//! The benchmarks on stores, run as a user runs them.
#![cfg(test)]

use std::fs;
use std::path::Path;

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use nvtier::{Cache, Store};
use serde_json::Value;
use tempfile::TempDir;

const SMALL: &str = "--memtable 256KiB --dictionary none --dram 64KiB --nvm-size 16MiB --warmup 0";

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn bench(dir: &Path, args: &str) -> Assert {
    let args = format!("bench {args} {SMALL}");
    Command::new(env!("CARGO_BIN_EXE_nvtier")).current_dir(dir).args(args.split(' ')).assert()
}

fn json(dir: &Path, args: &str) -> Value {
    let done = bench(dir, &format!("{args} --json")).success();
    serde_json::from_slice(&done.get_output().stdout).unwrap()
}

fn stderr(done: &Assert) -> String {
    String::from_utf8(done.get_output().stderr.clone()).unwrap()
}

/// The operations that ran, and how often.
fn counts(report: &Value) -> Vec<(&str, u64)> {
    let operations = report["operations"].as_array().unwrap().iter();
    let counts = operations.map(|op| (op["name"].as_str().unwrap(), op["ops"].as_u64().unwrap()));
    counts.filter(|&(_, count)| count > 0).collect()
}

#[test]
fn records_verify_with_both_indexes_and_leave_the_directory_to_the_next_run() {
    let dir = scratch();
    for flags in
        ["a --ops 2000 --nvm records.nv", "e --ops 100", "d --ops 500 --no-log --nvm other.nv"]
    {
        let args = format!("ycsb-{flags} --dir db --records 1000 --engine records --verify");
        let report = json(dir.path(), &args);
        assert!(report["unit"] == "records" && report["blocks"]["nvm_hits"].as_u64() > Some(0));
    }
    json(dir.path(), "ycsb-c --ops 10 --dir db --records 1000");
    bench(dir.path(), "ycsb-e --dir db --engine records --index hash").code(2);
}

#[test]
fn all_ycsb_workloads_verify_on_one_directory_with_racing_writers() {
    let dir = scratch();
    for (letter, flags, operations) in [
        ('a', "--ops 2000 --distribution zipf", "read update"),
        ('d', "--ops 1000", "read insert"),
        ('e', "--ops 150", "insert scan"),
        ('f', "--ops 1000 --seed 2", "read read-modify"),
        ('b', "--ops 500", "read update"),
        ('c', "--ops 500 --distribution uniform", "read"),
    ] {
        let common = "--dir db --records 300 --instances 2 --threads 4 --verify";
        let report = json(dir.path(), &format!("ycsb-{letter} {common} {flags}"));
        assert_eq!(Vec::from_iter(counts(&report).iter().map(|op| op.0)).join(" "), operations);
        assert_eq!(report["loaded"], letter == 'a');
        assert!(letter != 'a' || report["store"]["bytes_flushed"].as_u64().unwrap() > 0);
        assert!(report["store"]["table_bytes"].as_u64().unwrap() > 400_000);
        assert!(report["peak_rss_bytes"].as_u64().unwrap() > 1 << 20);
    }
}

#[test]
fn mixgraph_repeats_with_its_seed_and_verifies_on_a_reused_directory() {
    let dir = scratch();
    let args = "mixgraph --dir db --records 3000 --ops 600 --threads 3 --verify --seed";
    let [first, again, other] = [1, 1, 2].map(|seed| json(dir.path(), &format!("{args} {seed}")));
    assert_eq!(counts(&first).len(), 3);
    assert_eq!(counts(&first), counts(&again));
    assert_ne!(counts(&first), counts(&other));
}

#[test]
fn verify_fails_on_values_that_belong_to_other_keys() {
    for workload in ["mixgraph", "ycsb-c", "ycsb-e"] {
        let dir = scratch();
        let args = format!("{workload} --dir db --records 60 --ops 50 --verify");
        bench(dir.path(), &args).success();
        let cache = Cache::builder().dram(0).open().unwrap();
        let store = Store::open(dir.path().join("db/store-0"), &cache).unwrap();
        let pairs: Vec<_> = store.iter().map(Result::unwrap).collect();
        pairs.windows(2).for_each(|pair| store.put(&pair[0].0, &pair[1].1).unwrap());
        drop(store);
        assert!(stderr(&bench(dir.path(), &args).code(1)).contains("is wrong"), "{workload}");
    }
}

#[test]
fn a_rate_that_cannot_be_kept_gets_a_warning() {
    let dir = scratch();
    let done = bench(dir.path(), "ycsb-c --dir db --records 10 --ops 100 --rate 1000000000");
    assert!(stderr(&done.success()).contains("lower --rate"));
}

#[test]
fn a_directory_with_other_contents_is_refused_and_left_alone() {
    let dir = scratch();
    bench(dir.path(), "ycsb-c --dir db --records 10 --ops 1").success();
    fs::create_dir(dir.path().join("mine")).unwrap();
    fs::write(dir.path().join("mine/notes"), "keep").unwrap();
    for (args, status, words) in [
        ("ycsb-c --dir db --records 11", 1, "db: holds `ycsb --records 10 "),
        ("ycsb-c --dir db --records 10 --no-align", 1, "--no-align"),
        ("mixgraph --dir db --records 10", 1, "not `mixgraph"),
        ("mixgraph --dir mine", 1, "mine: holds files"),
        ("mixgraph --dir mine/notes", 1, "not a directory"),
        ("ycsb-a --dir new --records 0", 2, "--records"),
        ("ycsb-a --dir new --rate 0", 2, "--rate"),
        ("ycsb-a --dir new --block-size 0", 2, "block"),
    ] {
        let line = stderr(&bench(dir.path(), args).code(status));
        assert!(line.contains(words) && line.lines().count() == 1, "{args}: {line}");
    }
    assert_eq!(fs::read_dir(dir.path().join("mine")).unwrap().count(), 1);
    bench(dir.path(), "ycsb-c --dir db --records 10 --ops 50 --verify").success();
}

#[test]
fn linkbench_verifies_on_a_directory_that_racing_writers_have_changed() {
    let dir = scratch();
    let args = "linkbench --dir db --records 300 --instances 2 --threads 4 --ops 3000 --verify";
    for first in [true, false] {
        let report = json(dir.path(), args);
        assert_eq!((counts(&report).len(), report["load_seconds"].is_f64()), (10, first));
    }
}

#[test]
fn linkbench_finds_a_count_that_no_request_reads() {
    let dir = scratch();
    let args = "linkbench --dir db --records 300 --ops 1 --verify";
    bench(dir.path(), args).success();
    let cache = Cache::builder().open().unwrap();
    let store = Store::open(dir.path().join("db/store-0"), &cache).unwrap();
    store.delete(store.iter().next_back().unwrap().unwrap().0).unwrap();
    drop(store);
    assert!(stderr(&bench(dir.path(), args).code(1)).contains("the count differs from the links"));
}

#[test]
fn the_rig_runs_the_same_operations_on_copies_that_it_removes() {
    let dir = scratch();
    let servers = json(dir.path(), "rig --dir db --records 1000 --ops 1000 --verify --html a.html");
    let [large, small, tiered] = [0, 1, 2].map(|server| &servers[server]);
    assert!(counts(large) == counts(small) && counts(small) == counts(tiered));
    let capacities = [large, small, tiered].map(|server| server["nvm"]["capacity"] != 0);
    assert_eq!(capacities, [false, false, true]);
    assert_eq!(fs::read_dir(dir.path().join("db")).unwrap().count(), 2);
    assert!(fs::read_to_string(dir.path().join("a.html")).unwrap().contains("not in RSS"));
}

#[test]
fn the_steps_show_what_block_size_partitions_and_admission_change() {
    // Unlike `auto`, this rule refuses blocks while NVM still has room.
    let steps =
        json(scratch().path(), "steps --dir db --records 1000 --ops 500 --admission sim-lru");
    let figure = |step: usize, pointer| steps[step].pointer(pointer).unwrap().as_f64().unwrap();
    assert!(figure(1, "/nvm/bytes_read") < figure(0, "/nvm/bytes_read"));
    assert!(figure(2, "/dram/pinned_bytes") < figure(1, "/dram/pinned_bytes"));
    assert!(figure(6, "/blocks/flash_reads") > figure(5, "/blocks/flash_reads"));
}
