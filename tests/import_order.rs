//! Imports point down the list in `CONTRIBUTING.md`, and no two files import each other.
//!
//! Tests are left out. Between crates, Cargo holds the order.

#![cfg(test)]

mod imports;

use std::fs;
use std::path::{Path, PathBuf};

use self::imports::{Imports, Sources};

/// Each layer, and the layers that it may use. Any layer may use the other files directly in `src/`.
const LAYERS: [(&str, &[&str]); 8] = [
    ("ledger", &["records", "cache", "wear", "device"]),
    ("store", &["table", "wal", "cache", "device", SST]),
    ("records", &["wal", "cache", "wear", "device"]),
    ("table", &["cache", "device", SST]),
    ("wal", &["device"]),
    ("cache", &["wear", "device"]),
    ("wear", &[]),
    ("device", &[]),
];

const SST: &str = "nvtier_sst";

/// Folders whose parts are in an order, from the top down. A part may use the files that lie
/// beside it, such as the cache's keys, as long as these lead to no part above it.
const ORDERS: [(&str, &[&str]); 2] = [
    ("src/cache", &["typed", "nvm", "dram", "policy"]),
    ("src/cache/nvm", &["inspect", "driver", "log", "index", "format"]),
];

/// The Rust files of the repository, apart from tests.
fn sources() -> Sources {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (mut sources, mut dirs) = (Sources::new(), vec![root.to_owned()]);
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
            let path = entry.path();
            let stem = path.file_stem().unwrap().to_string_lossy();
            if stem == "tests" || stem == "target" || stem.starts_with('.') {
                continue;
            } else if entry.file_type().unwrap().is_dir() {
                dirs.push(path);
            } else if path.extension().is_some_and(|it| it == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                sources.insert(path.strip_prefix(root).unwrap().to_owned(), text);
            }
        }
    }
    assert!(sources.contains_key(Path::new("tools/src/main.rs")));
    sources
}

/// Whether a file has `text` outside its comments and its test module.
fn mentions(file: &str, text: &str) -> bool {
    let mut lines = file.lines().take_while(|line| *line != "mod tests {");
    lines.any(|line| !line.trim_start().starts_with("//") && line.contains(text))
}

/// The module directly in `folder` that `file` belongs to.
fn part<'a>(file: &'a Path, folder: &str) -> Option<&'a str> {
    Path::new(file.strip_prefix(folder).ok()?.iter().next()?).file_stem()?.to_str()
}

fn assert_none(faults: Vec<String>) {
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

fn circles(imports: &Imports) -> Vec<String> {
    let mut ties = Vec::new();
    for circle in &imports.circles() {
        for &file in circle {
            for (used, name) in imports.0[file].iter().filter(|it| circle.contains(&&**it.0)) {
                ties.push(format!("{} uses {} for {name}", file.display(), used.display()));
            }
        }
    }
    ties
}

fn breaches_of_the_layers(sources: &Sources) -> Vec<String> {
    let layer = |file| LAYERS.iter().find(|layer| part(file, "src") == Some(layer.0));
    let (imports, mut faults) = (Imports::of(sources), Vec::new());
    for (file, used) in imports.0.iter().filter(|(file, _)| file.starts_with("src")) {
        let (own, allowed) = layer(file).copied().unwrap_or(("", &["device", SST]));
        let layers = used.keys().filter_map(|used| Some(layer(used)?.0));
        for used in layers.chain(mentions(&sources[file], SST).then_some(SST)) {
            if used != own && !allowed.contains(&used) {
                faults.push(format!("{} uses {used}", file.display()));
            }
        }
    }
    faults
}

fn breaches_of_an_order(imports: &Imports, folder: &str, parts: &[&str]) -> Vec<String> {
    let floor = |file: &Path| parts.iter().position(|&name| part(file, folder) == Some(name));
    let mut faults = Vec::new();
    for file in imports.0.keys().filter(|file| file.starts_with(folder)) {
        let Some(own) = floor(file) else {
            if file.parent() != Some(Path::new(folder)) {
                faults.push(format!("{} is in none of {parts:?}", file.display()));
            }
            continue;
        };
        let reached = imports.reach(file, |it| floor(it).is_none() && it.starts_with("src/cache"));
        let above = reached.into_iter().find(|used| floor(used).is_some_and(|floor| floor < own));
        faults.extend(above.map(|used| format!("{} leads to {}", file.display(), used.display())));
    }
    faults
}

#[test]
fn no_two_files_import_each_other() {
    assert_none(circles(&Imports::of(&sources())));
}

#[test]
fn imports_point_down() {
    assert_none(breaches_of_the_layers(&sources()));
}

#[test]
fn imports_point_down_inside_the_cache() {
    let imports = Imports::of(&sources());
    for (folder, parts) in ORDERS {
        assert_none(breaches_of_an_order(&imports, folder, parts));
    }
}

#[test]
fn only_the_device_layer_opens_files() {
    for (file, text) in sources().iter().filter(|(file, _)| file.starts_with("src")) {
        assert!(file.starts_with("src/device") || !mentions(text, "std::fs"), "{}", file.display());
    }
}

fn made_up(files: &[(&str, &str)]) -> Sources {
    files.iter().map(|&(path, text)| (PathBuf::from(path), text.to_owned())).collect()
}

#[test]
fn a_circle_is_found_however_its_import_is_spelt() {
    let ties = |text| {
        let imports = Imports::of(&made_up(&[
            ("src/lib.rs", "mod a; mod b; mod c; pub use a::A;"),
            ("src/a.rs", "pub struct A(crate::b::B);"),
            ("src/b.rs", "use super::c::C; pub struct B(C);"),
            ("src/c.rs", text),
        ]));
        circles(&imports).len()
    };
    for text in [
        "use crate::A;",
        "use super::{a::{self as other}}; fn f(_: other::A) {}",
        "use crate::*; fn f(_: A) {}",
        "fn f() { println!(\"{}\", crate::a::A::NAME); }",
        "mod inner { use super::super::a::A as _; }",
    ] {
        assert_eq!(ties(text), 3, "{text}");
    }
    for text in ["/// [crate::A]\nconst C: &str = \"crate::A\";", "mod tests { use crate::A; }"] {
        assert_eq!(ties(text), 0, "{text}");
    }
}

#[test]
fn an_import_that_points_up_is_found_through_a_file_between() {
    let sources = made_up(&[
        ("src/lib.rs", "mod cache; mod store; pub use store::Store;"),
        ("src/store.rs", "pub struct Store;"),
        ("src/cache/mod.rs", "mod dram; mod key; mod nvm; mod stats; use crate::Store;"),
        ("src/cache/key.rs", "pub struct Key;"),
        ("src/cache/stats.rs", "pub struct Stats(super::nvm::Nvm);"),
        ("src/cache/nvm.rs", "pub struct Nvm(super::key::Key);"),
        ("src/cache/dram.rs", "use super::stats::Stats;"),
    ]);
    assert_eq!(breaches_of_the_layers(&sources), ["src/cache/mod.rs uses store"]);
    assert_eq!(
        breaches_of_an_order(&Imports::of(&sources), ORDERS[0].0, ORDERS[0].1),
        ["src/cache/dram.rs leads to src/cache/nvm.rs"]
    );
}
