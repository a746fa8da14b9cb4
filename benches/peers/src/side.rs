//! The sides of a comparison, which take turns.
//!
//! Each side is a process, and is stopped between its turns. So none pays for another's compactions,
//! spinning threads or heap, and none gets its own background work done for free.

use std::io::{Read, Write};
use std::iter::Sum;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use std::{panic, process, thread};

use anyhow::{Error, Result, anyhow};
use bytemuck::{Pod, Zeroable};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::time::ClockId;
use nix::unistd::{ForkResult, Pid, fork};

/// What a side did in one turn.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    pub ops: f64,
    pub seconds: f64,
    /// Of all its threads.
    pub cpu_seconds: f64,
    pub flash_reads: f64,
    /// The rows that LinkBench's lists returned.
    pub listed: f64,
    pub bytes: f64,
    /// The most that the process had.
    pub threads: f64,
}

impl Sum for Sample {
    fn sum<I: Iterator<Item = Self>>(samples: I) -> Self {
        samples.fold(Self::default(), |a, b| Self {
            ops: a.ops + b.ops,
            seconds: a.seconds + b.seconds,
            cpu_seconds: a.cpu_seconds + b.cpu_seconds,
            flash_reads: a.flash_reads + b.flash_reads,
            listed: a.listed + b.listed,
            bytes: a.bytes + b.bytes,
            threads: a.threads.max(b.threads),
        })
    }
}

pub struct Stopwatch(Instant, Duration);

impl Stopwatch {
    pub fn start() -> Self {
        Self(Instant::now(), cpu_time())
    }

    pub fn stop(&self, ops: u64) -> Sample {
        let seconds = self.0.elapsed().as_secs_f64();
        let cpu_seconds = (cpu_time() - self.1).as_secs_f64();
        Sample { ops: ops as f64, seconds, cpu_seconds, ..Sample::default() }
    }
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_PROCESS_CPUTIME_ID.now().expect("Linux has this clock").into()
}

/// Runs `work` on a thread for each of `clients`.
pub fn in_parallel<C: Send, T: Send>(
    clients: &mut [C],
    work: impl Fn(&mut C) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(clients.iter_mut().map(|it| scope.spawn(|| work(it))));
        threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|e| panic::resume_unwind(e)))
            .collect()
    })
}

/// A side's own end of the line.
pub struct Turns(UnixStream);

impl Turns {
    /// Ends this turn, and waits for the next.
    pub fn pass(&mut self, sample: Sample) -> Result<()> {
        self.0.write_all(bytemuck::bytes_of(&sample))?;
        Ok(self.0.read_exact(&mut [0])?)
    }

    /// Ends the preparations, and runs `turn` for as long as the side lives.
    pub fn repeat(&mut self, mut turn: impl FnMut() -> Result<Sample>) -> Result<()> {
        self.pass(Sample::default())?;
        loop {
            self.pass(turn()?)?;
        }
    }
}

pub struct Side {
    name: String,
    process: Pid,
    line: UnixStream,
}

/// A side's samples, one for each round.
pub struct Series {
    pub name: String,
    pub samples: Vec<Sample>,
}

impl Side {
    /// Starts `play` in a new process. It prepares, beside the other sides, until it first passes.
    pub fn start(name: &str, play: impl FnOnce(&mut Turns) -> Result<()>) -> Result<Self> {
        let (line, far_end) = UnixStream::pair()?;
        // SAFETY: only sides start threads, so this process has just the one.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            return Ok(Self { name: name.into(), process: child, line });
        }
        // The child never returns or unwinds into the parent's frames, which own the other sides.
        let played = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            set_pdeathsig(Signal::SIGKILL)?;
            let mut turns = Turns(far_end);
            play(&mut turns).inspect_err(|error| eprintln!("{name}: {error:#}"))
        }));
        process::exit(i32::from(!matches!(played, Ok(Ok(())))))
    }

    fn take_turn(&mut self) -> Result<Sample> {
        kill(self.process, Signal::SIGCONT)?;
        self.line.write_all(&[0]).map_err(|_| self.failure())?;
        self.wait()
    }

    fn wait(&mut self) -> Result<Sample> {
        let mut sample = Sample::default();
        let read = self.line.read_exact(bytemuck::bytes_of_mut(&mut sample));
        read.map_err(|_| self.failure())?;
        kill(self.process, Signal::SIGSTOP)?;
        Ok(sample)
    }

    /// Says how the process ended, once it has hung up. It is left for `drop` to reap.
    fn failure(&self) -> Error {
        match waitid(Id::Pid(self.process), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT) {
            Ok(WaitStatus::Signaled(_, signal, _)) => anyhow!("{} died of {signal}", self.name),
            _ => anyhow!("{} failed", self.name),
        }
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        let _ = kill(self.process, Signal::SIGKILL).and_then(|()| waitpid(self.process, None));
    }
}

/// Gives each side a turn in each round, in an order that rotates.
pub fn alternate(mut sides: Vec<Side>, rounds: u32) -> Result<Vec<Series>> {
    let mut series = Vec::new();
    for side in &mut sides {
        side.wait()?;
        series.push(Series { name: side.name.clone(), samples: Vec::new() });
    }
    for round in 0..rounds as usize {
        for place in 0..sides.len() {
            let at = (round + place) % sides.len();
            series[at].samples.push(sides[at].take_turn()?);
        }
    }
    Ok(series)
}
