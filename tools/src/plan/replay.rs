//! Runs many simulations over one trace, on several threads and in bounded memory.
//!
//! The jobs are dealt into passes. A pass reads the trace once, and hands each of its jobs a batch of
//! steps at a time: long enough for the job's tables to stay in the processor's caches.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{mem, panic, thread};

use anyhow::Result;
use indicatif::ProgressBar;
use nvtier::{Access, AccessKind, Cache, Key, Overheads, Simulator};

use super::belady::Belady;
use super::counts::Counts;
use super::reuse::Reuse;
use super::sample::{self, Sample};
use super::survey::Survey;
use super::sweep::Config;
use crate::budget_args::BudgetArgs;
use crate::exit::Usage;
use crate::policy_args::PolicyArgs;
use crate::progress;
use crate::trace::Trace;

const BATCH_STEPS: usize = 1 << 17;
/// The blocks that the jobs of one pass may follow between them, at about 60 bytes each.
const PASS_BLOCKS: u64 = 1 << 20;
/// A smaller NVM tier has fewer segments than a real one, and so is no likeness of it.
const MIN_SAMPLED_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Job {
    Cache(Config),
    /// A cache with this budget, in bytes a second, in place of the one that the flags give.
    Budgeted(Config, Option<u64>),
    /// Belady's optimum in this many bytes.
    Optimum(u64),
}

pub(super) struct Replayer<'a> {
    pub(super) trace: &'a Trace,
    pub(super) survey: Survey,
    pub(super) policy: &'a PolicyArgs,
    pub(super) overheads: Overheads,
    /// Steps a second, in place of the trace's own times.
    pub(super) rate: Option<f64>,
    pub(super) warmup: u64,
    /// `None` leaves it to the size of the trace.
    pub(super) sample: Option<Sample>,
    pub(super) seed: u64,
    pub(super) threads: usize,
}

struct Sampled {
    access: Access,
    hash: u64,
    time: Duration,
}

/// A job under way.
struct Run {
    model: Model,
    sample: Sample,
    measured: Counts,
}

enum Model {
    Cache(Box<Simulator>),
    Optimum(Belady),
}

