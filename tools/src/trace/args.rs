//! The flags that say how to read a trace.

use std::path::PathBuf;
use std::time::Duration;

use super::columns::Columns;
use super::format::Format;
use super::op::OpCodes;
use super::options::{Options, Writes};
use super::steps::MAX_RANGE_BYTES;
use crate::size;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Trace")]
pub(crate) struct TraceArgs {
    /// The trace, plain or compressed with zstd, gzip or xz; - for standard input
    #[arg(value_name = "TRACE", help_heading = None)]
    pub(crate) path: PathBuf,

    /// The trace's format [default: detected]
    #[arg(id = "trace_format", long = "format", value_name = "F", ignore_case = true)]
    format: Option<Format>,

    /// What one id of an arc trace, or one sector of a csv, tencent or spc trace, stands for [default: 512]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    unit: Option<u64>,

    /// Charge each block exactly this in both tiers, and cut byte ranges into such blocks [default: the trace's sizes, or else 4KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) block_size: Option<u64>,

    /// The columns of a csv trace, in order: time, op, id, offset, sector, size, count, key_size, repeat, volume, or _ to ignore one [default: by its header]
    #[arg(long, value_name = "LIST", value_parser = Columns::parse, allow_hyphen_values = true)]
    columns: Option<Columns>,

    /// What the codes in a text trace's op column mean: read, write, delete or skip, as in 0=read,1=write
    #[arg(long, value_name = "LIST", value_parser = OpCodes::parse, allow_hyphen_values = true)]
    ops: Option<OpCodes>,

    /// What 1 in a text trace's time column stands for, such as 1ms or 100ns [default: 1s for csv]
    #[arg(long, value_name = "TIME", value_parser = parse_time_unit)]
    time_unit: Option<Duration>,

    /// What a write does to the cache [default: insert in a trace of keys and values, or else read]
    #[arg(long, value_name = "AS")]
    writes: Option<Writes>,

    /// Leave out the reads of a rocksdb trace that were not to fill its cache, such as compaction's
    #[arg(long)]
    skip_uncached: bool,
}

impl TraceArgs {
    pub(super) fn options(&self) -> Options {
        let Self {
            format, unit, block_size, columns, ops, time_unit, writes, skip_uncached, ..
        } = self.clone();
        Options { format, unit, block_size, columns, ops, time_unit, writes, skip_uncached }
    }
}

fn parse_size(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        bytes @ 1..=MAX_RANGE_BYTES => Ok(bytes),
        _ => Err(format!("expected 1 byte to {}", size::format(MAX_RANGE_BYTES))),
    }
}

fn parse_time_unit(text: &str) -> Result<Duration, &'static str> {
    let unit = humantime::parse_duration(text).ok().filter(|unit| !unit.is_zero());
    unit.ok_or("expected a time such as 1s, 1ms or 100ns")
}
