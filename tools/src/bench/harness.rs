//! Drives workloads from several threads: first a warm-up, then the measured run.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fastrand::Rng;
use nvtier::{Cache, CacheStats, Store};
use parking_lot::Mutex;

use super::latencies::Latencies;
use super::measurement::{Measurement, Phase, Unit};
use super::report::Report;
use super::run_args::RunArgs;
use super::tally::Tally;
use crate::trace::Recorder;
use crate::{progress, workload};

const SLICE: Duration = Duration::from_secs(1);
const FIRST_SLICE_OPS: u64 = 100;
/// A thread hands in its latencies when it has this many.
const BATCH_SAMPLES: usize = 512;

/// Sets the clients' random streams apart from those that make data.
const CLIENT_STREAM: u64 = u64::MAX;

/// A mix of operations on some data.
pub(crate) trait Workload: Sync {
    /// The names of the operations. [`Tally::time`] takes a position in this list.
    const OPERATIONS: &[&str];

    /// What a thread keeps from one operation to the next.
    type Client: Send;

    fn client(&self, rng: Rng) -> Self::Client;

    /// The stores that it runs on, whose figures go into the report.
    fn stores(&self) -> &[Store] {
        &[]
    }

    /// The counters of its own tiers, if it reads records and uses no cache.
    fn record_stats(&self) -> Option<CacheStats> {
        None
    }

    /// Chooses one operation, runs it in [`Tally::time`], and judges it in [`Tally::check`].
    fn operate(&self, client: &mut Self::Client, tally: &mut Tally) -> nvtier::Result<()>;

    /// Under `--verify`, checks the data as a whole once the figures are taken.
    fn audit(&self, _report: &mut Report) -> nvtier::Result<()> {
        Ok(())
    }
}

/// A workload, and the cache that it reads through.
pub(crate) struct Side<W> {
    pub(crate) workload: W,
    pub(crate) cache: Cache,
    pub(crate) recorder: Option<Recorder>,
}

impl<W> Side<W> {
    /// Completes the trace, so that an audit stays out of it.
    pub(super) fn end_trace(&self) -> Result<()> {
        self.recorder.iter().try_for_each(Recorder::finish)
    }
}

pub(crate) fn measure<W: Workload>(side: &Side<W>, args: &RunArgs) -> Result<Measurement> {
    let mut runner = Runner::new(side, args);
    let [warmup, run] = args.phases().map(|(what, ops)| {
        in_slices(what, ops, None, |ops| runner.run(ops)).map(|()| runner.end_phase())
    });
    let (warmup, run) = (warmup?, run?);
    side.end_trace()?;
    args.warn_if_behind(&run);
    Ok(Measurement { warmup, run })
}

/// Has `run` do `ops` operations, in slices that it says took about a second. Stops early once
/// `limit` has passed.
pub(super) fn in_slices(
    what: &str,
    ops: u64,
    limit: Option<Duration>,
    mut run: impl FnMut(u64) -> Result<Duration>,
) -> Result<()> {
    let bar = progress::count(what, ops);
    let started = Instant::now();
    let (mut done, mut slice) = (0, FIRST_SLICE_OPS);
    while done < ops && limit.is_none_or(|limit| started.elapsed() < limit) {
        slice = slice.min(ops - done);
        let growth = SLICE.div_duration_f64(run(slice)?).min(10.0);
        done += slice;
        bar.set_position(done);
        slice = (slice as f64 * growth).ceil() as u64;
    }
    Ok(())
}

/// One side's threads, between slices.
pub(super) struct Runner<'a, W: Workload> {
    side: &'a Side<W>,
    clients: Vec<Seat<W::Client>>,
    latencies: Mutex<Latencies>,
    rate: Option<u64>,
    ops: u64,
    elapsed: Duration,
}

/// Aligned so that two threads never write to one cache line.
#[repr(align(128))]
struct Seat<C> {
    client: C,
    tally: Tally,
}

impl<'a, W: Workload> Runner<'a, W> {
    pub(super) fn new(side: &'a Side<W>, args: &RunArgs) -> Self {
        let seat = |thread| Seat {
            client: side.workload.client(workload::stream(args.seed, &[CLIENT_STREAM, thread])),
            tally: Tally::new(args.verify),
        };
        Self {
            side,
            clients: (0..args.threads).map(seat).collect(),
            latencies: Mutex::new(Latencies::new(W::OPERATIONS)),
            rate: args.rate,
            ops: 0,
            elapsed: Duration::ZERO,
        }
    }

