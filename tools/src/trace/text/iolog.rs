//! What fio writes with `--write_iolog`.
//!
//! ```text
//! fio version 2 iolog                  fio version 3 iolog
//! FILE add|open|close                  MICROSECONDS FILE add|open|close
//! FILE ACTION OFFSET BYTES             MICROSECONDS FILE ACTION OFFSET BYTES
//! ```
//!
//! Version 2 has times only if it has `wait` actions, whose offset is in microseconds.

use std::time::Duration;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::sample::{NOT_TEXT, is_filler};
use crate::text::lines::Lines;
use crate::text::pairs::quote;
use crate::trace::op::Op;
use crate::trace::steps::{Request, Steps, Visit};

pub(super) fn is_header(line: &str) -> bool {
    version(line).is_some()
}

fn version(line: &str) -> Option<&str> {
    line.trim_ascii().strip_prefix("fio version ")?.strip_suffix(" iolog")
}

pub(super) fn read(mut lines: Lines, steps: &mut Steps<impl Visit>) -> Result<()> {
    let (mut is_stamped, mut clock) = (None, Duration::ZERO);
    while lines.advance(NOT_TEXT)? {
        let line = lines.line().trim_ascii();
        // fio appends to a log that exists, so a header may come again.
        match version(line) {
            Some(version @ ("2" | "3")) => is_stamped = Some(version == "3"),
            Some(_) => return Err(lines.error("has a version of iolog other than 2 and 3")),
            None if is_filler(line) => {}
            None => {
                let Some(is_stamped) = is_stamped else {
                    return Err(lines.error("comes before \"fio version 2 iolog\" or 3"));
                };
                let Some(Action { file, op, offset, bytes }) = parse(line, is_stamped, &mut clock)
                else {
                    let line = quote(line.as_bytes());
                    return Err(lines.error(format_args!("is {line}, not an action of an iolog")));
                };
                let request = Request { time: Some(clock), op, ..Request::default() };
                let range = request.extent(offset, bytes).map_err(|cause| lines.error(cause))?;
                steps.range(xxh3_64(file.as_bytes()), range, request)?;
            }
        }
    }
    Ok(())
}

struct Action<'a> {
    file: &'a str,
    op: Op,
    offset: u64,
    bytes: u64,
}

/// Reads from both ends, as a file's name may have spaces.
#[inline]
fn parse<'a>(mut line: &'a str, is_stamped: bool, clock: &mut Duration) -> Option<Action<'a>> {
    if is_stamped {
        let (micros, rest) = line.split_once([' ', '\t'])?;
        (*clock, line) = (Duration::from_micros(micros.parse().ok()?), rest.trim_ascii_start());
    }
    let mut pop = || {
        let (rest, last) = line.rsplit_once([' ', '\t'])?;
        line = rest.trim_ascii_end();
        Some(last)
    };
    let (bytes, offset, action) = match pop()? {
        action @ ("add" | "open" | "close") => (0, 0, action),
        bytes => (bytes.parse().ok()?, pop()?.parse().ok()?, pop()?),
    };
    let op = match action {
        "read" => Op::Read,
        "write" => Op::Write,
        "trim" => Op::Delete,
        "wait" => {
            *clock = clock.saturating_add(Duration::from_micros(offset));
            Op::Skip
        }
        "add" | "open" | "close" | "sync" | "datasync" | "sync_file_range" => Op::Skip,
        _ => return None,
    };
    Some(Action { file: line, op, offset, bytes })
}
