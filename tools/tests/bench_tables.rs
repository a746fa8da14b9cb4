//! `nvtier bench tables` on the folders of real databases: in use, and with files it cannot read.
#![cfg(test)]

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use assert_cmd::assert::{Assert, OutputAssertExt};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_WRLCK, flock};
use nvtier::{Dictionary, TableOptions, TableWriter};
use serde_json::{Value, json};
use tempfile::TempDir;

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn shared_inputs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/inputs")
}

fn nvtier(dir: &Path, args: &str) -> Assert {
    Command::new(env!("CARGO_BIN_EXE_nvtier")).current_dir(dir).args(args.split(' ')).assert()
}

const BENCH: &str = "bench tables --verify --ops 200 --warmup 0 --dram 0 --nvm-size 0";

/// The report of a run that must meet no error and no wrong value.
fn report(dir: &Path, paths: &str) -> Value {
    let done = nvtier(dir, &format!("{BENCH} --json {paths}")).success();
    serde_json::from_slice(&done.get_output().stdout).unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

fn table() -> Vec<u8> {
    let dir = scratch();
    let (path, options) = (dir.path().join("table"), TableOptions::default());
    let mut writer = TableWriter::create(&path, &options.dictionary(Dictionary::None)).unwrap();
    (0..300u32).for_each(|key| writer.put(key.to_be_bytes(), [key as u8; 100]).unwrap());
    writer.finish().unwrap();
    fs::read(path).unwrap()
}

#[test]
fn unfinished_removed_and_foreign_files_are_left_out_and_named() {
    let (dir, table) = (scratch(), table());
    let pebble = [&table[..table.len() - 8], "🪳🪳".as_bytes()].concat();
    for (number, bytes) in [&table[..], &table[..1000], &[], &pebble].iter().enumerate() {
        fs::write(dir.path().join(format!("{number}.sst")), bytes).unwrap();
    }
    // As when the shell has expanded `*.sst`, and compaction then removes one.
    let report = report(dir.path(), ". ./4.sst");
    let left_out = report["left_out"].as_array().unwrap().iter();
    assert_eq!(
        json!([report["tables"], Vec::from_iter(left_out.map(|it| [&it["file"], &it["reason"]]))]),
        json!([
            1,
            [
                ["./1.sst", "unfinished"],
                ["./2.sst", "unfinished"],
                ["./3.sst", "unsupported"],
                ["./4.sst", "removed"]
            ]
        ])
    );
    let done = nvtier(dir.path(), &format!("{BENCH} .")).success();
    let lines = text(&done.get_output().stdout);
    assert!(lines.contains("2 files: still being written") && lines.contains("Pebble"), "{lines}");

    let refused = nvtier(dir.path(), &format!("{BENCH} 3.sst")).code(1);
    assert!(text(&refused.get_output().stderr).contains("Pebble"));
}

#[test]
fn a_damaged_block_is_not_excused() {
    let (dir, mut table) = (scratch(), table());
    fs::write(dir.path().join("1.sst"), &table).unwrap();
    table[20] ^= 1;
    fs::write(dir.path().join("2.sst"), &table).unwrap();
    let refused = nvtier(dir.path(), &format!("{BENCH} .")).code(1);
    assert!(text(&refused.get_output().stderr).contains("2.sst: block at offset 0 fails"));
}

#[test]
fn tables_may_be_written_removed_and_cut_short_under_a_run() {
    let (dir, table, stop) = (scratch(), table(), AtomicBool::new(false));
    let path = |number: u32| dir.path().join(format!("{number}.sst"));
    fs::write(path(0), &table).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (1..20_000).take_while(|_| !stop.load(Relaxed)) {
                fs::write(path(number), &table).unwrap();
                if number > 5 {
                    let old = fs::File::options().write(true).open(path(number - 5)).unwrap();
                    fs::remove_file(path(number - 5)).unwrap();
                    old.set_len(if number % 2 == 0 { 0 } else { table.len() as u64 }).unwrap();
                }
                thread::sleep(Duration::from_millis(2));
            }
        });
        let runs = scope.spawn(|| (0..10).for_each(|_| drop(report(dir.path(), ".")))).join();
        stop.store(true, Relaxed);
        runs.unwrap();
    });
}

