//! [`CacheStats`] in Prometheus's text format.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use super::latency::Latency;
use super::stats::{CacheStats, NvmStats};

impl CacheStats {
    /// These figures in Prometheus's text format, with names that start with `nvtier_`.
    ///
    /// ```
    /// let cache = nvtier::Cache::builder().open()?;
    /// let text = cache.stats().prometheus().to_string();
    /// assert!(text.contains("nvtier_lookups_total{outcome=\"dram_hit\"} 0\n"));
    /// # Ok::<(), nvtier::Error>(())
    /// ```
    pub fn prometheus(&self) -> impl Display {
        fmt::from_fn(|out| write_stats(&mut Exposition(out), self))
    }
}

fn write_stats(out: &mut Exposition<'_, '_>, stats: &CacheStats) -> fmt::Result {
    let lookups = [
        ("dram_hit", stats.dram_hits),
        ("nvm_hit", stats.nvm_hits),
        ("flash_read", stats.flash_reads),
        ("miss", stats.misses),
    ];
    out.labelled("lookups_total", "Lookups of blocks.", "outcome", lookups)?;
    let unusable = [("expired", stats.expired), ("undecodable", stats.undecodable)];
    out.labelled("unusable_values_total", "Typed values that were misses.", "reason", unusable)?;
    out.single("dram_entries", "Blocks in the DRAM tier.", stats.dram_entries)?;
    out.single("dram_bytes", "Bytes in the DRAM tier.", stats.dram_bytes)?;
    out.single("pinned_bytes", "Bytes that open tables hold.", stats.pinned_bytes)?;
    out.head("read_seconds", "Time to read a block; DRAM hits are sampled.", "histogram")?;
    out.histogram("dram", &stats.dram_latency)?;
    out.histogram("nvm", &stats.nvm_latency)?;
    out.histogram("flash", &stats.flash_latency)?;
    let fallbacks = stats.fallbacks.iter().map(|reason| (reason.as_str(), 1));
    out.labelled("fallback", "A slower path that had to be taken.", "reason", fallbacks)?;
    stats.nvm.as_ref().map_or(Ok(()), |nvm| write_nvm(out, nvm))
}

fn write_nvm(out: &mut Exposition<'_, '_>, nvm: &NvmStats) -> fmt::Result {
    out.labelled("nvm_info", "What the NVM tier is on.", "medium", [(&*nvm.medium, 1)])?;
    for (name, help, value) in [
        ("nvm_healthy", "0 while the device is out of use.", nvm.healthy.into()),
        ("nvm_capacity_bytes", "Size of the NVM tier.", nvm.capacity),
        ("nvm_entries", "Blocks on the device.", nvm.entries),
        ("nvm_recovered_entries", "Blocks found at opening.", nvm.recovered),
        ("nvm_retired_segments", "Segments out of use after failures.", nvm.retired_segments),
        ("nvm_queued_blocks", "Blocks that wait to be written.", nvm.queued),
        ("nvm_read_bytes_total", "Bytes read.", nvm.bytes_read),
        ("nvm_written_bytes_total", "Bytes written, with padding and metadata.", nvm.bytes_written),
        ("nvm_offered_blocks_total", "Blocks put forward.", nvm.offered),
        ("nvm_written_blocks_total", "Offered blocks that were written.", nvm.written),
        ("nvm_evicted_blocks_total", "Blocks dropped to make room.", nvm.evicted),
        ("nvm_rescued_blocks_total", "Blocks written again for their hits.", nvm.rescued),
    ] {
        out.single(name, help, value)?;
    }
    out.scalar_head("nvm_recovery_ratio", "Share of the device that opening has gone through.")?;
    writeln!(out.0, "nvtier_nvm_recovery_ratio {}", nvm.recovery_progress)?;
    write_devices(out, &nvm.devices)?;
    let skipped = nvm.skipped.by_reason();
    out.labelled("nvm_skipped_blocks_total", "Offered blocks not written.", "reason", skipped)?;
    let errors = [("read", nvm.read_errors), ("write", nvm.write_errors)];
    out.labelled("nvm_errors_total", "Failures of the device.", "operation", errors)?;
    let memory = [
        ("index", nvm.index_bytes),
        ("admission", nvm.admission_bytes),
        ("buffer", nvm.buffer_bytes),
    ];
    out.labelled("nvm_memory_bytes", "DRAM that the NVM tier takes.", "use", memory)
}

