//! `nvtier bench`: runs a workload through a cache, and reports its speed and where blocks came from.

pub(crate) mod comparison;
pub(crate) mod database;
mod flash;
mod harness;
mod history;
mod latencies;
mod linkbench;
mod marker;
mod measurement;
mod mixgraph;
mod report;
pub(crate) mod rig;
mod run_args;
pub(crate) mod scratch;
mod single;
mod steps;
mod tables;
mod tally;
mod ycsb;

use anyhow::Result;

use crate::workload::ycsb::Mix;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Tables(tables::Args),
    Linkbench(linkbench::Args),
    Rig(rig::Args),
    Steps(steps::Args),
    Mixgraph(mixgraph::Args),
    /// YCSB A: 50% reads, 50% updates
    #[command(after_help = "Example: nvtier bench ycsb-a --dir ycsb --verify")]
    YcsbA(ycsb::Args),
    /// YCSB B: 95% reads, 5% updates
    #[command(after_help = "Example: nvtier bench ycsb-b --dir ycsb --distribution zipf")]
    YcsbB(ycsb::Args),
    /// YCSB C: reads only
    #[command(after_help = "Example: nvtier bench ycsb-c --dir ycsb --engine records --io mmap")]
    YcsbC(ycsb::Args),
    /// YCSB D: 95% reads of recent records, 5% inserts
    #[command(after_help = "Example: nvtier bench ycsb-d --dir ycsb --rate 10000")]
    YcsbD(ycsb::Args),
    /// YCSB E: 95% short scans, 5% inserts
    #[command(after_help = "Example: nvtier bench ycsb-e --dir ycsb --ops 20000")]
    YcsbE(ycsb::Args),
    /// YCSB F: 50% reads, 50% read-modify-writes
    #[command(after_help = "Example: nvtier bench ycsb-f --dir ycsb --threads 8")]
    YcsbF(ycsb::Args),
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Tables(args) => tables::run(&args),
        Command::Linkbench(args) => linkbench::run(&args),
        Command::Rig(args) => rig::run(&args),
        Command::Steps(args) => steps::run(&args),
        Command::Mixgraph(args) => mixgraph::run(&args),
        Command::YcsbA(args) => ycsb::run(Mix::A, &args),
        Command::YcsbB(args) => ycsb::run(Mix::B, &args),
        Command::YcsbC(args) => ycsb::run(Mix::C, &args),
        Command::YcsbD(args) => ycsb::run(Mix::D, &args),
        Command::YcsbE(args) => ycsb::run(Mix::E, &args),
        Command::YcsbF(args) => ycsb::run(Mix::F, &args),
    }
}
