//! `nvtier kv`, run as a user runs it.
#![cfg(test)]

mod shell;

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use assert_cmd::assert::OutputAssertExt;
use nvtier::{Cache, Records, Store, TableOptions, TableWriter};
use shell::Shell;

/// Starts with `input` loaded into the store `db`.
fn loaded(input: impl AsRef<[u8]>, flags: &str) -> Shell {
    let shell = Shell::of("kv");
    shell.write("in", input);
    shell.run(&format!("db load in {flags}"));
    shell
}

fn rows(count: usize) -> String {
    (0..count).map(|id| format!("user{id:06}\t{id:0100}\n")).collect()
}

#[test]
fn each_command_sees_what_the_one_before_did() {
    let shell = Shell::of("kv");
    for command in ["put b old", "put a -1", "put b 2", "put c 3", "delete c", "delete absent"] {
        assert_eq!(shell.run(&format!("new/db {command}")), "");
    }
    assert_eq!(shell.run("new/db get b"), "2\n");
    assert_eq!(shell.run("new/db scan"), "a\t-1\nb\t2\n");
    shell.complains("new/db get c", 1, "new/db: key \"c\" not found");
}

#[test]
fn hex_carries_any_bytes() {
    let shell = loaded("00ff\t0a09\nff\t\nffff01\t00\n", "--hex");
    shell.run("db put --hex fe 80");
    assert_eq!(shell.run("db get 00ff --hex"), "0a09\n");
    assert_eq!(shell.run("db scan --hex --prefix ff"), "ff\t\nffff01\t00\n");
    assert_eq!(shell.run("db scan --hex --prefix 00ff"), "00ff\t0a09\n");
    shell.complains("db scan", 1, "use --hex");
}

#[test]
fn bounds_prefix_direction_and_limit_combine() {
    let shell = loaded("c\t5\nb3\t4\nb1\tlost\nb2\t3\na\t1\nb1\t2\n", "--sync");
    for (flags, values) in [
        ("", "12345"),
        ("--from b2 --to c", "34"),
        ("--prefix b", "234"),
        ("--prefix b --from a --to d --reverse --limit 2", "43"),
        ("--prefix b --from b2 --to b3", "3"),
        ("--prefix a --from b", ""),
        ("--from c --to a", ""),
    ] {
        let found = shell.run(&format!("db scan {flags}"));
        let found: String = found.lines().map(|line| line.split_once('\t').unwrap().1).collect();
        assert_eq!(found, values, "{flags}");
    }
}

#[test]
fn reads_and_mistakes_create_nothing() {
    let shell = Shell::of("kv");
    shell.write("in", "no tab\n");
    for command in ["get a", "scan", "delete a"] {
        shell.complains(&format!("db {command}"), 1, "db: ");
    }
    shell.complains(". scan", 1, "store");
    shell.complains("db put --hex zz 00", 2, "is not hex");
    shell.complains("db put a 1 --nvm-size 8MiB", 2, "needs --nvm");
    shell.complains("db load absent", 1, "absent: cannot open");
    shell.complains(
        "db load in",
        1,
        "line 1 has no TAB; expected key, TAB, value; nothing was stored",
    );
    shell.complains("db ingest in", 1, "in: ");
    assert_eq!(shell.files(), ["in"]);
}

#[test]
fn a_bad_line_stops_a_load_with_exactly_the_lines_before_it_stored() {
    let shell = Shell::of("kv");
    shell.write("in", rows(6000) + "no tab\nz\tafter\n");
    let words = "line 6001 has no TAB; expected key, TAB, value; stored the 6000 pairs before it";
    shell.complains("db load in", 1, words);
    assert!(shell.run("db scan") == rows(6000));
}

#[test]
fn standard_input_loads_and_so_does_nothing() {
    let shell = loaded("", "");
    assert_eq!(shell.run("db scan"), "");
    shell.write("in", "\u{feff}a\t1\r\nb\t2");
    let input = std::fs::File::open(shell.0.path().join("in")).unwrap();
    shell.command("db load -").stdin(input).assert().success();
    assert_eq!(shell.run("db scan"), "a\t1\nb\t2\n");
}

#[test]
fn ingested_tables_win_and_are_left_as_they_were() {
    let shell = loaded("a\told\nb\tkept\n", "");
    let path = shell.0.path().join("t.sst");
    let mut writer = TableWriter::create(path, &TableOptions::default()).unwrap();
    writer.put("a", "new").unwrap();
    writer.finish().unwrap();
    let table = shell.read("t.sst");

    shell.complains("db ingest t.sst absent.sst", 1, "absent.sst");
    assert_eq!(shell.run("db get a"), "old\n");
    shell.run("db ingest t.sst");
    assert_eq!(shell.run("db scan"), "a\tnew\nb\tkept\n");
    assert!(shell.read("t.sst") == table);
}

