//! `nvtier probe`: what a device supports, and which I/O mode suits it.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use nvtier::{IoMode, ModeProbe, Probe};
use serde::Serialize;

use crate::output::{Format, printable};
use crate::size;

/// A mode is advised over the default if it saves this share of the latency.
const WORTHWHILE: f64 = 0.15;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  nvtier probe /dev/nvme0n1
  nvtier probe cache.nv --time 10s --json

It only reads, so the device may be in use.")]
pub(crate) struct Args {
    /// A block device, or a file with data on it
    path: PathBuf,

    /// How long to read, over all modes
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, default_value = "3s")]
    time: Duration,

    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    path: String,
    medium: String,
    bytes: u64,
    alignment: Option<u64>,
    poll_queues: bool,
    modes: Vec<Row>,
    advice: Advice,
}

#[derive(Serialize)]
struct Row {
    io: &'static str,
    latency_us: f64,
    cpu_us: f64,
    batched_us: f64,
    fallbacks: Vec<String>,
}

#[derive(Serialize)]
struct Advice {
    io: &'static str,
    reason: String,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let probe = Probe::run(&args.path, args.time)?;
    let modes: Vec<Row> = probe.modes.into_iter().map(Row::from).collect();
    let report = Report {
        path: args.path.display().to_string(),
        medium: probe.medium,
        bytes: probe.size,
        alignment: probe.alignment,
        poll_queues: probe.poll_queues,
        advice: advise(&modes),
        modes,
    };
    args.format.print(&report, |out| show(&report, out))
}

impl From<ModeProbe> for Row {
    fn from(found: ModeProbe) -> Self {
        let micros = |time: Duration| time.as_nanos() as f64 / 1e3;
        Self {
            io: found.mode.name(),
            latency_us: micros(found.latency),
            cpu_us: micros(found.cpu),
            batched_us: micros(found.batched),
            fallbacks: found.fallbacks,
        }
    }
}

/// A mode that fell back is never advised over the default: `mmap` through the page cache, for one,
/// is fast only by taking the DRAM that the cache is there to save.
fn advise(rows: &[Row]) -> Advice {
    let row = |mode: IoMode| rows.iter().find(|row| row.io == mode.name());
    let default = IoMode::default().name();
    let Some(base) = row(IoMode::default()) else { unreachable!("every mode is probed") };
    let gain = |row: &Row| 1.0 - row.latency_us / base.latency_us;
    let faster = [IoMode::Mmap, IoMode::Hybrid, IoMode::Hipri, IoMode::Poll]
        .into_iter()
        .filter_map(row)
        .filter(|row| row.fallbacks.is_empty() && gain(row) >= WORTHWHILE);
    match faster.min_by(|one, other| one.cpu_us.total_cmp(&other.cpu_us)) {
        Some(row) => Advice {
            io: row.io,
            reason: format!(
                "a read takes {:.0}% less time than with {default}, and {:.2} times the CPU",
                gain(row) * 100.0,
                row.cpu_us / base.cpu_us,
            ),
        },
        None => Advice {
            io: default,
            reason: "it is the default, and no mode that works in full here is clearly faster"
                .into(),
        },
    }
}

fn show(report: &Report, out: &mut dyn Write) -> io::Result<()> {
    let Report { path, medium, bytes, alignment, poll_queues, modes, advice } = report;
    writeln!(out, "{}: {medium}, {}", printable(path), size::format(*bytes))?;
    match alignment {
        Some(bytes) => writeln!(out, "Direct I/O:  aligned to {bytes} bytes")?,
        None => writeln!(out, "Direct I/O:  not used")?,
    }
    let queues = if *poll_queues { "yes" } else { "none (for NVMe, set nvme.poll_queues)" };
    writeln!(out, "Poll queues: {queues}")?;

    writeln!(out, "\nRandom reads of 4 KiB, in µs per read:")?;
    writeln!(out, "{:6} {:>9} {:>9} {:>12}", "mode", "latency", "CPU", "32 at once")?;
    let mut notes: Vec<&str> = Vec::new();
    for Row { io, latency_us, cpu_us, batched_us, fallbacks } in modes {
        write!(out, "{io:6} {latency_us:9.2} {cpu_us:9.2} {batched_us:12.2}")?;
        for fallback in fallbacks {
            let known = notes.iter().position(|note| note == fallback);
            notes.extend(known.is_none().then_some(fallback.as_str()));
            write!(out, "  [{}]", known.map_or(notes.len(), |position| position + 1))?;
        }
        writeln!(out)?;
    }
    for (number, note) in (1..).zip(notes) {
        writeln!(out, "[{number}] {note}")?;
    }
    writeln!(out, "\nUse --io {}: {}.", advice.io, advice.reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(io: &'static str, latency_us: f64, cpu_us: f64, fell_back: bool) -> Row {
        let fallbacks = Vec::from_iter(fell_back.then(String::new));
        Row { io, latency_us, cpu_us, batched_us: 1.0, fallbacks }
    }

    #[test]
    fn the_advice_is_the_cheapest_mode_that_is_clearly_faster_and_did_not_fall_back() {
        let advice = |hybrid_latency, poll_fell_back| {
            let hybrid = row("hybrid", hybrid_latency, 6.0, false);
            let poll = row("poll", 10.0, 10.0, poll_fell_back);
            advise(&[row("uring", 15.0, 5.0, false), row("mmap", 1.0, 1.0, true), poll, hybrid]).io
        };
        assert_eq!(advice(11.0, false), "hybrid");
        assert_eq!(advice(14.0, false), "poll");
        assert_eq!(advice(14.0, true), "uring");
    }
}
