//! `nvtier kv ingest` on databases that RocksDB's own tools made, against what `ldb` reads in them.
#![cfg(test)]

mod shell;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use assert_cmd::assert::OutputAssertExt;
use fastrand::Rng;
use nvtier::{TableOptions, TableWriter};
use shell::Shell;

/// Runs one of RocksDB's tools in the shell's directory.
fn tool(shell: &Shell, line: &str) -> String {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    let done = command.args(words).current_dir(&shell.0).assert().success();
    String::from_utf8_lossy(&done.get_output().stdout).into_owned()
}

/// Each command opens the database anew, which flushes the write of the one before.
fn ldb(shell: &Shell, commands: &[&str]) {
    for command in commands {
        tool(shell, &format!("ldb --db=rocks {command}"));
    }
}

/// Opens the database for a write that changes nothing.
const FLUSH: &str = "compact --from=~ --to=~";

/// All of `rocks`, as `kv scan --hex` prints it.
fn ldb_scan(shell: &Shell) -> String {
    let pairs = tool(shell, "ldb --db=rocks scan --hex");
    pairs.replace("0x", "").replace(" : ", "\t").to_lowercase()
}

fn files(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap()))
        .collect()
}

fn tables(shell: &Shell) -> Vec<String> {
    let names = files(&shell.0.path().join("rocks")).into_keys();
    names.filter(|name| name.ends_with(".sst")).map(|name| format!("rocks/{name}")).collect()
}

/// Ingests `rocks` as a directory and as shuffled tables, and checks each result and the input.
fn assert_equals_ldb(shell: &Shell, rng: &mut Rng) {
    let (expected, before) = (ldb_scan(shell), files(&shell.0.path().join("rocks")));
    assert!(!expected.is_empty());
    let mut tables = tables(shell);
    let mut shuffled = || {
        rng.shuffle(&mut tables);
        tables.join(" ")
    };
    for (store, inputs) in ["rocks".into(), shuffled(), shuffled()].iter().enumerate() {
        shell.run(&format!("db{store} ingest {inputs}"));
        assert!(shell.run(&format!("db{store} scan --hex")) == expected, "{inputs}");
    }
    assert!(files(&shell.0.path().join("rocks")) == before);
}

/// The tables alone do not show how far a range deletion reaches. That may cost pairs, but only
/// with a warning, and never brings an old one back.
fn assert_no_wrong_pair_without_the_manifest(shell: &Shell, rng: &mut Rng) {
    let (expected, mut tables) = (ldb_scan(shell), tables(shell));
    rng.shuffle(&mut tables);
    fs::remove_file(shell.0.path().join("rocks/CURRENT")).unwrap();
    let done = shell.command(&format!("bare ingest {}", tables.join(" "))).assert().success();
    let warnings = String::from_utf8_lossy(&done.get_output().stderr);
    let found = shell.run("bare scan --hex");
    assert!(found == expected || warnings.contains("may hide too much"));
    assert!(BTreeSet::from_iter(found.lines()).is_subset(&expected.lines().collect()));
}

/// `NVTIER_SEEDS` asks for more databases.
#[test]
#[ignore = "needs rocksdb-tools"]
fn databases_with_overwrites_deletions_and_range_deletions_equal_ldb_scan() {
    let mut range_deletions = 0;
    for seed in 1..=std::env::var("NVTIER_SEEDS").map_or(6, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        let (shell, mut rng) = (Shell::of("kv"), Rng::with_seed(seed));
        let (style, trigger) = (u8::from(seed % 3 == 0), rng.u8(2..5));
        for round in 0..3 {
            tool(
                &shell,
                &format!(
                    "db_bench --db=rocks --use_existing_db={} --seed={} --compaction_style={style} \
                     --benchmarks=overwrite,deleterandom,overwrite,flush --num=6000 --writes={} \
                     --deletes=700 --value_size=40 --writes_per_range_tombstone={} \
                     --range_tombstone_width={} --max_num_range_tombstones=1000 \
                     --write_buffer_size=65536 --target_file_size_base=8192 \
                     --max_bytes_for_level_base=32768 --max_bytes_for_level_multiplier=3 \
                     --level0_file_num_compaction_trigger={trigger}",
                    round > 0,
                    rng.u32(1..),
                    rng.u32(1000..4000),
                    rng.u32(200..900),
                    rng.u32(5..600),
                ),
            );
        }
        let listed = tool(&shell, "ldb --db=rocks list_file_range_deletes");
        range_deletions += listed.matches("start:").count();
        assert_equals_ldb(&shell, &mut rng);
        assert_no_wrong_pair_without_the_manifest(&shell, &mut rng);
    }
    assert!(range_deletions > 0);
}

