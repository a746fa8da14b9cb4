//! `nvtier kv repair`: rebuilds a store, and says what it cannot vouch for.

use std::path::Path;

use anyhow::Result;
use nvtier::StoreBuilder;

use crate::{output, progress};

pub(super) fn run(builder: StoreBuilder, dir: &Path) -> Result<()> {
    let clock = progress::clock("repairing");
    let repair = builder.repair(dir)?;
    drop(clock);
    let count = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let files = format!("{} and {}", count(repair.tables, "table"), count(repair.logs, "log"));
    let dir = output::printable(&dir.to_string_lossy());
    output::print(|out| match repair.rebuilt {
        true => writeln!(out, "{dir}: rebuilt from {files}; no file was deleted"),
        false => writeln!(out, "{dir}: nothing to repair; checked {files}"),
    })?;
    repair.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}
