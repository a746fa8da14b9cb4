//! `nvtier sst`, run as a user runs it.
#![cfg(test)]

mod shell;

use std::io::{Read, Write};
use std::process::Stdio;

use assert_cmd::assert::OutputAssertExt;
use shell::Shell;

impl Shell {
    fn new() -> Self {
        Self::of("sst")
    }

    /// Starts with `input` in the file `in`, built into `t.sst`.
    fn with_table(input: impl AsRef<[u8]>, flags: &str) -> Self {
        let shell = Self::new();
        shell.write("in", input);
        shell.run(&format!("build in -o t.sst {flags}"));
        shell
    }

    fn info(&self) -> serde_json::Value {
        serde_json::from_str(&self.run("info t.sst --json")).unwrap()
    }
}

fn rows(ids: impl Iterator<Item = u64>) -> String {
    ids.map(|id| {
        format!("user{id:08}\tname={:x};city=town{};visits={}\n", id.pow(3), id % 97, id % 13)
    })
    .collect()
}

#[test]
fn pairs_in_any_order_come_back_sorted_and_unaltered() {
    let shell = Shell::with_table("\u{feff}b\t two\tparts \r\n\r\n é\t\r\na\t\"1\"", "");
    assert_eq!(shell.run("scan t.sst"), " é\t\na\t\"1\"\nb\t two\tparts \n");
    assert_eq!(shell.run("get t.sst b"), " two\tparts \n");
    assert_eq!(shell.run("get t.sst 61 --hex"), "223122\n");
    assert_eq!(shell.run("verify t.sst"), "t.sst: ok\n");
    shell.complains("get t.sst c", 1, "t.sst: key \"c\" not found");
}

#[test]
fn empty_input_gives_an_empty_table() {
    let shell = Shell::with_table("", "");
    assert_eq!(shell.run("scan t.sst"), "");
    assert_eq!(shell.info()["entries"], 0);
}

#[test]
fn a_scan_keeps_to_its_bounds_direction_and_limit() {
    let shell = Shell::with_table(rows(0..1000), "");
    let bounded = "scan t.sst --from user00000100 --to user00000700";
    assert_eq!(shell.run(bounded), rows(100..700));
    assert_eq!(shell.run(&format!("{bounded} --reverse --limit 3")), rows((697..700).rev()));
    assert_eq!(shell.run("scan t.sst --from z --to a"), "");
}

#[test]
fn input_larger_than_memory_is_sorted_and_the_last_line_of_a_key_wins_with_a_warning() {
    let shell = Shell::new();
    shell.write(
        "in",
        "user00000005\told\n".to_owned() + &rows((0..40_000).map(|id| id * 7919 % 40_000)),
    );
    shell.complains("build in -o t.sst --memory 1MiB", 0, "warning: 1 of 40001 lines");
    assert!(shell.run("scan t.sst") == rows(0..40_000));
    assert_eq!(shell.files(), ["in", "t.sst"]);
}

#[test]
fn a_pair_that_plain_text_cannot_carry_points_to_hex_which_can() {
    for pair in ["6109\t62", "61\t620a63", "61\t620d", "00\t62", "61\tff", "efbbbf61\t62", "\t"] {
        let shell = Shell::with_table(pair, "--hex");
        shell.complains("scan t.sst", 1, "use --hex");
        assert_eq!(shell.run("scan t.sst --hex"), format!("{pair}\n"));
    }
}

#[test]
fn the_layout_flags_reach_the_table() {
    let built = |flags| Shell::with_table(rows(0..10_000), flags).info();
    let number = |info: &serde_json::Value, key: &str| info[key].as_u64().unwrap();
    let (usual, plain) =
        (built(""), built("--block-size 16KiB --no-align --no-partition --dictionary none"));
    assert!(number(&usual, "data_blocks") > number(&plain, "data_blocks"));
    assert!(number(&usual, "blocks_on_extra_page") < number(&plain, "blocks_on_extra_page"));
    for key in ["padding_bytes", "index_partitions", "dictionary_bytes"] {
        assert!(number(&usual, key) > 0 && number(&plain, key) == 0, "{key}");
    }
}

#[test]
fn a_bad_line_is_named_and_the_old_table_is_kept() {
    let shell = Shell::with_table("a\t1\n", "");
    let table = shell.read("t.sst");
    for (input, flags, words) in [
        ("a\t1\n\nb 2\n", "", "in: line 3 has no TAB"),
        ("a\t1\n\t\n", "", "in: line 2 has only TABs"),
        ("61\t6\n", "--hex", "in: line 1 has a value that is not hex"),
    ] {
        shell.write("in", input);
        shell.complains(&format!("build in -o t.sst {flags}"), 1, words);
        assert_eq!(shell.files(), ["in", "t.sst"]);
        assert_eq!(shell.read("t.sst"), table);
    }
}

#[test]
fn only_a_table_is_replaced_without_force() {
    let shell = Shell::with_table("a\t1\n", "");
    shell.run("build in -o t.sst");
    shell.complains("build in -o in", 1, "use --force");
    assert_eq!(shell.read("in"), b"a\t1\n");
    shell.run("build in -o in --force");
    assert_eq!(shell.run("scan in"), "a\t1\n");
}

#[test]
fn wrong_paths_end_with_1_and_wrong_usage_with_2() {
    let shell = Shell::with_table("a\t1\n", "");
    shell.complains("scan missing.sst", 1, "missing.sst: cannot open");
    shell.complains("info .", 1, "is a directory");
    shell.complains("info in", 1, "in: ");
    shell.complains("build missing -o u.sst", 1, "missing: cannot open");
    shell.complains("build in -o missing/u.sst", 1, "missing/u.sst: cannot create");
    shell.complains("build in", 2, "--output");
    shell.complains("build in -o u.sst --block-size big", 2, "expected a size");
    shell.complains("build in -o u.sst --block-size 1TB", 2, "block");
    shell.complains("get t.sst xyz --hex", 2, "is not hex");
    assert_eq!(shell.files(), ["in", "t.sst"]);
}

#[test]
fn damage_is_named_by_file_and_offset_and_the_other_tables_are_still_verified() {
    let shell = Shell::with_table(rows(0..1000), "");
    let mut bytes = shell.read("t.sst");
    shell.write("cut.sst", &bytes[..bytes.len() / 2]);
    bytes[20] ^= 1;
    shell.write("bad.sst", bytes);
    shell.complains("scan cut.sst", 1, "cut.sst: ");
    shell.complains("scan bad.sst", 1, "offset 0");
    shell.complains("verify bad.sst t.sst", 1, "bad.sst: ");
    shell.command("verify bad.sst t.sst").assert().stdout("t.sst: ok\n");
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let shell = Shell::with_table(rows(0..10_000), "");
    let mut scan =
        shell.command("scan t.sst").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    scan.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    scan.wait_with_output().unwrap().assert().success().stderr("");
}

#[test]
fn a_build_that_is_killed_leaves_no_file() {
    let shell = Shell::new();
    let mut build =
        shell.command("build - -o t.sst --memory 1MiB").stdin(Stdio::piped()).spawn().unwrap();
    // A pipe holds little, so by the end of this the table is begun and a run has been spilled.
    build.stdin.as_mut().unwrap().write_all(rows(0..50_000).as_bytes()).unwrap();
    build.kill().unwrap();
    build.wait().unwrap();
    assert_eq!(shell.files(), [""; 0]);
}