/// Ends a program that a test started, also if the test fails.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn a_running_database_gives_the_pairs_of_one_moment() {
    let shell = Shell::of("kv");
    let flags = "--db=rocks --num=2000 --value_size=40 --write_buffer_size=65536 \
                 --target_file_size_base=8192 --level0_file_num_compaction_trigger=2";
    tool(&shell, &format!("db_bench {flags} --benchmarks=fillseq,flush"));
    let mut command = Command::new("db_bench");
    command.args(flags.split_whitespace()).current_dir(&shell.0);
    command.args(["--use_existing_db", "--benchmarks=overwrite", "--duration=300"]);
    let mut writer = Running(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());

    // Overwrites keep the set of keys, so a table that was missed shows in their count.
    let mut states = BTreeSet::new();
    for store in 0.. {
        shell.command(&format!("db{store} ingest rocks")).assert().success();
        let pairs = shell.run(&format!("db{store} scan --hex"));
        assert_eq!(pairs.lines().count(), 2000);
        assert!(writer.0.try_wait().unwrap().is_none());
        states.insert(pairs);
        if states.len() == 10 {
            break;
        }
    }
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn a_table_that_rocksdb_ingested_has_the_sequence_number_that_only_its_manifest_shows() {
    let shell = Shell::of("kv");
    let path = shell.0.path().join("t.sst");
    let mut writer = TableWriter::create(path, &TableOptions::default()).unwrap();
    writer.put("a", "ingested").unwrap();
    writer.finish().unwrap();
    let ingest = "ingest_extern_sst t.sst --write_global_seqno=false";
    ldb(&shell, &["put a 1 --create_if_missing", "put a 2", ingest]);
    assert_equals_ldb(&shell, &mut Rng::with_seed(0));
    assert_eq!(shell.run("db0 get a"), "ingested\n");
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn range_deletions_also_remove_the_pairs_that_the_store_had() {
    let shell = Shell::of("kv");
    ldb(&shell, &["put c 1 --create_if_missing", "deleterange b e", "put d 2", FLUSH]);
    shell.write("in", "a\told\nb\told\nd\told\ndd\told\ne\told\n");
    shell.run("db load in");
    shell.run("db ingest rocks");
    assert_eq!(shell.run("db scan"), "a\told\nd\t2\ne\told\n");
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn a_table_that_is_no_longer_live_is_left_out_of_its_directory_and_warned_of_by_name() {
    let shell = Shell::of("kv");
    ldb(&shell, &["put a 1 --create_if_missing", "put b 2"]);
    let dead = tables(&shell).remove(0);
    let bytes = shell.read(&dead);
    ldb(&shell, &["delete a", "compact"]);
    shell.write(&dead, bytes);
    shell.run("db ingest rocks");
    assert_eq!(shell.run("db scan"), "b\t2\n");
    shell.complains(&format!("db ingest {dead}"), 0, "is not live");

    fs::remove_file(shell.0.path().join(tables(&shell).pop().unwrap())).unwrap();
    shell.complains("new ingest rocks", 1, ".sst: cannot open");
    assert_eq!(shell.files(), ["db", "rocks"]);
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn column_families_are_kept_apart_and_so_are_their_writes_in_the_log() {
    let shell = Shell::of("kv");
    ldb(&shell, &["put k 1 --create_if_missing", "batchput x 1 y 1"]);
    shell.complains("early ingest rocks", 0, "holds 2 writes that are in no table");
    let put = ["put k 2 --column_family=users", "put late 3 --column_family=users"];
    ldb(&shell, &["create_column_family users", put[0], put[1]]);

    for inputs in ["rocks".into(), tables(&shell).join(" ")] {
        shell.complains(&format!("db ingest {inputs}"), 1, r#"("default", "users")"#);
        shell.complains(&format!("db ingest {inputs} --column-family user"), 1, r#""users""#);
    }
    shell.run("db ingest rocks --column-family default");
    assert_eq!(shell.run("db scan"), "k\t1\nx\t1\ny\t1\n");
    shell.complains("users ingest rocks --column-family users", 0, "holds 1 write that");
    assert_eq!(shell.run("users scan"), "k\t2\n");
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn writes_that_are_only_in_the_log_are_warned_of_once_however_the_tables_are_named() {
    let shell = Shell::of("kv");
    ldb(&shell, &["put a 1 --create_if_missing", "put b 2", "put c 3"]);
    let tables = tables(&shell);
    assert_eq!(tables.len(), 2);
    for inputs in [tables.join(" "), format!("rocks {}", tables[0]), "rocks ./rocks".into()] {
        shell.complains(&format!("db ingest {inputs}"), 0, "holds 1 write that is in no table");
    }
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn a_log_in_another_directory_is_found_through_the_options() {
    let shell = Shell::of("kv");
    let wal_dir = shell.0.path().join("wal");
    let mut command = Command::new("db_bench");
    command.args(["--db=rocks", "--benchmarks=fillseq", "--num=50"]).current_dir(&shell.0);
    command.arg(format!("--wal_dir={}", wal_dir.display())).assert().success();
    let names = files(&shell.0.path().join("rocks")).into_keys();
    let options = format!("rocks/{}", names.filter(|it| it.starts_with("OPTIONS-")).max().unwrap());
    let text = String::from_utf8(shell.read(&options)).unwrap();
    for line_end in ["\n", "\r\n", "\r"] {
        shell.write(&options, text.replace('\n', line_end));
        shell.complains("db ingest rocks", 0, "holds 50 writes that are in no table");
    }
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn a_database_that_is_unsupported_leaves_no_store_behind() {
    for (flags, feature) in [
        ("--benchmarks=fillseq,flush --enable_blob_files", "blob references"),
        ("--benchmarks=fillseq,flush,mergerandom,flush --merge_operator=put", "merge operands"),
    ] {
        let shell = Shell::of("kv");
        tool(&shell, &format!("db_bench --db=rocks --num=200 {flags}"));
        shell.complains("db ingest rocks", 1, feature);
        assert_eq!(shell.files(), ["rocks"]);
    }
}

/// A shell whose directory `rocks` is a copy of a sample.
fn with_sample(name: &str) -> Shell {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/inputs");
    let shell = Shell::of("kv");
    fs::create_dir(shell.0.path().join("rocks")).unwrap();
    for (file, bytes) in files(&samples.join(name)) {
        shell.write(&format!("rocks/{file}"), bytes);
    }
    shell
}

#[test]
#[ignore = "needs rocksdb-tools, and the sample inputs in ../shared"]
fn the_sample_database_equals_ldb_scan_with_its_manifest_and_without() {
    let shell = with_sample("ingest-order");
    assert_equals_ldb(&shell, &mut Rng::with_seed(0));
    fs::remove_file(shell.0.path().join("rocks/CURRENT")).unwrap();
    shell.run(&format!("db ingest {}", tables(&shell).join(" ")));
    assert!(shell.run("db get --hex 0000000000000000").starts_with("3f43683e"));
    let pairs = shell.run("db scan --hex");
    assert!(pairs.lines().count() == 2728 && pairs == shell.run("db0 scan --hex"));
}

#[test]
#[ignore = "needs the sample inputs in ../shared"]
fn the_sample_tables_of_two_column_families_need_the_flag() {
    let shell = with_sample("ingest-cf");
    let tables = tables(&shell).join(" ");
    shell.complains(&format!("db ingest {tables}"), 1, r#"("default", "other")"#);
    for (family, pair) in [("default", "k\tv1\n"), ("other", "k\tother-family\n")] {
        shell.run(&format!("{family} ingest {tables} --column-family {family}"));
        assert_eq!(shell.run(&format!("{family} scan")), pair);
    }
}
