//! A drive's own counters, from the output of `smartctl` or `nvme smart-log`.
//!
//! [`json`] and [`text`] copy what a report says into a [`Drive`], and judge nothing. Then
//! [`written`], [`hours`] and [`life`] each work out one figure, and note how far it can be trusted.

mod attribute;
mod digits;
mod drive;
mod hours;
mod json;
mod life;
mod paste;
mod text;
mod units;
mod written;

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};

use self::drive::{ADVICE, Drive};
use super::report::{Writes, YEAR_SECS};
use crate::number::{self, span};
use crate::size;
use crate::text::lines::{self, Lines};

/// A report with all its logs has some tens of kilobytes.
const MAX_REPORT_BYTES: u64 = 16 << 20;

/// What the user knows better than the report.
#[derive(Clone, Copy, Default)]
pub(super) struct Overrides {
    /// The bytes in one unit of a SATA drive's write counter.
    pub(super) unit: Option<u64>,
    pub(super) hours: Option<u64>,
}

pub(super) fn read(path: &Path, overrides: Overrides) -> Result<Writes> {
    let (source, name, _) = lines::open(path)?;
    let mut bytes = Vec::new();
    let read = source.take(MAX_REPORT_BYTES + 1).read_to_end(&mut bytes);
    if read.with_context(|| format!("{name}: cannot read"))? as u64 > MAX_REPORT_BYTES {
        bail!("{name}: is larger than the limit of {}; {ADVICE}", size::format(MAX_REPORT_BYTES));
    }
    parse(&bytes, &name, overrides)
}

pub(super) fn parse(bytes: &[u8], name: &str, overrides: Overrides) -> Result<Writes> {
    let writes =
        interpret(&parse_drive(bytes, name)?, overrides).with_context(|| name.to_owned())?;
    Ok(Writes { source: name.into(), ..writes })
}

fn parse_drive(bytes: &[u8], name: &str) -> Result<Drive> {
    // A report in a legacy code page is ASCII but for the separators in its numbers.
    let is_utf16 = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    let bytes = if is_utf16 {
        bytes.into()
    } else {
        String::from_utf8_lossy(bytes).into_owned().into_bytes()
    };
    let lines = || Lines::new(io::Cursor::new(bytes.clone()), name.into());
    match json::find(lines()?, name)? {
        json::Found::Report(report) => json::parse(&report).with_context(|| name.to_owned()),
        json::Found::Nothing => text::parse(lines()?, name),
        // Some releases of nvme-cli put a locale's separators in bare numbers. That is no JSON, but
        // each line still reads as a name and a value.
        json::Found::Localised(error) => {
            text::parse(lines()?, name).ok().filter(Drive::has_write_counter).ok_or(error)
        }
    }
}

fn interpret(drive: &Drive, overrides: Overrides) -> Result<Writes> {
    let mut notes = Vec::new();
    let hours = overrides.hours.map(u128::from).or_else(|| hours::power_on(drive, &mut notes));
    let counters = written::counters(drive, hours, overrides.unit, &mut notes)?;
    let bytes_written = counters.first().map(|counter| counter.bytes_written);
    let life = life::estimate(drive, bytes_written, &mut notes);

    let worn_out = life
        .worn_out
        .as_ref()
        .map(|sign| format!("the drive is worn out, as {sign}, but the report "))
        .unwrap_or_default();
    let Some(bytes_written) = bytes_written else {
        bail!(
            "{worn_out}has no write counter (data_units_written, or its like for SATA or SAS); {}",
            drive.advice()
        );
    };
    let Some(hours) = hours else {
        bail!(
            "{worn_out}has no power_on_hours that can be right, so it gives no rate; add --power-on-hours"
        );
    };

    let seconds = hours.max(1) as f64 * 3600.0;
    if let Some(percent @ 10..100) = life.percent_used.filter(|_| life.worn_out.is_none()) {
        let years = seconds / YEAR_SECS * (100 - percent) as f64 / percent as f64;
        notes.push(format!(
            "At the pace of its own estimate, the drive wears out in {}.",
            number::count(years, "year")
        ));
    }
    notes.push("The rate is the mean of the drive's whole life, from all writers.".into());
    if hours < 24 {
        notes.push("The drive counts whole hours, and has run for less than a day.".into());
    }
    Ok(Writes {
        model: drive.model.clone(),
        capacity: drive.capacity,
        bytes_written,
        counters,
        bytes_per_sec: bytes_written as f64 / seconds,
        period: format!("over {} powered on", span(seconds)),
        percent_used: life.percent_used,
        worn_out: life.worn_out,
        notes,
        ..Writes::default()
    })
}

#[cfg(test)]
mod tests;
