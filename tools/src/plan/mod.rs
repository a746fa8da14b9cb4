//! `nvtier plan`: what caches of several sizes and policies would make of a trace, and which to buy.
//!
//! A [`Survey`] reads the trace once, the [`Sweep`] lists the configurations, and a [`Replayer`] runs
//! the library's simulator for each. [`Advice`] chooses among the rows; `view` and `page` show them.

mod advice;
mod belady;
mod budgets;
mod counts;
mod hardware;
mod page;
mod replay;
mod reuse;
mod row;
mod sample;
mod survey;
mod sweep;
mod view;

use std::cmp::Reverse;
use std::io::{self, IsTerminal};
use std::num::NonZero;
use std::path::PathBuf;
use std::thread;

use anyhow::{Result, bail};
use nvtier::Overheads;

use self::advice::{Advice, Target};
use self::hardware::Hardware;
use self::replay::Replayer;
use self::row::Row;
use self::sample::Sample;
use self::survey::Survey;
use self::sweep::{Config, Sweep};
use self::view::Report;
use crate::budget_args::parse_amount;
use crate::exit::Usage;
use crate::output::{Format, printable};
use crate::policy_args::PolicyArgs;
use crate::trace::{Notes, Trace, TraceArgs};
use crate::{html, number};

/// Each thread takes its own memory and reads the trace for itself.
const USUAL_MAX_THREADS: usize = 8;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  nvtier plan reads.trace --html plan.html
  nvtier plan reads.trace --dram 16MiB,96MiB --nvm-size 0,140MiB --admission all,sim-lru,auto
  nvtier plan ids.txt --rate 2000 --write-budget-dwpd 30 --target-hit-rate 90%
  nvtier plan reads.trace --dram 16MiB --nvm-size 140MiB --admission auto --budget-curve=1,3,10,30

`nvtier bench ... --trace-out reads.trace` records a trace.")]
pub(crate) struct Args {
    /// Also write the report as a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Show what the recommended configuration makes of these write budgets, in DWPD; --html does so too [default LIST: six, around what it writes without one]
    #[arg(long, value_name = "LIST", value_parser = parse_amount, value_delimiter = ',', num_args = 0..=1, require_equals = true)]
    budget_curve: Option<Vec<f64>>,

    #[command(flatten)]
    output: Format,

    #[command(flatten)]
    trace: TraceArgs,

    #[command(flatten)]
    replay: ReplayArgs,

    #[command(flatten)]
    sweep: Sweep,

    #[command(flatten)]
    policy: PolicyArgs,

    #[command(flatten)]
    target: Target,

    #[command(flatten)]
    hardware: Hardware,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Replay")]
struct ReplayArgs {
    /// Block accesses per second [default: the trace's own times]
    #[arg(long, value_name = "N", value_parser = number::positive)]
    rate: Option<f64>,

    /// Leave this many accesses at the start out of the figures
    #[arg(long, value_name = "N", default_value = "0")]
    warmup: u64,

    /// Replay one block in N; 1 for all [default: all, up to 450,000 distinct blocks]
    #[arg(long, value_name = "N")]
    sample: Option<NonZero<u32>>,

    /// Seeds the cache's hash of keys, and chooses the blocks of a sample; give that of the `bench` run
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,

    /// Configurations that are replayed at once [default: the cores, up to 8]
    #[arg(long, value_name = "N")]
    threads: Option<NonZero<u16>>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if let Some(page) = &args.html {
        html::refuse_to_replace(&args.trace.path, page)?;
    }
    let trace = Trace::open(&args.trace)?;
    let replayer = args.replayer(&trace)?;
    let configs = args.sweep.configs(&replayer.survey);
    let mut rows = row::predict(&configs, &replayer, &args.hardware)?;

    // One configuration and no target leave nothing to choose.
    let advice = (rows.len() > 1 || args.target.is_given() || args.html.is_some())
        .then(|| Advice::new(&rows, args.target, &args.hardware, &replayer))
        .transpose()?;
    if let Some(Advice { choice: Some(choice), dram_alone, .. }) = advice {
        (rows[choice].recommended, rows[choice].dram_alone) = (true, dram_alone);
    }

    args.add_budget_curve(&configs, &mut rows, &replayer)?;

    let report = Report {
        path: &args.trace.path,
        reading: trace.notes(&replayer.survey.tally),
        hardware: &args.hardware,
        replayer: &replayer,
        rows: &rows,
        advice,
    };
    args.warn_of(&report.reading);
    if let Some(path) = &args.html {
        page::of(&report)?.save(path)?;
    }
    args.output.print(&rows, |out| report.write_text(out))
}

impl Args {
    fn replayer<'a>(&'a self, trace: &'a Trace) -> Result<Replayer<'a>> {
        let ReplayArgs { rate, warmup, sample, seed, threads } = self.replay;
        let (survey, path) = (Survey::of(trace, warmup, seed)?, self.trace.path.display());
        if survey.requests == 0 {
            bail!("{path}: has no reads to measure among its {} accesses", survey.steps);
        }
        let cores =
            || thread::available_parallelism().map_or(1, usize::from).min(USUAL_MAX_THREADS);
        let exact_sizes = self.trace.block_size.is_some();
        let replayer = Replayer {
            trace,
            survey,
            policy: &self.policy,
            overheads: if exact_sizes { Overheads::Ignored } else { Overheads::Counted },
            rate: rate.or(survey.even_rate()),
            warmup,
            sample: sample.map(|one_in| Sample(one_in.get())),
            seed,
            threads: threads.map_or_else(cores, |threads| threads.get().into()),
        };
        if replayer.seconds().is_none() && self.has_budget() {
            let advice = "give --rate, in accesses per second";
            return Err(
                Usage(format!("{path}: has no times, which a budget needs; {advice}")).into()
            );
        }
        Ok(replayer)
    }

    /// It goes to the recommended row, or if that has no NVM, to the best one that has.
    fn add_budget_curve(
        &self,
        configs: &[Config],
        rows: &mut [Row],
        replayer: &Replayer,
    ) -> Result<()> {
        let budgets = self.budget_curve.as_deref().or(self.html.as_ref().map(|_| &[][..]));
        let with_nvm = configs.iter().zip(rows).filter(|(config, _)| config.nvm_bytes > 0);
        let best =
            with_nvm.max_by_key(|(_, row)| (row.recommended, Reverse(row.counts.flash_reads)));
        if best.is_none() && self.budget_curve.is_some() {
            return Err(Usage("--budget-curve needs an --nvm-size above 0".into()).into());
        }
        if let (Some((&config, row)), Some(budgets), Some(seconds)) =
            (best, budgets, replayer.seconds())
        {
            row.budget_curve = budgets::curve(config, budgets, seconds, replayer)?;
        }
        Ok(())
    }

    /// Warns of what the user would otherwise not see: JSON has no notes, and a file may go unread.
    fn warn_of(&self, reading: &Notes) {
        let json = self.output.json;
        let unused = reading.unused.iter().filter(|_| json);
        let doubts = reading.doubts.iter().filter(|_| json || !io::stdout().is_terminal());
        unused.chain(doubts).for_each(|note| tracing::warn!("{}", printable(note)));
    }

    fn has_budget(&self) -> bool {
        let budget = self.policy.budget;
        budget.write_budget.is_some()
            || budget.write_budget_dwpd.is_some()
            || self.budget_curve.is_some()
    }
}
