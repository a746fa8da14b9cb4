//! `nvtier bench`: runs a workload through a cache, and reports its speed and where blocks came from.

pub(crate) mod database;
pub(crate) mod flash;
pub(crate) mod harness;
mod marker;
pub(crate) mod report;
mod tables;
pub(crate) mod tally;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Tables(tables::Args),
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Tables(args) => tables::run(&args),
    }
}
