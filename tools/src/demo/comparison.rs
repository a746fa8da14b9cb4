//! The demo's result, for someone who has not met nvtier before.

use std::collections::BTreeSet;
use std::io::{self, Write};

use indicatif::HumanCount;

use crate::bench::report::Report;
use crate::output::printable;
use crate::size;

/// Gives the text that one row has for one side.
type Cell<'a> = &'a dyn Fn(&Report) -> String;

/// `sides` are large DRAM, small DRAM, and small DRAM plus NVM.
pub(super) fn write(out: &mut dyn Write, file_bytes: u64, sides: [&Report; 3]) -> io::Result<()> {
    let [large, small, tiered] = sides;
    writeln!(
        out,
        "The same reads of a social graph ({} of tables), through three caches:\n",
        size::format(file_bytes)
    )?;
    write_table(out, sides)?;

    let speed = |other: &Report| tiered.ops_per_sec / other.ops_per_sec;
    writeln!(
        out,
        "\nWith NVM, small DRAM ran at {:.2} times its speed alone, and {:.2} times that of large DRAM.\n",
        speed(small),
        speed(large)
    )?;

    writeln!(out, "NVM       {}", printable(&tiered.medium))?;
    writeln!(out, "flash     {}", tiered.flash_medium)?;
    for fallback in sides.iter().flat_map(|side| &side.fallbacks).collect::<BTreeSet<_>>() {
        writeln!(out, "fallback  {}", printable(fallback))?;
    }
    let (ops, warmup) = (HumanCount(tiered.ops), HumanCount(tiered.warmup_ops));
    writeln!(
        out,
        "run       {ops} operations each, in turns, after {warmup} to warm up; threads: {}",
        tiered.threads
    )?;
    let errors: u64 = sides.iter().map(|side| side.errors).sum();
    let wrong: u64 = sides.iter().map(|side| side.wrong_values).sum();
    writeln!(out, "checked   every value: {wrong} wrong, {errors} errors")?;
    writeln!(out, "\nTo try your own RocksDB files: nvtier bench tables DIR")
}

fn write_table(out: &mut dyn Write, sides: [&Report; 3]) -> io::Result<()> {
    let on_nvm = |side: &Report, text| if side.nvm.capacity > 0 { text } else { "-".into() };
    let share = |side: &Report, blocks| format!("{:.1}%", side.blocks.percent(blocks));
    let rows: [(&str, Cell); 11] = [
        ("DRAM cache", &|side| size::format(side.dram.capacity)),
        ("DRAM for indexes", &|side| size::format(side.index_bytes())),
        ("NVM cache", &|side| on_nvm(side, size::format(side.nvm.capacity))),
        ("operations per second", &|side| HumanCount(side.ops_per_sec.round() as u64).to_string()),
        ("mean latency", &|side| format!("{:.0} µs", side.latency_us.mean)),
        ("99th percentile latency", &|side| format!("{:.0} µs", side.latency_us.p99)),
        ("flash reads per operation", &|side| format!("{:.3}", side.flash_reads_per_op)),
        ("blocks found in DRAM", &|side| share(side, side.blocks.dram_hits)),
        ("blocks found in NVM", &|side| on_nvm(side, share(side, side.blocks.nvm_hits))),
        ("blocks read from flash", &|side| share(side, side.blocks.flash_reads)),
        ("written to NVM", &|side| on_nvm(side, size::format(side.nvm.bytes_written))),
    ];
    let mut line = |label: &str, [large, small, tiered]: [String; 3]| {
        writeln!(out, "{label:<26}{large:>12}{small:>14}{tiered:>20}")
    };
    line("", ["large DRAM", "small DRAM", "small DRAM + NVM"].map(String::from))?;
    rows.into_iter().try_for_each(|(label, cell)| line(label, sides.map(cell)))
}
