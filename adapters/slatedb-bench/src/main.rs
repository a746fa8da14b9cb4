//! Sets nvtier's cache for SlateDB beside SlateDB's own. The sides take turns at the same operations.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use nvtier_slatedb_bench::{Process, Report, Setup, work};

const USAGE: &str = "\
adapters/with-minio nvtier-slatedb-bench [OPTIONS]
  --dir DIR              where the caches lie                        [the temporary folder]
  --sides LIST           of nvtier, foyer, foyer-on-insert, disk     [nvtier,foyer,disk]
                         and disk-on-write
  --device-mib N         16 to 65536; the data is four times that    [32]
  --dram-mib N                                                       [an eighth of the device]
  --part-kib N           the disk cache's unit                       [16]
  --value-bytes N        4 to 65536                                  [700]
  --puts SHARE           0 to 1                                      [0.2]
  --tasks N                                                          [8]
  --turns N              of 10,000 operations, after as many again   [10]
  --restart-seconds N    each side's time after kill -9              [60]";

fn main() -> Result<()> {
    let mut arguments = pico_args::Arguments::from_env();
    if let Some(setup) = arguments.opt_value_from_fn("--worker", |it| serde_json::from_str(it))? {
        return tokio::runtime::Runtime::new()?
            .block_on(work(setup, arguments.opt_free_from_str()?));
    }
    let dir: PathBuf = arguments.opt_value_from_str("--dir")?.unwrap_or_else(std::env::temp_dir);
    let sides: Option<String> = arguments.opt_value_from_str("--sides")?;
    let sides: Vec<_> = sides.as_deref().unwrap_or("nvtier,foyer,disk").split(',').collect();
    let mut number =
        |name, default| anyhow::Ok(arguments.opt_value_from_str(name)?.unwrap_or(default));
    let device_mib: u32 = number("--device-mib", 32)?;
    let (dram_mib, part_kib) = (number("--dram-mib", device_mib / 8)?, number("--part-kib", 16)?);
    let (tasks, turns) = (number("--tasks", 8)?, number("--turns", 10)?);
    let value_bytes = number("--value-bytes", 700)?;
    let restart_seconds = number("--restart-seconds", 60)?;
    let put_share = arguments.opt_value_from_str("--puts")?.unwrap_or(0.2);
    let is_valid = (16..=65536).contains(&device_mib)
        && (4..=65536).contains(&value_bytes)
        && (0.0..=1.0).contains(&put_share);
    ensure!(arguments.finish().is_empty() && is_valid && tasks.min(turns) > 0, "usage: {USAGE}");

    let dirs = sides.iter().map(|_| tempfile::tempdir_in(&dir)).collect::<Result<Vec<_>, _>>()?;
    let mut processes = Vec::new();
    for (&side, dir) in sides.iter().zip(&dirs) {
        let setup = Setup {
            side: serde_json::from_value(side.into())?,
            dir: dir.path().into(),
            dram_bytes: u64::from(dram_mib) << 20,
            device_bytes: u64::from(device_mib) << 20,
            part_bytes: part_kib as usize * 1024,
            value_bytes: value_bytes as usize,
            turn_operations: 10_000,
            put_share,
            tasks: tasks as usize,
        };
        processes.push(Process::start(&std::env::current_exe()?, setup)?);
    }
    row("", sides.iter().map(ToString::to_string));
    steady_state(&mut processes, turns as usize)?;
    restart(processes, restart_seconds.into())
}

fn steady_state(processes: &mut [Process], turns: usize) -> Result<()> {
    let mut reports = vec![Vec::new(); processes.len()];
    for _ in 0..2 * turns {
        for (process, reports) in processes.iter_mut().zip(&mut reports) {
            reports.push(process.turn()?);
        }
    }
    let measured: Vec<_> = reports.iter().map(|it| &it[turns - 1..]).collect();
    let growth = |label, figure: fn(&Report) -> f64| {
        row(label, measured.iter().map(|it| format!("{:.1}", figure(&it[turns]) - figure(&it[0]))));
    };
    growth("Requests, thousands", |it| it.requests as f64 / 1e3);
    growth("MiB fetched", |it| mib(it.bytes_fetched));
    growth("MiB written", |it| mib(it.bytes_written));
    growth("  deleted while in page cache", |it| mib(it.bytes_cancelled));
    growth("Turns with a compaction", |it| it.compactions as f64);
    growth("Seconds", |it| it.seconds);
    row("Time against the first", measured.iter().map(|it| time_ratio(it, measured[0])));
    let resident =
        |it: &Report| format!("{:.0} ({:.0})", mib(it.resident_bytes), mib(it.peak_resident_bytes));
    row("MiB resident (peak)", measured.iter().map(|it| resident(&it[turns])));
    row("Hits", measured.iter().map(|it| hits(&it[0], &it[turns])));
    row("Hits from cold, first turn", reports.iter().map(|it| hits(&Report::default(), &it[0])));
    Ok(())
}

fn restart(processes: Vec<Process>, seconds: f64) -> Result<()> {
    let (mut first_turns, mut wholes) = (Vec::new(), Vec::new());
    for process in processes {
        let mut process = process.kill_and_restart(Duration::from_millis(200))?;
        let opened = process.report();
        first_turns.push(hits(&opened, &process.turn()?));
        while process.report().seconds < seconds {
            process.turn()?;
        }
        wholes.push(hits(&opened, &process.report()));
    }
    row("Hits after kill -9, first turn", first_turns);
    row(&format!("Hits after kill -9, first {seconds} s"), wholes);
    Ok(())
}

/// One less the requests per get.
fn hits(from: &Report, to: &Report) -> String {
    let misses = (to.requests - from.requests) as f64 / (to.gets - from.gets) as f64;
    format!("{:.1}%", 100.0 * (1.0 - misses))
}

/// The median over the turns, and the range.
fn time_ratio(side: &[Report], first: &[Report]) -> String {
    let time = |pair: &[Report]| pair[1].seconds - pair[0].seconds;
    let mut ratios: Vec<_> =
        side.windows(2).zip(first.windows(2)).map(|(a, b)| time(a) / time(b)).collect();
    ratios.sort_by(f64::total_cmp);
    format!("{:.2} ({:.2} to {:.2})", ratios[ratios.len() / 2], ratios[0], ratios[ratios.len() - 1])
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

fn row(label: &str, cells: impl IntoIterator<Item = String>) {
    println!(
        "{label:32}{}",
        cells.into_iter().map(|cell| format!("{cell:>22}")).collect::<String>()
    );
}
