//! `nvtier cache`: looks at, checks and empties the devices of a cache.

mod info;
mod verify;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use nvtier::CacheDevice;
use serde::Serialize;

use crate::exit::Reported;
use crate::output::{self, Format};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show each device's format, fill, journal and wear; it may be in use
    #[command(after_help = "Example: nvtier cache info /fast/cache.nv")]
    Info(Args),

    /// Check every checksum on each device, and list what is damaged; it may be in use
    #[command(after_help = "Example: nvtier cache verify /fast/a.nv /fast/b.nv")]
    Verify(Args),

    /// Drop all blocks of each device, and keep its record of wear; it must not be in use
    #[command(after_help = "Example: nvtier cache clear /fast/cache.nv")]
    Clear(Args),
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The cache's files or devices
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    format: Format,
}

/// What is said of one device.
#[derive(Serialize)]
struct Outcome<T> {
    path: String,
    ok: bool,
    /// Why there is no report.
    error: Option<String>,
    #[serde(flatten)]
    report: Option<T>,
}

#[derive(Serialize)]
struct Cleared {}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Info(args) => args.for_each(info::Report::read, |_| true, info::Report::write),
        Command::Verify(args) => {
            args.for_each(verify::Report::read, verify::Report::is_sound, verify::Report::write)
        }
        Command::Clear(args) => args.for_each(
            |path| CacheDevice::at(path).clear().map(|()| Cleared {}),
            |_| true,
            |_, name, out| writeln!(out, "{name}: cleared"),
        ),
    }
}

impl Args {
    /// Goes on after a failure, so that one run deals with all devices.
    fn for_each<T: Serialize>(
        &self,
        work: impl Fn(&Path) -> nvtier::Result<T>,
        is_ok: impl Fn(&T) -> bool,
        write: impl Fn(&T, &str, &mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let (mut outcomes, mut printed) = (Vec::new(), Ok(()));
        for path in &self.paths {
            let (result, path) = (work(path), path.display().to_string());
            let error = result.as_ref().err().map(ToString::to_string);
            let report = result.map_err(|error| output::error(&error.into())).ok();
            if let Some(report) = report.as_ref().filter(|_| !self.format.json) {
                let name = output::printable(&path);
                printed = printed.and_then(|()| output::print(|out| write(report, &name, out)));
            }
            outcomes.push(Outcome { path, ok: report.as_ref().is_some_and(&is_ok), error, report });
        }
        let printed = printed.and_then(|()| self.format.print(&outcomes, |_| Ok(())));
        // The status is the verdict on every device, even if nobody reads the lines any more.
        if outcomes.iter().all(|outcome| outcome.ok) { printed } else { Err(Reported.into()) }
    }
}
