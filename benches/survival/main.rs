//! What survives a kill, and what a budget lets through, measured with real processes.
//!
//! `cargo bench --bench survival [-- warmth | budget]`. The files go in Cargo's target directory
//! (2.5 GB); `budget` makes a loop device, and so needs root.

#![allow(missing_docs, clippy::unwrap_used)]

mod budget;
mod warmth;

use std::env;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// Runs this program again, as the process that uses the cache.
fn spawn_victim(role: &str, path: &Path) -> Child {
    let mut command = Command::new(env::current_exe().unwrap());
    command.arg(role).arg(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

fn main() {
    let arguments: Vec<String> = env::args().skip(1).filter(|it| it != "--bench").collect();
    let dir = || tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [warmth::VICTIM, path] => warmth::victim(path.as_ref()),
        [budget::VICTIM, path] => budget::victim(path.as_ref()),
        ["warmth"] => warmth::measure(dir().path()),
        ["budget"] => budget::measure(dir().path()),
        _ => {
            warmth::measure(dir().path());
            budget::measure(dir().path());
        }
    }
}
