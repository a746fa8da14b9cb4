//! The `nvtier` command. Results go to standard output; progress, warnings and errors to standard error.

mod bench;
mod budget_args;
mod cache;
mod cache_args;
mod demo;
mod endurance;
mod exit;
mod heap;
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

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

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
    #[command(subcommand, after_help = "Example: nvtier bench linkbench --dir graph")]
    Bench(bench::Command),
    /// Look at, check or empty a cache's devices
    #[command(subcommand, after_help = "Example: nvtier cache info /fast/cache.nv")]
    Cache(cache::Command),
    /// Build, read and check SST files
    #[command(subcommand, after_help = "Example: nvtier sst info pairs.sst")]
    Sst(sst::Command),
    /// Read and write a key-value store
    Kv(kv::Args),
    /// Replay a trace against several sizes and policies, and name the cheapest that will do
    Plan(Box<plan::Args>),
    /// Hold a drive's writes against its rating, and give the write budget to set
    Endurance(endurance::Args),
    /// Show what a device supports, and its read latency in each I/O mode
    Probe(probe::Args),
    /// Be a memcached server: a cache in DRAM and on NVM, or with --dir a store that keeps every item
    Serve(Box<serve::Args>),
    /// Print the script that completes nvtier's commands and flags in a shell
    #[command(
        after_help = "Example: nvtier completions bash > ~/.local/share/bash-completion/completions/nvtier"
    )]
    Completions {
        /// The shell
        shell: Shell,
    },
}

fn main() -> ExitCode {
    heap::limit(std::thread::available_parallelism().map_or(1, usize::from));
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
        Command::Cache(command) => cache::run(command),
        Command::Sst(command) => sst::run(command),
        Command::Kv(args) => kv::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Endurance(args) => endurance::run(&args),
        Command::Probe(args) => probe::run(&args),
        Command::Serve(args) => serve::run(&args),
        Command::Completions { shell } => {
            // The generator panics on a closed pipe, so it gets a buffer.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "nvtier", &mut script);
            output::print(|out| out.write_all(&script))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_examples(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let lines = help.lines().map(|line| line.trim_start_matches("Example:").trim());
        let examples: Vec<_> = lines.filter(|line| line.starts_with("nvtier ")).collect();
        let name = command.get_name();
        assert!(examples.iter().any(|line| line.contains(name)), "{name} has no example");
        for example in examples {
            let words = example.split_whitespace().take_while(|word| !["|", ">"].contains(word));
            Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
        }
        command.get_subcommands().for_each(check_examples);
    }

    #[test]
    fn every_subcommand_has_an_example_that_parses() {
        Cli::command().debug_assert();
        Cli::command().get_subcommands().for_each(check_examples);
    }
}
