//! `nvtier cache`, and the flags that name a cache's devices.

#![cfg(test)]

#[allow(dead_code, reason = "each test uses a part")]
mod shell;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use nvtier::{Admission, Cache, Key};
use serde_json::{Value, json};

use self::shell::Shell;

/// Set for the process that is to be killed: its cache's path.
const VICTIM: &str = "NVTIER_VICTIM";

fn open(path: &Path) -> Cache {
    Cache::builder().dram(0).nvm(path, 4 << 20).admission(Admission::All).open().unwrap()
}

/// With a closed cache of 200 blocks in `c.nv`.
fn filled() -> Shell {
    let shell = Shell::of("cache");
    let cache = open(&shell.0.path().join("c.nv"));
    (0..200).for_each(|id| cache.insert(Key::mutable(id), vec![id as u8; 4000]).unwrap());
    shell
}

#[track_caller]
fn report(shell: &Shell, arguments: &str, status: i32) -> Value {
    let output = shell.command(&format!("{arguments} --json")).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(status), "{text} {:?}", str::from_utf8(&output.stderr));
    serde_json::from_str(&text).unwrap()
}

#[test]
fn info_and_verify_leave_either_format_unchanged_and_clear_keeps_its_ledger() {
    let shell = Shell::of("cache");
    for version in [1, 2] {
        let fixture =
            format!("{}/../tests/fixtures/cache-v{version}.nv.zst", env!("CARGO_MANIFEST_DIR"));
        let image = zstd::decode_all(&*fs::read(fixture).unwrap()).unwrap();
        shell.write("c.nv", &image);
        let before = report(&shell, "info c.nv", 0)[0].take();
        assert_eq!([&before["format_version"], &before["entries"]], [version, 300]);
        assert!(shell.run("info c.nv").contains("2 in use, 0 retired"));
        assert_eq!(shell.run("verify c.nv"), "c.nv: ok; 300 sound entries, 2 sound segments\n");
        assert!(shell.read("c.nv") == image);

        assert_eq!(shell.run("clear c.nv"), "c.nv: cleared\n");
        let after = report(&shell, "info c.nv", 0)[0].take();
        assert_eq!([&after["format_version"], &after["used_segments"]], [2, 0]);
        assert_eq!(after["bytes_written"], before["bytes_written"].as_u64().unwrap() + 8192);
        assert_eq!(after["formatted_at"], before["formatted_at"]);
        assert_eq!(open(&shell.0.path().join("c.nv")).stats().nvm.unwrap().entries, 0);
    }
}

#[test]
fn verify_names_each_damaged_part() {
    let shell = filled();
    let (sound, first, end) = (shell.read("c.nv"), 192 << 10, 704 << 10);
    for (offset, words) in [
        (30, "a copy of the superblock at offset 0 is damaged"),
        (
            first + 4096 + 100,
            "segment 0 has damage in 1 of its 126 entries, first at offset 200704",
        ),
        (end - 8192, "the summary of segment 0"),
        (end - 4096, "the seal of segment 0"),
    ] {
        let mut bytes = sound.clone();
        bytes[offset] ^= 1;
        shell.write("c.nv", &bytes);
        let damage = report(&shell, "verify c.nv", 1)[0]["damage"].take();
        assert!(damage[1].is_null() && damage[0].to_string().contains(words), "{damage}");
        assert!(shell.read("c.nv") == bytes);
    }
    shell.write("c.nv", &sound[..1 << 20]);
    assert!(report(&shell, "verify c.nv", 1).to_string().contains("cannot read the seal"));
}

#[test]
fn what_is_no_cache_is_left_alone_and_the_other_paths_are_still_served() {
    let shell = filled();
    shell.write("empty", "");
    shell.write("text", "words");
    for command in ["info", "verify", "clear"] {
        shell.complains(&format!("{command} missing"), 1, "missing: cannot open");
        shell.complains(&format!("{command} ."), 1, "directory");
        shell.complains(&format!("{command} empty"), 1, "not an nvtier cache");
        let found = report(&shell, &format!("{command} text c.nv"), 1);
        assert_eq!([&found[0]["ok"], &found[1]["ok"]], [false, true]);
    }
    assert_eq!(shell.files(), ["c.nv", "empty", "text"]);
    assert_eq!([shell.read("empty"), shell.read("text")], [&b""[..], b"words"]);
}

#[test]
fn a_cache_can_be_looked_at_while_it_is_rewritten_and_after_a_kill() {
    if let Some(path) = env::var_os(VICTIM) {
        let cache = open(path.as_ref());
        for step in 0..u128::MAX {
            cache.insert(Key::mutable(step % 600), vec![step as u8; 4000]).unwrap();
            if step % 200 == 199 {
                while cache.stats().nvm.unwrap().queued > 100 {
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
                // This fails, and so ends the process, once the test has gone.
                println!("at {step}");
            }
        }
    }
    let shell = Shell::of("cache");
    let mut victim = Command::new(env::current_exe().unwrap())
        .args(["--nocapture", "after_a_kill"])
        .env(VICTIM, shell.0.path().join("c.nv"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "at 2999"));
    for _ in 0..10 {
        assert_eq!(report(&shell, "info c.nv", 0)[0]["capacity"], 4 << 20);
        assert_eq!(report(&shell, "verify c.nv", 0)[0]["damage"], json!([]));
    }
    shell.complains("clear c.nv", 1, "in use");
    victim.kill().unwrap();
    victim.wait().unwrap();

    assert_eq!(report(&shell, "info c.nv", 0)[0]["journal"], "unsynced");
    assert!(report(&shell, "verify c.nv", 0)[0]["sound_entries"].as_u64() > Some(0));
    shell.run("clear c.nv");
    assert_eq!(report(&shell, "info c.nv", 0)[0]["journal"], "synced");
    assert_eq!(open(&shell.0.path().join("c.nv")).stats().nvm.unwrap().entries, 0);
}

#[test]
fn one_size_is_that_of_every_device_and_several_go_in_order() {
    let shell = Shell::of("bench");
    let run = "ycsb-c --dir db --records 2000 --dictionary none --ops 500 --dram 0 --admission all";
    let devices = |flags: &str, field: &str| {
        let found = report(&shell, &format!("{run} {flags}"), 0)["nvm"]["devices"].take();
        Vec::from_iter(found.as_array().unwrap().iter().map(|device| device[field].clone()))
    };
    assert_eq!(devices("--nvm a --nvm b --nvm-size 2MiB --discard", "capacity"), [2 << 20; 2]);
    let paired = "--nvm a --nvm-size 2MiB --nvm b --nvm-size 4MiB";
    assert_eq!(devices(paired, "capacity"), [2 << 20, 4 << 20]);
    assert_eq!(devices("--nvm b --nvm a", "capacity"), [4 << 20, 2 << 20]);
    assert_eq!(devices("--nvm a --nvm gone/b", "healthy"), [true, false]);

    shell.complains(&format!("{run} {paired} --nvm c"), 2, "one for each");
    shell.complains(&format!("{run} --nvm-size 2MiB --nvm-size 4MiB"), 2, "one for each");
    shell.complains(&format!("{run} --nvm c --nvm ./c"), 2, "named twice");
    shell.complains(&format!("{run} {paired} --engine records"), 2, "several --nvm");
    assert_eq!(shell.files(), ["a", "b", "db"]);
}
