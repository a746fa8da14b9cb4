//! `nvtier sst`: builds and reads single tables.

mod build;
mod info;
mod sort;
mod uncached;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

pub(crate) use self::uncached::open;
use crate::exit::Reported;
use crate::output::{self, Format};
use crate::progress;
use crate::scan_args::ScanArgs;
use crate::text::pairs::{Notation, quote};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Build a table from pairs in text; where a key repeats, its last line wins
    #[command(after_help = "Example: nvtier sst build pairs.tsv -o pairs.sst")]
    Build(build::Args),

    /// Print the live pairs as key, TAB, value
    #[command(after_help = "Example: nvtier sst scan pairs.sst --from user100 --to user200")]
    Scan {
        /// The table
        file: PathBuf,
        #[command(flatten)]
        args: ScanArgs,
    },

    /// Print the value of one key
    #[command(after_help = "Example: nvtier sst get pairs.sst user100")]
    Get {
        /// The table
        file: PathBuf,
        /// The key; put -- before one that starts with a dash
        key: OsString,
        #[command(flatten)]
        notation: Notation,
    },

    /// Show what a table holds, and how it lies on its pages
    #[command(after_help = "Example: nvtier sst info pairs.sst --json")]
    Info {
        /// The table
        file: PathBuf,
        #[command(flatten)]
        format: Format,
    },

    /// Check every checksum and entry of each table
    #[command(after_help = "Example: nvtier sst verify db/*.sst")]
    Verify {
        /// The tables
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Build(args) => build::run(&args),
        Command::Scan { file, args } => scan(&file, &args),
        Command::Get { file, key, notation } => get(&file, &notation.argument(&key)?, notation),
        Command::Info { file, format } => info::run(&file, format),
        Command::Verify { files, format } => verify(&files, format),
    }
}

fn scan(file: &Path, args: &ScanArgs) -> Result<()> {
    let bounds = args.bounds()?;
    args.print(open(file)?.range::<Vec<u8>>(bounds), file)
}

fn get(file: &Path, key: &[u8], notation: Notation) -> Result<()> {
    let value = open(file)?
        .get(key)?
        .with_context(|| format!("{}: key {} not found", file.display(), quote(key)))?;
    notation.print_value(&value)
}

/// Goes on after a bad table, so that one run names them all.
fn verify(files: &[PathBuf], format: Format) -> Result<()> {
    let mut report = Vec::new();
    let (mut failed, mut printed) = (false, Ok(()));
    for file in files {
        let name = file.display().to_string();
        let clock = progress::clock(format!("verifying {}", output::printable(&name)));
        let outcome = open(file).and_then(|table| table.verify());
        drop(clock);
        report.push(json!({ "file": name, "ok": outcome.is_ok(), "error": outcome.as_ref().err().map(|e| e.to_string()) }));
        if let Err(error) = outcome {
            failed = true;
            output::error(&error.into());
        } else if !format.json {
            // The status is the verdict on every file, even if nobody reads the lines any more.
            printed = printed.and_then(|()| {
                output::print(|out| writeln!(out, "{}: ok", output::printable(&name)))
            });
        }
    }
    let printed = printed.and_then(|()| format.print(&report, |_| Ok(())));
    if failed { Err(Reported.into()) } else { printed }
}
