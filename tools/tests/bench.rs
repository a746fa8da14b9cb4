//! `nvtier bench tables` and `nvtier demo`, run as a user runs them.
#![cfg(test)]

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use assert_cmd::assert::OutputAssertExt;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use nvtier::{TableOptions, TableWriter};
use serde_json::Value;
use tempfile::TempDir;

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn nvtier(dir: &Path, args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_nvtier"));
    command.current_dir(dir).args(args.split(' '));
    command
}

fn json(dir: &Path, args: &str) -> Value {
    let done = nvtier(dir, args).arg("--json").assert().success();
    serde_json::from_slice(&done.get_output().stdout).unwrap()
}

fn number(report: &Value, pointer: &str) -> f64 {
    report
        .pointer(pointer)
        .and_then(Value::as_f64)
        .unwrap_or_else(|| panic!("no {pointer} in {report}"))
}

/// The one line that a failed run leaves on standard error.
fn complaint(output: Output, status: i32) -> String {
    let text = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), text.lines().count()), (Some(status), 1), "{text}");
    text
}

/// Tables that hold the same keys with other values, beside a file that is no table.
fn database(tables: u64, pairs: u32) -> TempDir {
    let dir = scratch();
    fs::write(dir.path().join("CURRENT"), "MANIFEST-000001\n").unwrap();
    let options = TableOptions::default().dictionary(nvtier::Dictionary::None);
    for table in 0..tables {
        let mut writer =
            TableWriter::create(dir.path().join(format!("{table}.sst")), &options).unwrap();
        let mut rng = fastrand::Rng::with_seed(table);
        for key in 0..pairs {
            let mut value = [0; 500];
            rng.fill(&mut value[..250]);
            writer.put(key.to_be_bytes(), value).unwrap();
        }
        writer.finish().unwrap();
    }
    dir
}

#[test]
fn nvm_cuts_flash_reads_and_sim_lru_cuts_nvm_writes() {
    let db = database(2, 4000);
    let run = |flags| {
        json(
            db.path(),
            &format!(
                "bench tables . --ops 1500 --warmup 0 --threads 1 --dram 256KiB --verify {flags}"
            ),
        )
    };
    let [none, all, sim_lru] = [
        "--nvm-size 0",
        "--nvm-size 16MiB --admission all",
        "--nvm-size 16MiB --admission sim-lru",
    ]
    .map(run);

    assert_eq!(none["medium"], "none");
    assert!(all["medium"].as_str().unwrap().contains("stand-in"));
    assert!(number(&all, "/blocks/flash_reads") < number(&none, "/blocks/flash_reads"));
    assert!(number(&sim_lru, "/nvm/bytes_written") < number(&all, "/nvm/bytes_written"));
    for report in [none, all, sim_lru] {
        assert_eq!(
            ["/ops", "/errors", "/wrong_values"].map(|key| number(&report, key)),
            [1500.0, 0.0, 0.0]
        );
        for key in [
            "/seconds",
            "/ops_per_sec",
            "/latency_us/mean",
            "/latency_us/p50",
            "/latency_us/p99",
            "/latency_us/p999",
        ] {
            assert!(number(&report, key) > 0.0, "{key}");
        }
        assert!((40.0..110.0).contains(&number(&report, "/operations/1/ops")), "5% are scans");
    }
}

#[test]
fn sampling_leaves_the_cache_cold_and_the_warm_up_is_not_counted() {
    let db = database(1, 200);
    let flash_reads = |warmup| {
        let args =
            format!("bench tables . --zipf 0 --ops 500 --warmup {warmup} --threads 1 --nvm-size 0");
        let report = json(db.path(), &args);
        (number(&report, "/blocks/flash_reads"), number(&report, "/data_blocks"))
    };
    let (cold, blocks) = flash_reads(0);
    assert!((blocks..blocks + 4.0).contains(&cold), "{cold} reads of {blocks} blocks");
    assert_eq!(flash_reads(500).0, 0.0);
}

#[test]
fn a_table_that_is_named_twice_counts_once() {
    let db = database(2, 10);
    assert_eq!(json(db.path(), "bench tables . 0.sst --ops 1 --nvm-size 0")["tables"], 2);
}

#[test]
fn more_tables_than_the_soft_limit_on_files_are_opened() {
    let db = database(24, 1);
    let script = "ulimit -Sn 16 && exec \"$0\" bench tables . --ops 10 --nvm-size 0";
    Command::new("sh")
        .current_dir(&db)
        .args(["-c", script, env!("CARGO_BIN_EXE_nvtier")])
        .assert()
        .success();
}

#[test]
fn bad_input_gets_one_line_that_names_it() {
    let db = database(1, 200);
    let mut bytes = fs::read(db.path().join("0.sst")).unwrap();
    bytes[10_000] ^= 1;
    fs::write(db.path().join("damaged.sst"), bytes).unwrap();
    fs::create_dir(db.path().join("empty")).unwrap();
    for (args, status, words) in [
        ("bench tables damaged.sst", 1, "offset"),
        ("bench tables CURRENT", 1, "CURRENT"),
        ("bench tables missing", 1, "missing"),
        ("bench tables empty", 1, "empty: no *.sst"),
        ("bench tables 0.sst --zipf 1", 2, "--zipf"),
        ("bench tables 0.sst --threads 0", 2, "--threads"),
        ("demo --dir missing", 1, "missing"),
        ("demo --nvm-size 0", 2, "--nvm-size"),
    ] {
        let line = complaint(nvtier(db.path(), args).output().unwrap(), status);
        assert!(line.contains(words), "{args}: {line}");
    }
}

#[test]
fn the_demo_compares_three_caches_and_leaves_nothing_behind() {
    let dir = scratch();
    let sides = json(
        dir.path(),
        "demo --dir . --records 3000 --ops 2000 --dram 128KiB --large-dram 768KiB --dictionary none",
    );
    let [large, small, tiered] = [0, 1, 2].map(|side| &sides[side]);
    assert_eq!(
        [large, small, tiered].map(|side| &side["name"]),
        ["large-dram", "small-dram", "small-dram+nvm"]
    );
    for side in [large, tiered] {
        assert!(number(side, "/flash_reads_per_op") < number(small, "/flash_reads_per_op"));
        assert_eq!(side["verified"], true);
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    // It makes its folders in the first moments, so most of the delays are short.
    let delays = (0..100).map(|step| step * 20).chain([10_000, 100_000]);
    for delay in delays.map(Duration::from_micros) {
        let dir = scratch();
        let mut demo = nvtier(dir.path(), "demo --dir .").spawn().unwrap();
        while fs::read_dir(&dir).unwrap().count() == 0 {
            assert_eq!(demo.try_wait().unwrap(), None);
        }
        std::thread::sleep(delay);
        kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
        // A shell starts background jobs with SIGINT ignored, and then the signal becomes a status.
        let status = demo.wait().unwrap();
        assert!(status.signal() == Some(2) || status.code() == Some(130), "{status}");
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0, "interrupted after {delay:?}");
    }
}
