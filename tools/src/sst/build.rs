//! `nvtier sst build`: a table from pairs in text.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nvtier::{ErrorKind, TableWriter};

use super::sort::Sorter;
use crate::exit::Usage;
use crate::layout_args::LayoutArgs;
use crate::text::pairs::{Notation, PairReader, quote};
use crate::{progress, size};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Key, TAB, value on each line, in any order, as UTF-8 or UTF-16; - for standard input
    input: PathBuf,

    /// The table to write; it appears only once it is whole
    #[arg(short, long, value_name = "OUT.sst")]
    output: PathBuf,

    #[command(flatten)]
    notation: Notation,

    #[command(flatten)]
    layout: LayoutArgs,

    /// Memory for sorting; more input goes through a temporary file beside the table
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "256MiB")]
    memory: u64,

    /// Replace the output even if it is not a table
    #[arg(long)]
    force: bool,
}

/// With less, the merge's buffers for its many runs would take more than was saved.
const MIN_MEMORY: u64 = 1 << 20;

pub(super) fn run(args: &Args) -> Result<()> {
    if args.memory < MIN_MEMORY {
        bail!(Usage(format!("--memory must be at least {}", size::format(MIN_MEMORY))));
    }
    // Before the input is read, so that a wrong output path costs no wait.
    let mut writer = create(args)?;
    let dir =
        args.output.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut sorter = Sorter::new(args.memory.try_into()?, dir);

    let mut reader = PairReader::open(&args.input, args.notation)?;
    let mut count = 0;
    while let Some((key, value)) = reader.next_pair()? {
        sorter.push(key, value)?;
        count += 1;
    }
    drop(reader);

    let bar = progress::count("writing", count);
    let mut previous: Option<Vec<u8>> = None;
    let (mut replaced, mut example) = (0_u64, None);
    sorter.finish(|key, value| {
        bar.inc(1);
        if previous.as_deref() == Some(key) {
            replaced += 1;
            example.get_or_insert_with(|| quote(key));
            return Ok(());
        }
        key.clone_into(previous.get_or_insert_default());
        Ok(writer.put(key, value)?)
    })?;
    writer.finish()?;
    drop(bar);

    if let Some(key) = example {
        tracing::warn!(
            "{replaced} of {count} lines gave way to a later line with the same key, such as {key}"
        );
    }
    Ok(())
}

fn create(args: &Args) -> Result<TableWriter> {
    let holds_data =
        fs::metadata(&args.output).is_ok_and(|metadata| metadata.is_file() && metadata.len() > 0);
    if holds_data && !args.force && super::uncached::open(&args.output).is_err() {
        bail!(
            "{}: exists and is not a readable table; use --force to replace it",
            args.output.display()
        );
    }
    TableWriter::create(&args.output, &args.layout.options()).map_err(|error| match error.kind() {
        ErrorKind::InvalidInput => Usage(error.to_string()).into(),
        _ => error.into(),
    })
}
