//! The default output of `blkparse`: a line for each event, and then a summary.
//!
//! ```text
//! device  CPU  sequence  seconds      process  action  flags  sector + sectors  [command]
//! 8,16    1    52        0.004100000  977      Q       WS     2048 + 16         [postgres]
//! ```
//!
//! One request passes through several actions, so only one of them is counted.

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::fields;
use super::sample::{self, NOT_TEXT};
use crate::text::lines::Lines;
use crate::trace::columns::SECOND;
use crate::trace::op::Op;
use crate::trace::source::Source;
use crate::trace::steps::{Request, Steps, Visit};

/// The kernel counts in these, whatever the device's own sector size.
const SECTOR_BYTES: u64 = 512;
/// The first is closest to what programs asked for. `blktrace -a` may have recorded only others.
const ACTIONS: [(&str, &str); 4] =
    [("Q", "queued"), ("D", "issued"), ("I", "inserted"), ("C", "completed")];
/// An action that is not among so many lines was not recorded.
const SEARCHED_LINES: usize = 100_000;

pub(in crate::trace) struct Blkparse {
    /// In [`ACTIONS`].
    action: usize,
}

struct Event<'a> {
    device: &'a str,
    seconds: &'a str,
    action: &'a str,
    flags: &'a str,
    rest: [&'a str; 3],
}

impl<'a> Event<'a> {
    #[inline]
    fn parse(line: &'a str) -> Option<Self> {
        let mut words = line.split_ascii_whitespace();
        let [device, cpu, sequence, seconds, process, action, flags, rest @ ..] =
            std::array::from_fn::<_, 10, _>(|_| words.next().unwrap_or_default());
        let (major, minor) = device.split_once(',')?;
        let is_number = |word: &&str| word.parse::<i64>().is_ok();
        let is_whole = [major, minor, cpu, sequence, process].iter().all(is_number);
        (is_whole && !flags.is_empty()).then_some(Self { device, seconds, action, flags, rest })
    }

    fn op(&self) -> Op {
        match self.flags {
            // Commands on zones have letters of their own.
            flags if flags.starts_with("ZA") => Op::Write,
            flags if flags.starts_with('Z') => Op::Skip,
            flags if flags.contains('D') => Op::Delete,
            flags if flags.contains('W') => Op::Write,
            flags if flags.contains('R') => Op::Read,
            _ => Op::Skip,
        }
    }

    /// The offset and the bytes. A flush, or a command that is passed to the drive, has no bytes.
    fn extent(&self) -> Option<(u64, u64)> {
        let bytes = |word: &str| Some(word.parse::<u64>().ok()?.saturating_mul(SECTOR_BYTES));
        match self.rest {
            [sector, "+", sectors] => bytes(sector).zip(bytes(sectors)),
            [first, second, _] => {
                [first, second].iter().any(|word| word.starts_with(['[', '('])).then_some((0, 0))
            }
        }
    }
}

/// A line for each CPU's file may come first, and a large machine has hundreds.
pub(super) fn is_own(line: &str) -> bool {
    line.starts_with("Input file ") && line.contains(".blktrace.")
        || Event::parse(line).is_some_and(|event| event.seconds.contains('.'))
}

impl Blkparse {
    pub(super) fn find(source: &Source) -> Result<Self> {
        let (mut lines, mut best) = (sample::open(source)?, None);
        for _ in 0..SEARCHED_LINES {
            if best == Some(0) || !lines.advance(NOT_TEXT)? {
                break;
            }
            let Some(event) = Event::parse(lines.line()) else { continue };
            let action = ACTIONS.iter().position(|&(letter, _)| letter == event.action);
            best = best.into_iter().chain(action).min();
        }
        Ok(Self { action: best.unwrap_or_default() })
    }

    pub(super) fn describe(&self) -> String {
        let (letter, meaning) = ACTIONS[self.action];
        format!("Events used: {letter}, for each request as it was {meaning}.")
    }

    pub(super) fn read(&self, mut lines: Lines, steps: &mut Steps<impl Visit>) -> Result<()> {
        while lines.advance(NOT_TEXT)? {
            let event = match Event::parse(lines.line()) {
                Some(event) if event.action == ACTIONS[self.action].0 => event,
                None if starts_with_device(lines.line()) => {
                    return Err(lines.error("is not an event in blkparse's default format"));
                }
                _ => continue,
            };
            let (Some(time), Some((offset, bytes))) =
                (fields::time(event.seconds, SECOND), event.extent())
            else {
                return Err(lines.error("lacks a time, or \"sector + sectors\" after its flags"));
            };
            let request = Request { time: Some(time), op: event.op(), ..Request::default() };
            let range = request.extent(offset, bytes).map_err(|problem| lines.error(problem))?;
            steps.range(xxh3_64(event.device.as_bytes()), range, request)?;
        }
        Ok(())
    }
}

/// Tells a damaged event from the summary and the messages of `blkparse`.
fn starts_with_device(line: &str) -> bool {
    let first = line.split_ascii_whitespace().next().unwrap_or_default();
    first.split_once(',').is_some_and(|(major, _)| major.parse::<u32>().is_ok())
}
