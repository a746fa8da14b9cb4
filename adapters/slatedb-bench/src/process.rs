//! Starting a side's process, giving it turns, and killing it.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::setup::Setup;
use crate::worker::Report;

/// A process with one side's database. It is killed when this is dropped.
pub struct Process {
    program: PathBuf,
    setup: Setup,
    child: Child,
    output: BufReader<ChildStdout>,
    next_turn: u64,
    report: Report,
}

impl Process {
    /// Loads a new database, and opens it with a cold cache. `program` is this crate's.
    pub fn start(program: &Path, setup: Setup) -> Result<Self> {
        ensure!(worker(program, &setup)?.status()?.success(), "loading the data failed");
        Self::open(program.into(), setup, 0)
    }

    /// Runs the next turn.
    pub fn turn(&mut self) -> Result<Report> {
        self.begin_turn()?;
        self.read_report()
    }

    /// As of the last turn.
    pub fn report(&self) -> Report {
        self.report
    }

    /// Sends SIGKILL this far into the next turn, and starts another process on the same files.
    pub fn kill_and_restart(mut self, delay: Duration) -> Result<Self> {
        self.begin_turn()?;
        std::thread::sleep(delay);
        ensure!(self.child.try_wait()?.is_none(), "{:?} has failed", self.setup.side);
        let (program, setup, turn) = (self.program.clone(), self.setup.clone(), self.next_turn);
        drop(self);
        Self::open(program, setup, turn)
    }

    fn open(program: PathBuf, setup: Setup, next_turn: u64) -> Result<Self> {
        let mut command = worker(&program, &setup)?;
        command.arg(next_turn.to_string()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn()?;
        let output = BufReader::new(child.stdout.take().context("no pipe")?);
        let mut process =
            Self { program, setup, child, output, next_turn, report: Report::default() };
        process.read_report().map(|_| process)
    }

    fn begin_turn(&mut self) -> Result<()> {
        self.next_turn += 1;
        Ok(self.child.stdin.as_mut().context("no pipe")?.write_all(b"\n")?)
    }

    fn read_report(&mut self) -> Result<Report> {
        let mut line = String::new();
        ensure!(self.output.read_line(&mut line)? > 0, "{:?} has failed", self.setup.side);
        self.report = serde_json::from_str(&line)?;
        Ok(self.report)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}

fn worker(program: &Path, setup: &Setup) -> Result<Command> {
    let mut command = Command::new(program);
    command.arg("--worker").arg(serde_json::to_string(setup)?);
    Ok(command)
}