#[test]
fn an_ingestion_that_fails_part_way_creates_no_store() {
    let shell = Shell::of("kv");
    let path = shell.0.path().join("t.sst");
    let mut writer = TableWriter::create(path, &TableOptions::default()).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for id in 0..500 {
        writer.put(format!("{id:03}"), Vec::from_iter((0..400).map(|_| rng.u8(..)))).unwrap();
    }
    writer.finish().unwrap();
    let mut table = shell.read("t.sst");
    table[100_000] ^= 1;
    shell.write("t.sst", table);
    shell.complains("new/db ingest t.sst", 1, "checksum");
    assert_eq!(shell.files(), ["t.sst"]);
}

#[test]
fn cache_flags_go_before_or_after_the_command() {
    let shell = loaded("a\t1\n", "--dram 1MiB");
    assert_eq!(shell.files(), ["db", "in"]);
    assert_eq!(shell.run("--nvm c.nv db --nvm-size 2MiB get a --admission all"), "1\n");
    assert_eq!(shell.read("c.nv").len(), 2 << 20);
    shell.complains("db get a --nvm in --nvm-size 2MiB", 1, "--force");
}

#[test]
fn a_store_that_is_open_elsewhere_is_refused() {
    let shell = loaded("a\t1\n", "");
    let store = Store::open(shell.0.path().join("db"), &Cache::builder().open().unwrap()).unwrap();
    shell.complains("db get a", 1, "in use by another process");
    drop(store);
    assert_eq!(shell.run("db get a"), "1\n");
}

#[test]
fn a_key_over_the_limit_is_named_by_its_line_and_the_lines_before_it_are_stored() {
    let shell = Shell::of("kv");
    shell.write("pairs.tsv", format!("a\t1\n{}\t2\n", "k".repeat(65_537)));
    shell.complains("db load pairs.tsv", 1, "line 2 has a key that is over the limit");
    assert_eq!(shell.run("db scan"), "a\t1\n");
}

#[test]
fn an_input_inside_the_store_is_left_alone_by_every_command() {
    let shell = loaded("a\told\n", "");
    let path = shell.0.path().join("db/000100.sst");
    let mut writer = TableWriter::create(path, &TableOptions::default()).unwrap();
    writer.put("a", "new").unwrap();
    writer.finish().unwrap();
    let table = shell.read("db/000100.sst");
    for command in ["ingest db/000100.sst", "put b 1", "repair"] {
        shell.run(&format!("db {command}"));
        assert!(shell.read("db/000100.sst") == table, "{command}");
    }
    assert_eq!(shell.run("db scan"), "a\tnew\nb\t1\n");
}

#[test]
fn get_and_scan_need_no_right_to_write() {
    // Root may write anything, so it hands the commands to a user who can reach this directory.
    let dir = tempfile::tempdir().unwrap();
    let (db, program) = (dir.path().join("db"), dir.path().join("nvtier"));
    Store::builder().open(&db).unwrap().put("a", "1").unwrap();
    let is_root = db.metadata().unwrap().uid() == 0;
    let copied = Command::new("cp").arg(env!("CARGO_BIN_EXE_nvtier")).arg(&program).status();
    assert!(copied.unwrap().success());
    let chmod = |mode| Command::new("chmod").args(["-R", mode]).arg(dir.path()).assert().success();
    let kv = |arguments: &[&str]| {
        let mut command = Command::new(&program);
        if is_root {
            command.uid(65534);
        }
        command.arg("kv").arg(&db).args(arguments).assert()
    };
    chmod("a=rX");
    kv(&["get", "a"]).success().stdout("1\n").stderr("");
    kv(&["scan"]).success().stdout("a\t1\n").stderr("");
    kv(&["put", "a", "2"]).code(1);
    chmod("u+w");
}

#[test]
fn readers_share_a_store_and_keep_writers_out() {
    let shell = loaded("a\t1\n", "");
    let _reader = Store::builder().read_only(true).open(shell.0.path().join("db")).unwrap();
    assert_eq!(shell.run("db get a"), "1\n");
    shell.complains("db put a 2", 1, "in use by another process");
}

#[test]
fn a_lost_manifest_is_named_and_repair_brings_the_store_back() {
    let shell = loaded("a\t1\nb\t1\n", "");
    for command in ["put a 2", "delete b", "put c 3"] {
        shell.run(&format!("db {command}"));
    }
    assert!(shell.run("db repair").starts_with("db: nothing to repair"));
    std::fs::remove_file(shell.0.path().join("db/MANIFEST")).unwrap();
    shell.complains("db get a", 1, "db/MANIFEST: is missing");
    shell.complains("db put a 9", 1, "`nvtier kv db repair`");
    shell.complains("db repair", 0, "warning: without the old manifest");
    assert_eq!(shell.run("db scan"), "a\t2\nc\t3\n");
    shell.complains("absent repair", 1, "there is none here");
}

#[test]
fn a_record_store_is_not_taken_for_a_store_that_has_lost_its_manifest() {
    let shell = Shell::of("kv");
    let dir = shell.0.path().join("records");
    Records::builder().open(&dir).unwrap().put("a", "1").unwrap();
    for command in ["get a", "repair", "put a 2"] {
        shell.complains(&format!("records {command}"), 1, "holds a record store");
    }
    assert!(!dir.join("MANIFEST").exists() && !dir.join("LOCK").exists());
    assert_eq!(Records::builder().open(&dir).unwrap().get("a").unwrap().unwrap(), "1");
}
