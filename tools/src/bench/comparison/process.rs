//! A server in a process of its own. Orders go to its standard input and replies come from its
//! standard output, each as a line of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, mem};

use anyhow::{Context, Result, anyhow, bail};
use nvtier::Store;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Figures, Server};
use crate::bench::database::DatabaseArgs;
use crate::bench::flash;
use crate::bench::harness::{Runner, Side, Workload};
use crate::bench::linkbench::{self, LinkBench};
use crate::bench::measurement::Measurement;
use crate::bench::report::Report;
use crate::bench::run_args::RunArgs;

/// Set in a server's process: its position among the servers, and its copy of the data.
const POSITION: &str = "NVTIER_SERVER";
const DIR: &str = "NVTIER_SERVER_DIR";

#[derive(Serialize, Deserialize)]
enum Order {
    Run(u64),
    EndPhase,
    Report,
}

#[derive(Serialize)]
struct ServerReport<'a> {
    name: &'a str,
    /// The time that turns went on after their last operation. `seconds` leaves it out.
    settle_seconds: f64,
    first_failure: Option<&'a str>,
    #[serde(flatten)]
    report: &'a Report,
}

pub(super) struct Process {
    name: &'static str,
    child: Child,
    orders: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl Process {
    /// Returns when the server has opened its stores and is idle.
    pub(super) fn start(position: usize, name: &'static str, dir: &Path) -> Result<Self> {
        let mut child = Command::new(env::current_exe()?)
            .args(env::args_os().skip(1))
            .env(POSITION, position.to_string())
            .env(DIR, dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot start a process for {name}"))?;
        let (orders, replies) =
            child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let mut process = Self { name, child, orders, replies: BufReader::new(replies) };
        process.receive::<()>()?;
        Ok(process)
    }

    /// Gives the server a turn, and returns how long its operations took.
    pub(super) fn run(&mut self, ops: u64) -> Result<Duration> {
        self.send(&Order::Run(ops))?;
        self.receive()
    }

    pub(super) fn end_phase(&mut self) -> Result<()> {
        self.send(&Order::EndPhase)?;
        self.receive()
    }

    /// Apart from [`report`](Self::report), so that the servers' audits run at the same time.
    pub(super) fn ask_for_report(&mut self) -> Result<()> {
        self.send(&Order::Report)
    }

    pub(super) fn report(&mut self) -> Result<Figures> {
        Figures::new(self.receive()?)
    }

    fn send(&mut self, order: &Order) -> Result<()> {
        writeln!(self.orders, "{}", serde_json::to_string(order)?).map_err(|_| self.ended())
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        if self.replies.read_line(&mut line)? == 0 {
            return Err(self.ended());
        }
        serde_json::from_str::<Result<T, String>>(&line)?
            .map_err(|error| anyhow!("{}: {error}", self.name))
    }

    fn ended(&mut self) -> anyhow::Error {
        let status = self.child.wait().map_or_else(|error| error.to_string(), |it| it.to_string());
        anyhow!("{}: its process ended early ({status})", self.name)
    }
}

impl Drop for Process {
    /// The server's data is a copy that is about to be deleted, so it need not close cleanly.
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// The server that this process was started as, if any, and its directory.
pub(super) fn role() -> Option<(usize, PathBuf)> {
    Some((env::var(POSITION).ok()?.parse().ok()?, env::var_os(DIR)?.into()))
}

/// Follows orders until they end. An error is a reply too, so that only the parent prints it.
pub(super) fn serve(server: &Server, dir: PathBuf, run: &RunArgs) -> Result<()> {
    let database = DatabaseArgs { dir, ..server.database.clone() };
    follow_orders(server, &database, run).or_else(|error| reply::<()>(Err(format!("{error:#}"))))
}

fn follow_orders(server: &Server, database: &DatabaseArgs, run: &RunArgs) -> Result<()> {
    let (graph, database) = linkbench::prepare(database);
    let (cache, recorder) = run.open(&server.cache)?;
    let side = Side { workload: LinkBench::new(&graph, database.open(&cache)?)?, cache, recorder };
    let settle = || {
        let started = Instant::now();
        side.workload.stores().iter().try_for_each(Store::settle)?;
        side.cache.flush().map(|()| started.elapsed())
    };
    settle()?;
    let (mut runner, mut phases, mut settling) = (Runner::new(&side, run), vec![], Duration::ZERO);
    reply(Ok(()))?;
    for line in io::stdin().lines() {
        match serde_json::from_str(&line?)? {
            Order::Run(ops) => {
                let elapsed = runner.run(ops)?;
                settling += settle()?;
                reply(Ok(elapsed))?;
            }
            Order::EndPhase => {
                phases.push((runner.end_phase(), mem::take(&mut settling)));
                reply(Ok(()))?;
            }
            Order::Report => {
                let Ok([(warmup, _), (measured, settling)]) = <[_; 2]>::try_from(phases) else {
                    bail!("a report needs a warm-up and a run");
                };
                side.end_trace()?;
                run.warn_if_behind(&measured);
                let measured = Measurement { warmup, run: measured };
                let flash = flash::describe(&[&database.dir]);
                let report = &mut Report::new(&measured, run, server.cache.dram, &flash);
                if run.verify {
                    side.workload.audit(report)?;
                }
                return reply(Ok(ServerReport {
                    name: server.name,
                    settle_seconds: settling.as_secs_f64(),
                    first_failure: report.first_failure.as_deref(),
                    report,
                }));
            }
        }
    }
    Ok(())
}

fn reply<T: Serialize>(reply: Result<T, String>) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(&reply)?)?)
}
