//! A report in words.

use std::io::{self, Write};

use indicatif::HumanCount;

use super::{Device, Latency, Report, StoreFigures, Unit, percent};
use crate::output::printable;
use crate::{number, size};

impl Report {
    pub(crate) fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        self.write_setting(out)?;
        writeln!(out)?;
        self.write_speed(out)?;
        writeln!(out)?;
        self.write_traffic(out)?;
        if let Some(store) = &self.store {
            store.write(out)?;
        }
        if let Some(bytes) = self.peak_rss_bytes {
            writeln!(out, "\nThe process's resident memory peaked at {}.", size::format(bytes))?;
        }
        let wrong = match self.verified {
            true => format!("{} wrong values", self.wrong_values),
            false => "values not checked (see --verify)".into(),
        };
        writeln!(out, "\n{} errors, {wrong}", self.errors)
    }

    fn write_setting(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { dram, nvm, .. } = self;
        writeln!(out, "flash     {}", self.flash_medium)?;
        let [capacity, pinned] = [dram.capacity, dram.pinned_bytes].map(size::format);
        let besides = match self.unit {
            Unit::Blocks => format!("{pinned} of indexes and filters pinned by tables"),
            Unit::Records => "the index".into(),
        };
        writeln!(out, "DRAM      {capacity}, and {besides}")?;
        match nvm.capacity {
            0 => writeln!(out, "NVM       none")?,
            bytes => {
                writeln!(out, "NVM       {}, {}", size::format(bytes), printable(&self.medium))?
            }
        }
        let is_notable = |device: &&Device| {
            nvm.devices.len() > 1 || !device.healthy || device.retired_segments > 0
        };
        nvm.devices.iter().filter(is_notable).try_for_each(|device| device.write(out))?;
        if nvm.recovered > 0 {
            writeln!(
                out,
                "          started with {} blocks from an earlier run",
                HumanCount(nvm.recovered)
            )?;
        }
        for fallback in &self.fallbacks {
            writeln!(out, "fallback  {}", printable(fallback))?;
        }
        let (ops, warmup) = (HumanCount(self.ops), HumanCount(self.warmup_ops));
        writeln!(
            out,
            "run       {ops} operations after {warmup} to warm up; threads: {}",
            self.threads
        )
    }

    fn write_speed(&self, out: &mut dyn Write) -> io::Result<()> {
        let rate = HumanCount(self.ops_per_sec.round() as u64);
        writeln!(out, "{rate} operations per second, for {:.1} s\n", self.seconds)?;
        if let Some(rate) = self.rate.map(HumanCount) {
            writeln!(out, "At a fixed {rate} per second, latency counts from the intended start.")?;
        }
        writeln!(out, "latency, µs         count      mean       p50       p99     p99.9")?;
        let ran = self.operations.iter().filter(|op| op.ops > 0);
        let each = ran.map(|op| (op.name, op.ops, &op.latency_us));
        for (name, ops, Latency { mean, p50, p99, p999 }) in
            each.chain([("all", self.ops, &self.latency_us)])
        {
            let ops = HumanCount(ops).to_string();
            writeln!(out, "{name:<12} {ops:>12} {mean:>9.1} {p50:>9.1} {p99:>9.1} {p999:>9.1}")?;
        }
        Ok(())
    }

    fn write_traffic(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { blocks, nvm, .. } = self;
        let heading = if self.unit == Unit::Blocks { "blocks from" } else { "records from" };
        writeln!(out, "{heading:<12}        count     share   per operation")?;
        for (tier, count) in
            [("DRAM", blocks.dram_hits), ("NVM", blocks.nvm_hits), ("flash", blocks.flash_reads)]
        {
            let (percent, per_op) = (blocks.percent(count), count as f64 / self.ops as f64);
            let count = HumanCount(count).to_string();
            writeln!(out, "{tier:<12} {count:>12} {percent:>8.1}% {per_op:>15.3}")?;
        }
        if nvm.capacity == 0 {
            return Ok(());
        }
        let spared = percent(blocks.nvm_hits, blocks.nvm_hits + blocks.flash_reads);
        writeln!(out, "\nNVM served {spared:.1}% of the reads that would have gone to flash.")?;
        let [read, written, warmup] =
            [nvm.bytes_read, nvm.bytes_written, nvm.warmup_bytes_written].map(size::format);
        writeln!(
            out,
            "It read {read} and wrote {written}, after writing {warmup} in the warm-up."
        )?;
        let (read, written) = (nvm.bytes_read_per_op, nvm.bytes_written_per_op);
        writeln!(out, "Per operation, that is {read:.0} bytes read and {written:.0} written.")?;
        if self.unit == Unit::Records {
            return Ok(());
        }
        if nvm.recovered == 0 && nvm.warmup_bytes_written < nvm.capacity {
            writeln!(
                out,
                "The warm-up did not fill it, so a longer --warmup may raise its share."
            )?;
        }
        let index = size::format(nvm.index_bytes + nvm.admission_bytes);
        let entries = HumanCount(nvm.entries);
        writeln!(out, "It holds {entries} blocks. Its index and admission take {index} of DRAM.")
    }
}

impl Device {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        write!(out, "          {}: ", printable(&self.path))?;
        if self.capacity == 0 {
            return writeln!(out, "missing");
        }
        write!(out, "{}, {}", size::format(self.capacity), number::whole(self.entries, "block"))?;
        if self.retired_segments > 0 {
            write!(out, ", {}", number::whole(self.retired_segments, "retired segment"))?;
        }
        writeln!(out, "{}", if self.healthy { "" } else { ", failing" })
    }
}

impl StoreFigures {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let [tables, flushed, compacted] =
            [self.table_bytes, self.bytes_flushed, self.bytes_compacted].map(size::format);
        writeln!(out, "\nThe database holds {tables} of tables.")?;
        writeln!(
            out,
            "Flushes wrote {flushed} and compactions {compacted}. Writes stalled for {:.2} s.",
            self.stall_seconds
        )
    }
}
