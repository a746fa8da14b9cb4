mod binary;
mod formats;
mod public;
mod text;

use std::collections::HashMap;
use std::io::Cursor;
use std::sync::Arc;

use clap::Parser;
use nvtier::AccessKind;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    trace: TraceArgs,
}

fn args(path: &str, flags: &str) -> TraceArgs {
    Flags::parse_from(["plan", path].into_iter().chain(flags.split_whitespace())).trace
}

fn in_memory(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Trace> {
    let bytes = Arc::<[u8]>::from(bytes.as_ref());
    let source = Source::new("in".into(), move || Cursor::new(Arc::clone(&bytes)));
    Trace::new(source, args("-", flags).options())
}

fn read(bytes: impl AsRef<[u8]>, flags: &str) -> Result<(Format, Vec<Step>)> {
    let trace = in_memory(bytes, flags)?;
    Ok((trace.format(), steps(&trace)?))
}

fn steps(trace: &Trace) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    trace.for_each(|step| {
        steps.push(step);
        Ok(())
    })?;
    Ok(steps)
}

/// A step's id, its size, and its time in milliseconds.
type Brief = (u64, u32, Option<u128>);

#[track_caller]
fn reads_as(bytes: impl AsRef<[u8]>, flags: &str, format: Format, expected: &[Brief]) {
    let (found, steps) = read(bytes, flags).unwrap();
    let brief = |Step { access, time, .. }| {
        (access.key.id() as u64, access.stored_bytes, time.map(|time| time.as_millis()))
    };
    assert_eq!(
        (found, steps.into_iter().map(brief).collect::<Vec<_>>()),
        (format, expected.into())
    );
}

#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, flags: &str, words: &str) {
    let message = format!("{:#}", read(bytes, flags).map(|(format, _)| format).unwrap_err());
    assert!(message.contains(words), "{message}");
}

/// In `story`, a step is R, I or X for a read, an insert or a removal, and a letter for its block.
#[track_caller]
fn tells(bytes: impl AsRef<[u8]>, flags: &str, format: Format, story: &str) {
    let (found, steps) = read(bytes, flags).unwrap();
    let mut letters = HashMap::new();
    let word = |Step { access, .. }| {
        let next = char::from(b'a' + letters.len() as u8);
        let kind = match access.kind {
            AccessKind::Read => 'R',
            AccessKind::Insert => 'I',
            _ => 'X',
        };
        format!("{kind}{}", letters.entry(access.key).or_insert(next))
    };
    let words: Vec<_> = steps.into_iter().map(word).collect();
    assert_eq!((found, words.join(" ").as_str()), (format, story));
}

fn sizes(bytes: impl AsRef<[u8]>) -> Vec<u32> {
    read(bytes, "").unwrap().1.iter().map(|step| step.access.block_bytes).collect()
}

/// The time of the last step.
fn millis(bytes: impl AsRef<[u8]>) -> u128 {
    read(bytes, "").unwrap().1.last().unwrap().time.unwrap().as_millis()
}

fn notes(bytes: impl AsRef<[u8]>, flags: &str) -> String {
    let trace = in_memory(bytes, flags).unwrap();
    let Notes { facts, unused, doubts } = trace.notes(&trace.for_each(|_| Ok(())).unwrap());
    [facts, Vec::from_iter(unused), doubts].concat().join("\n")
}