#[test]
fn a_database_that_has_just_started_is_given_time_for_its_first_table() {
    let dir = scratch();
    let lock = fs::File::create(dir.path().join("LOCK")).unwrap();
    nvtier(dir.path(), &format!("{BENCH} .")).code(1);

    let whole = flock { l_type: F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(&lock, FcntlArg::F_SETLK(&whole)).unwrap();
    let mut bench = Command::new(env!("CARGO_BIN_EXE_nvtier"));
    bench.args(BENCH.split(' ')).arg(dir.path()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut bench = bench.spawn().unwrap();
    let mut notes = BufReader::new(bench.stderr.take().unwrap()).lines();
    assert!(notes.next().unwrap().unwrap().starts_with("waiting"));
    fs::write(dir.path().join("1.sst"), table()).unwrap();
    assert!(bench.wait().unwrap().success());
}

fn db_bench(dir: &Path, options: &str) -> Command {
    let mut command = Command::new("db_bench");
    command.arg(format!("--db={}", dir.display())).args(options.split_whitespace());
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
}

#[test]
#[ignore = "needs db_bench"]
fn tables_with_merge_operands_or_blob_references_are_read_as_stored() {
    for (options, raw) in [
        ("--benchmarks=fillseq,flush,mergerandom,flush --merge_operator=stringappend", 1),
        ("--benchmarks=fillseq,flush,overwrite,flush --enable_blob_files", 2),
    ] {
        let dir = scratch();
        db_bench(dir.path(), &format!("{options} --num=2000")).assert().success();
        let report = report(dir.path(), ".");
        assert_eq!((&report["tables"], &report["left_out"]), (&json!(2), &json!([])));
        assert_eq!(report["read_as_stored"].as_array().unwrap().len(), raw);
        assert!(
            report["sampled_keys"].as_u64() > report["data_blocks"].as_u64().map(|all| all / 2)
        );
    }
}

#[test]
#[ignore = "needs db_bench"]
fn rocksdbs_other_kinds_of_file_are_unsupported_by_name() {
    for (options, extension, name) in [
        ("--use_plain_table --mmap_read --prefix_size=8", "sst", "plain table"),
        ("--use_cuckoo_table --mmap_read", "sst", "cuckoo table"),
        ("--enable_blob_files", "blob", "blob file"),
    ] {
        let dir = scratch();
        let options = format!("--benchmarks=fillseq,flush --num=500 {options}");
        db_bench(dir.path(), &options).assert().success();
        let mut paths = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
        let path = paths.find(|path| path.extension().is_some_and(|it| it == extension)).unwrap();
        let scan = format!("sst scan {}", path.file_name().unwrap().display());
        let refused = nvtier(dir.path(), &scan).code(1);
        let line = text(&refused.get_output().stderr);
        assert!(line.contains(name) && line.contains("unsupported"), "{line}");
    }
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
#[ignore = "needs db_bench"]
fn twenty_runs_in_twenty_pass_beside_a_database_that_is_being_filled() {
    let dir = scratch();
    // Small tables and levels, so that compaction never rests.
    let options = "--benchmarks=fillrandom --num=30000 --writes=1000000000 --disable_wal \
        --write_buffer_size=131072 --target_file_size_base=131072 --max_bytes_for_level_base=524288";
    let mut writer = Running(db_bench(dir.path(), options).spawn().unwrap());
    let is_table = |entry: fs::DirEntry| entry.path().extension().is_some_and(|it| it == "sst");
    while !fs::read_dir(&dir).is_ok_and(|entries| entries.flatten().any(is_table)) {
        assert_eq!(writer.0.try_wait().unwrap(), None);
        thread::sleep(Duration::from_millis(1));
    }
    for _ in 0..20 {
        let report = report(dir.path(), ".");
        assert_eq!(json!([report["ops"], report["verified"]]), json!([200, true]));
        println!("{} tables, left out {}", report["tables"], report["left_out"]);
    }
    assert_eq!(writer.0.try_wait().unwrap(), None);
}

#[test]
#[ignore = "needs the sample inputs in ../shared"]
fn the_sample_with_one_merge_operand_is_covered_whole() {
    let report = report(&shared_inputs(), "one-merge-dir");
    assert_eq!(
        json!([report["tables"], report["sampled_keys"], report["left_out"]]),
        json!([2, 2, []])
    );
}

#[test]
#[ignore = "needs the sample inputs in ../shared"]
fn the_sample_from_pebble_is_unsupported() {
    let refused = nvtier(&shared_inputs(), "sst scan pebble.sst").code(1);
    let line = text(&refused.get_output().stderr);
    assert!(line.contains("Pebble's table format (version 2), which is unsupported"), "{line}");
}
