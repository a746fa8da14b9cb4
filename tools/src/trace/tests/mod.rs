mod binary;
mod public;
mod text;

use std::io::Cursor;
use std::sync::Arc;

use clap::Parser;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    trace: TraceArgs,
}

fn args(path: &str, flags: &str) -> TraceArgs {
    Flags::parse_from(["plan", path].into_iter().chain(flags.split_whitespace())).trace
}

fn read(bytes: impl AsRef<[u8]>, flags: &str) -> Result<(Format, Vec<Step>)> {
    let bytes = Arc::<[u8]>::from(bytes.as_ref());
    let source = Source::new("in".into(), move || Cursor::new(Arc::clone(&bytes)));
    let trace = Trace::new(source, args("-", flags).options())?;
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
