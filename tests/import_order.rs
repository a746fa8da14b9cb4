//! The layers of the library import only what lies below them, as `docs/architecture.md` says.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Each layer, and the layers that it may use. Any layer may use the files directly in `src/`.
const LAYERS: [(&str, &[&str]); 8] = [
    ("ledger", &["records", "cache", "wear", "device"]),
    ("store", &["table", "wal", "cache", "device", "nvtier_sst"]),
    ("records", &["wal", "cache", "wear", "device"]),
    ("table", &["cache", "device", "nvtier_sst"]),
    ("wal", &["device"]),
    ("cache", &["wear", "device"]),
    ("wear", &[]),
    ("device", &[]),
];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The Rust files under `dir`, apart from tests.
fn sources(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.file_stem().is_none_or(|stem| stem != "tests"));
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// A file without its comments and its test module.
fn code(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap();
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    lines.filter(|line| !line.trim_start().starts_with("//")).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The module behind each name that can follow `crate::`.
fn homes(lib: &str) -> BTreeMap<&str, &str> {
    let exports = lib.split(';').filter_map(|item| item.split_once("pub use "));
    let homes =
        exports.flat_map(|(_, path)| words(path).map(|name| (name, words(path).next().unwrap())));
    homes.chain(LAYERS.map(|(layer, _)| (layer, layer))).collect()
}

fn layers_used<'a>(code: &str, homes: &BTreeMap<&str, &'a str>) -> BTreeSet<&'a str> {
    let names = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => words(group.split(';').next().unwrap()).take(usize::MAX),
        None => words(rest).take(1),
    });
    let used = names.filter_map(|name| homes.get(name).copied());
    let used = used.filter(|home| LAYERS.iter().any(|(layer, _)| layer == home));
    used.chain(code.contains("nvtier_sst").then_some("nvtier_sst")).collect()
}

#[test]
fn imports_point_down() {
    let lib = code(&root().join("src/lib.rs"));
    let homes = homes(&lib);
    assert_eq!(
        layers_used("use crate::{Error, Store}; crate::wal::x", &homes),
        ["store", "wal"].into()
    );
    for entry in fs::read_dir(root().join("src")).unwrap() {
        let path = entry.unwrap().path();
        let (name, files, allowed) =
            match LAYERS.iter().find(|(layer, _)| path.with_extension("").ends_with(layer)) {
                Some(&(layer, allowed)) if path.is_file() => (layer, vec![path], allowed),
                Some(&(layer, allowed)) => (layer, sources(&path), allowed),
                None if path.ends_with("lib.rs") => continue,
                None => ("", vec![path], &["device", "nvtier_sst"][..]),
            };
        for file in files {
            for used in layers_used(&code(&file), &homes) {
                assert!(used == name || allowed.contains(&used), "{} uses {used}", file.display());
            }
        }
    }
}

#[test]
fn only_the_device_layer_opens_files() {
    for file in sources(&root().join("src")) {
        let is_exempt = file.starts_with(root().join("src/device"));
        assert!(is_exempt || !code(&file).contains("std::fs"), "{}", file.display());
    }
}
