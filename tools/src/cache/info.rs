//! `nvtier cache info`: what a device says of itself.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use indicatif::HumanCount;
use nvtier::{CacheDevice, JournalState, Ledger};
use serde::Serialize;

use crate::{number, size};

#[derive(Serialize)]
pub(super) struct Report {
    format_version: u32,
    medium: String,
    capacity: u64,
    segment_bytes: u64,
    segments: u64,
    used_segments: u64,
    retired_segments: u64,
    entries: u64,
    /// `used_segments` and `entries` come from a sample.
    estimated: bool,
    set_devices: u64,
    set_id: String,
    journal: &'static str,
    #[serde(skip)]
    journal_meaning: &'static str,
    formatted_at: String,
    saved_at: String,
    bytes_written: u64,
    write_budget_bytes_per_sec: Option<u64>,
}

impl Report {
    pub(super) fn read(path: &Path) -> nvtier::Result<Self> {
        let (info, ledger) = (CacheDevice::at(path).info()?, Ledger::read(path)?);
        let (journal, journal_meaning) = match info.journal {
            JournalState::Synced => ("synced", "mutable keys survive a power cut"),
            JournalState::Unsynced => {
                ("unsynced", "mutable keys survive a kill, but not a restart of the machine")
            }
            _ => ("incomplete", "an opening now would drop the mutable keys"),
        };
        Ok(Self {
            format_version: info.format_version,
            medium: info.medium,
            capacity: info.capacity,
            segment_bytes: info.segment_bytes,
            segments: info.segments,
            used_segments: info.used_segments,
            retired_segments: info.retired_segments,
            entries: info.entries,
            estimated: info.is_estimate,
            set_devices: info.set_devices,
            set_id: format!("{:016x}", info.set_id),
            journal,
            journal_meaning,
            formatted_at: timestamp(ledger.formatted_at),
            saved_at: timestamp(ledger.saved_at),
            bytes_written: ledger.bytes_written,
            write_budget_bytes_per_sec: ledger.write_budget,
        })
    }

    pub(super) fn write(&self, name: &str, out: &mut dyn Write) -> io::Result<()> {
        let about = if self.estimated { "about " } else { "" };
        let [all, used, retired, entries] =
            [self.segments, self.used_segments, self.retired_segments, self.entries]
                .map(HumanCount);
        let [capacity, segment, written] =
            [self.capacity, self.segment_bytes, self.bytes_written].map(size::format);
        let fills = number::format(self.bytes_written as f64 / self.capacity as f64);
        let budget = self.write_budget_bytes_per_sec.map(|rate| size::format(rate) + "/s");
        let rows = [
            ("format version", self.format_version.to_string()),
            ("size", format!("{capacity}, {}", self.medium)),
            ("segments", format!("{all} of {segment}: {about}{used} in use, {retired} retired")),
            ("entries", format!("{about}{entries}")),
            ("set", format!("{}, id {}", number::whole(self.set_devices, "device"), self.set_id)),
            ("journal", format!("{}: {}", self.journal, self.journal_meaning)),
            ("formatted", self.formatted_at.clone()),
            ("written", format!("{written} by {}, {fills} times its size", self.saved_at)),
            ("write budget", budget.unwrap_or("none".into())),
        ];
        writeln!(out, "{name}")?;
        rows.iter().try_for_each(|(name, value)| writeln!(out, "  {name:<16}{value}"))
    }
}

fn timestamp(time: SystemTime) -> String {
    // The formatter ends with the year 9999.
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.min(last)).to_string()
}
