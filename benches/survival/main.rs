//! What survives a kill, and what a budget lets through, measured with real processes.
//!
//! `cargo bench --bench survival [-- warmth | changes [FILTER] | budget]`. The files go in Cargo's
//! target directory (2.5 GB); `budget` makes a loop device, and so needs root.

#![allow(missing_docs, clippy::unwrap_used)]

mod budget;
mod changes;
#[path = "../common/mod.rs"]
mod common;
mod victim;
mod warmth;

use std::env;

fn main() {
    let arguments: Vec<String> = env::args().skip(1).filter(|it| it != "--bench").collect();
    let dir = || tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [warmth::VICTIM, path] => warmth::victim(path.as_ref()),
        [budget::VICTIM, path] => budget::victim(path.as_ref()),
        [changes::VICTIM, path] => changes::victim(path.as_ref()),
        ["changes"] => changes::measure(dir().path(), ""),
        ["changes", filter] => changes::measure(dir().path(), filter),
        ["warmth"] => warmth::measure(dir().path()),
        ["budget"] => budget::measure(dir().path()),
        _ => {
            warmth::measure(dir().path());
            changes::measure(dir().path(), "");
            budget::measure(dir().path());
        }
    }
}
