//! The process that gets killed.

use std::env;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// Runs this program again, as the process that uses the cache.
pub(crate) fn spawn(role: &str, path: &Path) -> Child {
    let mut command = Command::new(env::current_exe().unwrap());
    command.arg(role).arg(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}
