//! How the command ends: its exit status, and one line that says what went wrong.

use std::process::ExitCode;
use std::{fmt, io};

use clap::error::ErrorKind;

use crate::output;

const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;
const OVER_RATING: u8 = 3;

/// A mistake in the arguments that shows only after they are parsed. It ends with status 2.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// A failure whose lines the command has printed already.
#[derive(Debug)]
pub(crate) struct Reported;

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("failed")
    }
}

impl std::error::Error for Reported {}

/// The verdict of a report that is printed already. It ends with status 3.
#[derive(Debug)]
pub(crate) struct OverRating;

impl fmt::Display for OverRating {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("over the endurance rating")
    }
}

impl std::error::Error for OverRating {}

pub(crate) fn after_running(result: anyhow::Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has all that it wants, as in `nvtier sst scan FILE | head`.
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) if error.is::<Reported>() => ExitCode::from(FAILED),
        Err(error) if error.is::<OverRating>() => ExitCode::from(OVER_RATING),
        Err(error) => {
            output::error(&error);
            ExitCode::from(if error.is::<Usage>() { WRONG_USAGE } else { FAILED })
        }
    }
}

/// Prints the help or version that was asked for, or else the parser's complaint as one line.
pub(crate) fn after_parsing(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let paragraphs: Vec<_> = text
        .trim_start_matches("error: ")
        .split("\n\n")
        .take_while(|paragraph| {
            !paragraph.starts_with("Usage:") && !paragraph.starts_with("For more")
        })
        .map(|paragraph| paragraph.lines().map(str::trim).collect::<Vec<_>>().join(" "))
        .collect();
    after_running(Err(Usage(format!("{}; see --help", paragraphs.join("; "))).into()))
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(|io| io.kind() == io::ErrorKind::BrokenPipe)
}