    /// Runs one slice, and returns how long it took.
    pub(super) fn run(&mut self, ops: u64) -> Result<Duration> {
        let (workload, threads) = (&self.side.workload, self.clients.len() as u64);
        let (from, to, latencies) = (self.ops, self.ops + ops, &self.latencies);
        let started = Instant::now();
        // The schedule runs on this side's own clock, so a backlog carries into its next slice.
        let (origin, rate) = (started - self.elapsed, self.rate);
        let due = |op: u64| Some(origin + Duration::from_secs(op + 1).div_f64(rate? as f64));
        thread::scope(|scope| {
            for (thread, Seat { client, tally }) in (0..).zip(&mut self.clients) {
                // Dealt like cards, so that a thread's share does not depend on where slices end.
                let first = from + (thread + threads - from % threads) % threads;
                let work = move || {
                    for op in (first..to).step_by(threads as usize) {
                        tally.due = due(op);
                        if let Err(error) = workload.operate(client, tally) {
                            tally.fail(&error);
                        }
                        if tally.samples.len() >= BATCH_SAMPLES {
                            latencies.lock().take_in(&mut tally.samples);
                        }
                    }
                    latencies.lock().take_in(&mut tally.samples);
                };
                thread::Builder::new()
                    .spawn_scoped(scope, work)
                    .context("cannot start a thread; lower --threads")?;
            }
            anyhow::Ok(())
        })?;
        let elapsed = started.elapsed();
        self.ops = to;
        self.elapsed += elapsed;
        Ok(elapsed)
    }

    pub(super) fn end_phase(&mut self) -> Phase {
        // Queued writes belong to the phase that caused them. A failing NVM device spoils no read.
        if let Err(error) = self.side.cache.flush() {
            tracing::warn!("{error}");
        }
        self.side.recorder.iter().for_each(Recorder::end_warm_up);
        let record_stats = self.side.workload.record_stats();
        Phase {
            ops: std::mem::take(&mut self.ops),
            elapsed: std::mem::take(&mut self.elapsed),
            latencies: std::mem::replace(self.latencies.get_mut(), Latencies::new(W::OPERATIONS)),
            tally: Tally::drain(self.clients.iter_mut().map(|seat| &mut seat.tally)),
            unit: if record_stats.is_some() { Unit::Records } else { Unit::Blocks },
            stats: record_stats.unwrap_or_else(|| self.side.cache.stats()),
            stores: self.side.workload.stores().iter().map(Store::stats).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    /// Notes each draw. The odd draws count as wrong values.
    struct Dice<'a>(&'a Mutex<Vec<u64>>);

    impl Workload for Dice<'_> {
        const OPERATIONS: &'static [&'static str] = &["throw"];
        type Client = Rng;

        fn client(&self, rng: Rng) -> Rng {
            rng
        }

        fn operate(&self, rng: &mut Rng, tally: &mut Tally) -> nvtier::Result<()> {
            let draw = tally.time(0, || rng.u64(..));
            self.0.lock().unwrap().push(draw);
            tally.check(|| draw.is_multiple_of(2), || "an odd draw".into());
            Ok(())
        }
    }

    const ARGS: RunArgs = RunArgs {
        ops: 1001,
        warmup: Some(50),
        threads: 3,
        rate: None,
        seed: 1,
        verify: true,
        trace_out: None,
    };

    fn throw(args: &RunArgs) -> (Measurement, Vec<u64>) {
        let log = Mutex::default();
        let side = Side {
            workload: Dice(&log),
            cache: Cache::builder().dram(0).open().unwrap(),
            recorder: None,
        };
        (measure(&side, args).unwrap(), log.into_inner().unwrap())
    }

    #[test]
    fn a_seed_gives_the_same_operations_wherever_slices_end() {
        let [mut a, mut b] =
            [ARGS, RunArgs { ops: 51, warmup: Some(1000), ..ARGS }].map(|args| throw(&args).1);
        a.sort_unstable();
        b.sort_unstable();
        assert!(
            a.len() == 1051 && a.is_sorted_by(|x, y| x < y),
            "threads must not repeat each other"
        );
        let shared = a.iter().filter(|draw| b.binary_search(draw).is_ok()).count();
        assert!(shared >= 1051 - 2, "each phase is dealt from the first thread: {shared}");
    }

    #[test]
    fn a_fixed_rate_is_never_passed() {
        let (measured, _) = throw(&RunArgs { rate: Some(10_000), ..ARGS });
        assert!(measured.run.elapsed >= Duration::from_millis(100));
    }

    #[test]
    fn a_backlog_counts_as_latency_across_slices() {
        struct Nap;

        impl Workload for Nap {
            const OPERATIONS: &'static [&'static str] = &["nap"];
            type Client = ();

            fn client(&self, _: Rng) {}

            fn operate(&self, _: &mut (), tally: &mut Tally) -> nvtier::Result<()> {
                tally.time(0, || thread::sleep(Duration::from_millis(1)));
                Ok(())
            }
        }

        let side =
            Side { workload: Nap, cache: Cache::builder().dram(0).open().unwrap(), recorder: None };
        let ops = 2 * FIRST_SLICE_OPS;
        let args = RunArgs { ops, warmup: Some(0), threads: 1, rate: Some(1_000_000), ..ARGS };
        let slowest = measure(&side, &args).unwrap().run.latencies.overall().max();
        assert!(slowest >= (ops - 1) * 1_000_000, "{slowest} ns");
    }

    #[test]
    fn timings_leave_out_the_warm_up_but_wrong_values_do_not() {
        let (measured, log) = throw(&ARGS);
        let report = Report::new(&measured, &ARGS, 0, "");
        assert_eq!((report.ops, report.operations[0].ops), (1001, 1001));
        assert_eq!(report.wrong_values, log.iter().filter(|&draw| draw % 2 == 1).count() as u64);
        assert!(report.verdict().unwrap_err().to_string().contains("an odd draw"));
    }
}