fn write_devices(out: &mut Exposition<'_, '_>, devices: &[NvmStats]) -> fmt::Result {
    let mut each = |name: &str, help, value: fn(&NvmStats) -> f64| {
        let values = devices.iter().map(|device| (&*device.path, value(device)));
        out.labelled(&format!("nvm_device_{name}"), help, "path", values)
    };
    each("healthy", "0 while this device is missing or out of use.", |it| it.healthy.into())?;
    each("recovery_ratio", "Share of it that opening has gone through.", |it| {
        it.recovery_progress
    })?;
    each("capacity_bytes", "Size of this device.", |it| it.capacity as f64)?;
    each("entries", "Blocks on this device.", |it| it.entries as f64)?;
    each("retired_segments", "Its segments that are out of use.", |it| it.retired_segments as f64)?;
    each("read_bytes_total", "Bytes read from this device.", |it| it.bytes_read as f64)?;
    each("written_bytes_total", "Bytes written to this device.", |it| it.bytes_written as f64)?;
    each("read_errors_total", "Its failed or damaged reads.", |it| it.read_errors as f64)?;
    each("write_errors_total", "Its failed writes and syncs.", |it| it.write_errors as f64)
}

struct Exposition<'a, 'b>(&'a mut Formatter<'b>);

impl Exposition<'_, '_> {
    fn head(&mut self, name: &str, help: &str, kind: &str) -> fmt::Result {
        writeln!(self.0, "# HELP nvtier_{name} {help}\n# TYPE nvtier_{name} {kind}")
    }

    fn scalar_head(&mut self, name: &str, help: &str) -> fmt::Result {
        self.head(name, help, if name.ends_with("_total") { "counter" } else { "gauge" })
    }

    fn single(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.scalar_head(name, help)?;
        writeln!(self.0, "nvtier_{name} {value}")
    }

    fn labelled<'t>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'t str, impl Display)>,
    ) -> fmt::Result {
        self.scalar_head(name, help)?;
        values.into_iter().try_for_each(|(text, value)| {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            writeln!(self.0, "nvtier_{name}{{{label}=\"{text}\"}} {value}")
        })
    }

    fn histogram(&mut self, tier: &str, latency: &Latency) -> fmt::Result {
        let name = "nvtier_read_seconds";
        let shown = Duration::from_nanos(64)..Duration::from_secs(2);
        for (end, count) in latency.cumulative() {
            if shown.contains(&end) && end.as_nanos().is_power_of_two() {
                let end = end.as_secs_f64();
                writeln!(self.0, "{name}_bucket{{tier=\"{tier}\",le=\"{end}\"}} {count}")?;
            }
        }
        let (count, sum) = (latency.samples(), latency.total().as_secs_f64());
        writeln!(self.0, "{name}_bucket{{tier=\"{tier}\",le=\"+Inf\"}} {count}")?;
        writeln!(self.0, "{name}_sum{{tier=\"{tier}\"}} {sum}")?;
        writeln!(self.0, "{name}_count{{tier=\"{tier}\"}} {count}")
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crate::{Admission, Cache, Key};

    #[test]
    fn counts_are_exposed_and_users_text_stays_text() {
        let builder = Cache::builder().dram(0).nvm_stand_in(2 << 20, Duration::ZERO);
        let cache = builder.admission(Admission::All).open().unwrap();
        cache.insert(Key::immutable(1), "block").unwrap();
        cache.insert(Key::immutable(1), "block").unwrap();
        cache.get(Key::immutable(1)).unwrap();
        cache.note_fallback("a\\b\"} 0\nnvtier_forged 1".into());

        let text = cache.stats().prometheus().to_string();
        for line in [
            r#"nvtier_lookups_total{outcome="nvm_hit"} 1"#,
            r#"nvtier_nvm_skipped_blocks_total{reason="present"} 1"#,
            r#"nvtier_read_seconds_bucket{tier="nvm",le="+Inf"} 1"#,
            r#"nvtier_read_seconds_bucket{tier="flash",le="0.000001024"} 0"#,
            r#"nvtier_fallback{reason="a\\b\"} 0\nnvtier_forged 1"} 1"#,
            "nvtier_nvm_recovery_ratio 1",
            "# TYPE nvtier_nvm_written_bytes_total counter",
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in:\n{text}");
        }
    }
}
