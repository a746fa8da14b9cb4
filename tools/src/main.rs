//! The `nvtier` command. Results go to standard output; progress, warnings and errors to standard error.

mod bench;
mod budget_args;
mod cache_args;
mod demo;
mod endurance;
mod exit;
mod html;
mod kv;
mod layout_args;
mod number;
mod output;
mod plan;
mod policy_args;
mod probe;
mod progress;
mod scan_args;
mod serve;
mod size;
mod sst;
mod text;
mod trace;
mod workload;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A second-level block cache on a fast device, between DRAM and flash.
#[derive(Parser)]
#[command(
    name = "nvtier",
    version,
    after_help = "Exit status: 0 done, 1 failed or not found, 2 wrong usage, 3 over the endurance rating."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    /// Measure a workload through the cache
    #[command(subcommand)]
    Bench(bench::Command),
    /// Build, read and check SST files
    #[command(subcommand)]
    Sst(sst::Command),
    /// Read and write a key-value store
    Kv(kv::Args),
    /// Replay a trace against several sizes and policies, and name the cheapest that will do
    Plan(Box<plan::Args>),
    /// Hold a drive's writes against its rating, and give the write budget to set
    Endurance(endurance::Args),
    /// Show what a device supports, and its read latency in each I/O mode
    Probe(probe::Args),
    /// Serve records from DRAM, NVM and flash over memcached's text protocol
    Serve(serve::Args),
}

fn main() -> ExitCode {
    output::show_warnings();
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return exit::after_parsing(&error),
    };
    exit::after_running(run(cli.command))
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(&args),
        Command::Bench(command) => bench::run(command),
        Command::Sst(command) => sst::run(command),
        Command::Kv(args) => kv::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Endurance(args) => endurance::run(&args),
        Command::Probe(args) => probe::run(&args),
        Command::Serve(args) => serve::run(&args),
    }
}