impl Replayer<'_> {
    /// Each job's counts, for the whole trace after its warm-up.
    pub(super) fn run(&self, jobs: &[Job]) -> Result<Vec<Counts>> {
        // A bad size is reported before the first long pass, not after it.
        jobs.iter().try_for_each(|&job| self.start(job).map(drop))?;
        let blocks: u64 = jobs.iter().map(|&job| self.blocks_followed(job)).sum();
        let passes = blocks.div_ceil(PASS_BLOCKS).max(1) as usize;
        let passes = passes.next_multiple_of(self.threads).min(jobs.len());
        let bar = progress::count("replaying", self.survey.steps.saturating_mul(passes as u64));

        // Neighbours differ in policy, and so in speed: dealing by size spreads both kinds of work.
        let mut order: Vec<_> = (0..jobs.len()).collect();
        order.sort_by_key(|&n| match jobs[n] {
            Job::Cache(it) | Job::Budgeted(it, _) => {
                (it.admission.name(), it.placement.name(), it.total_bytes())
            }
            Job::Optimum(bytes) => ("", "", bytes),
        });
        let next_pass = AtomicUsize::new(0);
        let work = || -> Result<Vec<(usize, Counts)>> {
            let mut done = Vec::new();
            while let pass = next_pass.fetch_add(1, Relaxed)
                && pass < passes
            {
                let dealt = order.iter().copied().skip(pass).step_by(passes);
                let counts = self.pass(dealt.clone().map(|n| jobs[n]), &bar)?;
                done.extend(dealt.zip(counts));
            }
            Ok(done)
        };
        thread::scope(|scope| {
            let workers: Vec<_> =
                (0..self.threads.min(passes)).map(|_| scope.spawn(work)).collect();
            let mut counts = vec![Counts::default(); jobs.len()];
            for worker in workers {
                let done = worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?;
                done.into_iter().for_each(|(n, found)| counts[n] = found);
            }
            Ok(counts)
        })
    }

    /// Sizes of DRAM from zero upwards, each with its counts when there is no NVM.
    pub(super) fn dram_curve(&self) -> Result<impl Iterator<Item = (u64, Counts)>> {
        // The library does not publish its overhead on a block, but it charges it.
        let mut probe = Cache::builder().simulate(self.overheads)?;
        probe.replay(&Access::new(AccessKind::Read, Key::immutable(0), 1, 1), Duration::ZERO);
        let mut reuse = Reuse::new(probe.stats().dram_bytes - 1);

        let (sample, requests) = (self.sample.unwrap_or(self.survey.sample), self.survey.requests);
        let bar = progress::count("sizing DRAM alone", self.survey.steps);
        self.feed(sample, &bar, |batch, measured| {
            batch.iter().for_each(|step| reuse.replay(step.hash, &step.access, measured));
        })?;
        Ok(reuse
            .curve()
            .map(move |(bytes, it)| (sample.enlarge(bytes), it.enlarged(sample, requests))))
    }

    /// The time that the counts cover, if it is known.
    pub(super) fn seconds(&self) -> Option<f64> {
        let at_rate = self.rate.map(|rate| self.survey.measured_steps as f64 / rate);
        at_rate.or(self.survey.span.map(|span| span.as_secs_f64()))
    }

    pub(super) fn sample_for(&self, job: Job) -> Sample {
        self.sample.unwrap_or(match job {
            Job::Budgeted(config, _) => return self.sample_for(Job::Cache(config)),
            // A small cache takes little memory however much of the trace it sees.
            Job::Cache(Config { dram_bytes: bytes, nvm_bytes: 0, .. })
            | Job::Cache(Config { nvm_bytes: bytes, .. }) => {
                self.survey.sample.leaving(MIN_SAMPLED_BYTES, bytes)
            }
            Job::Optimum(_) => self.survey.sample,
        })
    }

    fn blocks_followed(&self, job: Job) -> u64 {
        self.sample_for(job).shrink(match job {
            Job::Cache(config) | Job::Budgeted(config, _) => {
                self.survey.blocks_in(config.total_bytes())
            }
            Job::Optimum(_) => self.survey.blocks,
        })
    }

    fn start(&self, job: Job) -> Result<Run> {
        let sample = self.sample_for(job);
        let model = match job {
            Job::Optimum(bytes) => Model::Optimum(Belady::new(sample.shrink(bytes))),
            Job::Cache(config) | Job::Budgeted(config, _) => {
                let budget = self.budget_for(job);
                self.simulator(config, budget, Sample::WHOLE)
                    .map_err(|error| Usage(error.to_string()))?;
                let too_sparse = |error| {
                    Usage(format!(
                        "in a sample of one block in {}, {error}; lower --sample",
                        sample.0
                    ))
                };
                Model::Cache(self.simulator(config, budget, sample).map_err(too_sparse)?.into())
            }
        };
        Ok(Run { model, sample, measured: Counts::default() })
    }

    fn budget_for(&self, job: Job) -> BudgetArgs {
        let Job::Budgeted(_, write_budget) = job else { return self.policy.budget };
        let write_burst = write_budget.and(self.policy.budget.write_burst);
        BudgetArgs { write_budget, write_budget_dwpd: None, write_burst }
    }

    fn simulator(
        &self,
        config: Config,
        budget: BudgetArgs,
        sample: Sample,
    ) -> nvtier::Result<Simulator> {
        let nvm_bytes = sample.shrink(config.nvm_bytes).max(config.nvm_bytes.min(1));
        let builder = Cache::builder()
            .dram(sample.shrink(config.dram_bytes))
            .nvm_stand_in(nvm_bytes, Duration::ZERO)
            .seed(self.seed)
            .admission(config.admission)
            .placement(config.placement);
        let shrink = |bytes: Option<u64>| bytes.map(|bytes| sample.shrink(bytes));
        let policy = PolicyArgs {
            simulated_size: shrink(self.policy.simulated_size),
            budget: BudgetArgs {
                write_budget: shrink(budget.write_budget),
                write_burst: shrink(budget.write_burst),
                ..budget
            },
            ..self.policy.clone()
        };
        policy.apply(builder).simulate(self.overheads)
    }

    fn pass(&self, jobs: impl Iterator<Item = Job>, bar: &ProgressBar) -> Result<Vec<Counts>> {
        let mut runs = jobs.map(|job| self.start(job)).collect::<Result<Vec<_>>>()?;
        let densest = runs.iter().map(|run| run.sample).min().unwrap_or(Sample::WHOLE);
        self.feed(densest, bar, |batch, measured| {
            runs.iter_mut().for_each(|run| run.replay(batch, measured))
        })?;
        Ok(runs.iter().map(|run| run.measured.enlarged(run.sample, self.survey.requests)).collect())
    }

    /// Reads the trace once, and gives `take` the sample in batches, each measured or not as a whole.
    fn feed(
        &self,
        sample: Sample,
        bar: &ProgressBar,
        mut take: impl FnMut(&[Sampled], bool),
    ) -> Result<()> {
        let mut batch = Vec::with_capacity(BATCH_STEPS);
        let (mut steps, mut shown, mut measuring) = (0, 0, false);
        self.trace.for_each(|step| {
            let measured = step.measured && steps >= self.warmup;
            if measured != measuring || batch.len() == BATCH_STEPS {
                take(&batch, mem::replace(&mut measuring, measured));
                batch.clear();
                bar.inc(steps - mem::replace(&mut shown, steps));
            }
            let hash = sample::hash(step.access.key, self.seed);
            if sample.holds(hash) {
                let time = match self.rate {
                    Some(rate) => Duration::from_nanos((steps as f64 * 1e9 / rate) as u64),
                    None => step.time.unwrap_or_default().saturating_sub(self.survey.start),
                };
                batch.push(Sampled { access: step.access, hash, time });
            }
            steps += 1;
            Ok(())
        })?;
        take(&batch, measuring);
        bar.inc(steps - shown);
        Ok(())
    }
}

impl Run {
    fn replay(&mut self, batch: &[Sampled], measured: bool) {
        let before = self.model.counts();
        let steps = batch.iter().filter(|step| self.sample.holds(step.hash));
        match &mut self.model {
            Model::Cache(cache) => steps.for_each(|step| cache.replay(&step.access, step.time)),
            Model::Optimum(belady) => steps.for_each(|step| belady.replay(step.hash, &step.access)),
        }
        if measured {
            self.measured.add_change(before, self.model.counts());
        }
    }
}

impl Model {
    fn counts(&self) -> Counts {
        match self {
            Self::Cache(cache) => Counts::of(&cache.stats()),
            Self::Optimum(belady) => {
                Counts { flash_reads: belady.flash_reads(), ..Counts::default() }
            }
        }
    }
}
