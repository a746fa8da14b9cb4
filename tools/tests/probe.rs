//! `nvtier probe`, as a user runs it.

#![cfg(test)]

#[allow(dead_code)]
mod shell;

use serde_json::Value;
use shell::Shell;

#[test]
fn every_mode_is_timed_and_the_file_is_left_as_it_was() {
    let (shell, contents) = (Shell::of("probe"), vec![7; 1 << 18]);
    shell.write("data", &contents);
    let report: Value = serde_json::from_str(&shell.run("data --time 10ms --json")).unwrap();
    let modes = report["modes"].as_array().unwrap();
    assert!(modes.len() == 6 && modes.iter().all(|mode| mode["latency_us"].as_f64() > Some(0.0)));
    assert!(shell.run("data --time 10ms").contains("Use --io "));
    assert!(shell.read("data") == contents);
}

#[test]
fn what_cannot_be_read_is_refused_and_nothing_is_created() {
    let shell = Shell::of("probe");
    shell.write("empty", "");
    shell.complains("empty", 1, "no written page");
    shell.complains("missing", 1, "missing");
    shell.complains(".", 1, "is a directory");
    assert_eq!(shell.files(), ["empty"]);
}
