//! The files that a run does without, and why.

use std::io::{self, Write};
use std::path::Path;

use nvtier::{Error, ErrorKind};
use serde::Serialize;

use super::files::is_named_as_table;
use crate::output::printable;

/// The size of a table's footer.
const FOOTER_BYTES: u64 = 53;

/// The text report names this many files for each reason. JSON has them all.
const NAMED: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reason {
    Removed,
    Unfinished,
    Unsupported,
}

#[derive(Serialize)]
pub(super) struct LeftOut {
    pub(super) file: String,
    pub(super) reason: Reason,
    pub(super) error: String,
}

impl LeftOut {
    pub(super) fn new(path: &Path, reason: Reason, error: &Error) -> Self {
        Self { file: path.display().to_string(), reason, error: error.to_string() }
    }

    /// Excuses what is normal in a database's folder. Damage and I/O errors are passed on, as are
    /// all errors of a file that is not named as a table. `size` is from before it was opened.
    pub(super) fn excuse(path: &Path, size: u64, error: Error) -> Result<Self, Error> {
        let is_missing = error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::NotFound);
        let is_in_footer = error.offset() >= Some(size.saturating_sub(FOOTER_BYTES));
        let reason = match error.kind() {
            _ if !is_named_as_table(path) => return Err(error),
            _ if is_missing || was_cut_on_removal(path, &error) => Reason::Removed,
            ErrorKind::Corrupt if is_in_footer => Reason::Unfinished,
            ErrorKind::Unsupported => Reason::Unsupported,
            _ => return Err(error),
        };
        Ok(Self::new(path, reason, &error))
    }
}

/// An open file outlasts its name. But where RocksDB limits the rate of deletion, it renames a
/// table and then shortens it step by step.
pub(super) fn was_cut_on_removal(path: &Path, error: &Error) -> bool {
    error.kind() == ErrorKind::Corrupt && path.try_exists().is_ok_and(|exists| !exists)
}

/// Writes the report's lines on `left_out`, and on the tables whose entries were read as stored.
pub(super) fn write(out: &mut dyn Write, left_out: &[LeftOut], raw: &[String]) -> io::Result<()> {
    for (reason, words) in [
        (Reason::Removed, "removed meanwhile"),
        (Reason::Unfinished, "still being written, or cut short"),
        (Reason::Unsupported, "unsupported"),
    ] {
        let files = left_out.iter().filter(|file| file.reason == reason);
        let lines =
            files.map(|it| if reason == Reason::Unsupported { &it.error } else { &it.file });
        write_list(out, |files| format!("{files}: {words}"), lines.cloned().collect())?;
    }
    let heading = |files| {
        format!("merges and blob files: the entries of {files} are read as they are stored")
    };
    write_list(out, heading, raw.to_vec())
}

fn write_list(
    out: &mut dyn Write,
    heading: impl Fn(String) -> String,
    lines: Vec<String>,
) -> io::Result<()> {
    let files = match lines.len() {
        0 => return Ok(()),
        1 => "1 file".to_owned(),
        count => format!("{count} files"),
    };
    writeln!(out, "left out  {}", heading(files))?;
    for line in lines.iter().take(NAMED) {
        writeln!(out, "            {}", printable(line))?;
    }
    if lines.len() > NAMED {
        writeln!(out, "            and {} more, which --json lists", lines.len() - NAMED)?;
    }
    Ok(())
}
