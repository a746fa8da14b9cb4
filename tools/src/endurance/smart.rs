//! A drive's own counters, from the JSON of `smartctl` or `nvme smart-log`.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde_json::Value;
use serde_json::error::Category;

use super::report::Writes;
use crate::number::span;
use crate::size;
use crate::text::lines::{self, Lines};

/// A report with all its logs has some tens of kilobytes.
const MAX_REPORT_BYTES: u64 = 16 << 20;
const NVME_UNIT_BYTES: u128 = 512_000;
const ADVICE: &str = "give the output of `smartctl -j -x` or `nvme smart-log -o json`";

pub(super) fn read(path: &Path) -> Result<Writes> {
    let (source, name, _) = lines::open(path)?;
    let mut bytes = Vec::new();
    let read = source.take(MAX_REPORT_BYTES + 1).read_to_end(&mut bytes);
    if read.with_context(|| format!("{name}: cannot read"))? as u64 > MAX_REPORT_BYTES {
        bail!("{name}: is larger than the limit of {}; {ADVICE}", size::format(MAX_REPORT_BYTES));
    }
    let report = find_json(Lines::new(io::Cursor::new(bytes), name.clone())?, &name)?;
    let writes = interpret(&report).with_context(|| name.clone())?;
    Ok(Writes { source: name, ..writes })
}

/// Takes the one JSON object from between whatever else a terminal showed.
fn find_json(mut lines: Lines, name: &str) -> Result<Value> {
    if !skip_to_object(&mut lines)? {
        bail!("{name}: holds no JSON report; {ADVICE}");
    }
    let mut text = Text { unread: lines.line().bytes().collect(), lines: &mut lines };
    let report = Value::deserialize(&mut serde_json::Deserializer::from_reader(&mut text));
    let second_on_line = text.unread.contains(&b'{');
    let report = report.map_err(|error| match error.classify() {
        Category::Io => io::Error::from(error).into(),
        Category::Eof => anyhow!("{name}: ends in the middle of its JSON; save the report again"),
        _ => lines.error(format_args!("is not valid JSON; {ADVICE}")),
    })?;
    if second_on_line || skip_to_object(&mut lines)? {
        return Err(lines.error("starts a second report; give one drive's at a time"));
    }
    Ok(report)
}

fn skip_to_object(lines: &mut Lines) -> Result<bool> {
    while lines.advance(ADVICE)? {
        if lines.line().trim_start().starts_with('{') {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Feeds the parser line by line, so that `lines` stands where the parser stops.
struct Text<'a> {
    lines: &'a mut Lines,
    unread: VecDeque<u8>,
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && self.lines.advance(ADVICE).map_err(io::Error::other)? {
            self.unread.push_back(b'\n');
            self.unread.extend(self.lines.line().bytes());
        }
        self.unread.read(buffer)
    }
}

fn interpret(report: &Value) -> Result<Writes> {
    // smartctl nests the NVMe log; nvme-cli prints nothing else.
    let log = report.get("nvme_smart_health_information_log").unwrap_or(report);
    let bytes_written = bytes_written(report, log)?;
    let hours = first_counter(&[
        (log, "power_on_hours"),
        (&report["power_on_time"], "hours"),
        (ata_statistic(report, "Power-on Hours"), "value"),
    ])?
    .context("has no power_on_hours, so it gives no rate; use --write-rate")?;
    let percent_used = first_counter(&[
        (log, "percentage_used"),
        (log, "percent_used"),
        (&report["endurance_used"], "current_percent"),
        (ata_statistic(report, "Percentage Used Endurance Indicator"), "value"),
    ])?;
    // The counters cover all namespaces. A drive that has only one may give its total as zero.
    let capacity =
        [counter(report, "nvme_total_capacity")?, counter(&report["user_capacity"], "bytes")?]
            .into_iter()
            .find_map(|bytes| u64::try_from(bytes?).ok().filter(|&bytes| bytes > 0));

    let mut notes =
        vec!["The rate is the mean of the drive's whole life, from all writers.".into()];
    if hours < 24 {
        notes.push("The drive counts whole hours, and has run for less than a day.".into());
    }
    if percent_used.is_some_and(|percent| percent >= 100) {
        notes.push("By its own estimate, the drive has used up its endurance.".into());
    }
    let seconds = hours.max(1) as f64 * 3600.0;
    Ok(Writes {
        model: report["model_name"].as_str().map(str::to_owned),
        capacity,
        bytes_written,
        bytes_per_sec: bytes_written as f64 / seconds,
        period: format!("over {} powered on", span(seconds)),
        percent_used,
        notes,
        ..Writes::default()
    })
}

fn bytes_written(report: &Value, log: &Value) -> Result<u128> {
    if let Some(units) = counter(log, "data_units_written")? {
        return Ok(units.saturating_mul(NVME_UNIT_BYTES));
    }
    if let Some(sectors) = counter(ata_statistic(report, "Logical Sectors Written"), "value")? {
        let sector = counter(report, "logical_block_size")?
            .context("counts sectors, but has no logical_block_size; run `smartctl -j -x`")?;
        return Ok(sectors.saturating_mul(sector));
    }
    let complaint = items(&report["smartctl"]["messages"]).find(|it| it["severity"] == "error");
    let advice = match complaint.and_then(|message| message["string"].as_str()) {
        Some(complaint) => format!("smartctl said: {complaint}"),
        None if report.get("ata_smart_attributes").is_some() => {
            "SATA attributes count in each vendor's own unit, so run `smartctl -j -x`".into()
        }
        None => ADVICE.into(),
    };
    bail!("has no write counter (data_units_written, or Logical Sectors Written); {advice}")
}

/// An entry of the standard Device Statistics log of a SATA drive, or null.
fn ata_statistic<'a>(report: &'a Value, name: &str) -> &'a Value {
    items(&report["ata_device_statistics"]["pages"])
        .flat_map(|page| items(&page["table"]))
        .find(|entry| entry["name"] == name && entry["flags"]["valid"] != false)
        .unwrap_or(&Value::Null)
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn first_counter(places: &[(&Value, &str)]) -> Result<Option<u128>> {
    places.iter().find_map(|(object, key)| counter(object, key).transpose()).transpose()
}

/// Releases of nvme-cli print a counter as an integer, a float or a string. smartctl adds the exact
/// digits of a very large one as `KEY_s`.
fn counter(object: &Value, key: &str) -> Result<Option<u128>> {
    let value = object.get(format!("{key}_s")).unwrap_or(&object[key]);
    let count = match value {
        Value::Null => return Ok(None),
        Value::Number(number) => number.as_u128().or_else(|| {
            let float = number.as_f64().filter(|float| *float >= 0.0 && float.fract() == 0.0)?;
            Some(float as u128)
        }),
        Value::String(text) => parse_digits(text.trim()),
        _ => None,
    };
    count.map(Some).with_context(|| format!("{key} is {value}, where a whole number belongs"))
}

/// Parses `1234567` or `1,234,567`.
fn parse_digits(text: &str) -> Option<u128> {
    let in_thousands = text.split(',').skip(1).all(|group| group.len() == 3);
    text.replace(',', "").parse().ok().filter(|_| in_thousands)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn find(text: &'static str) -> Result<Value, String> {
        let lines = Lines::new(text.as_bytes(), "in".into()).unwrap();
        find_json(lines, "in").map_err(|error| error.to_string())
    }

    #[test]
    fn text_around_the_report_is_passed_over() {
        let text = "$ smartctl -j /dev/{a}\n\n {\n\"a\":\n{}}\n$ exit";
        assert_eq!(find(text), Ok(json!({"a": {}})));
    }

    #[test]
    fn what_is_not_one_whole_report_is_refused_with_its_line() {
        for (text, message) in [
            ("Data Units Written: 5", "in: holds no JSON"),
            ("{\n\"a\": 1,\n", "in: ends in the middle"),
            ("banner\n\n{\n\n\"a\": x\n}", "in: line 5 is not valid JSON"),
            ("{\n\0}", "in: line 2 has a NUL"),
            ("{}\n{}", "in: line 2 starts a second report"),
            ("{}{}", "in: line 1 starts a second report"),
        ] {
            let error = find(text).unwrap_err();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn a_counter_reads_the_same_in_every_spelling() {
        for value in [json!(1234567), json!(1234567.0), json!("1234567"), json!("1,234,567")] {
            assert_eq!(counter(&json!({"n": value}), "n").unwrap(), Some(1_234_567));
        }
        let large = json!({"n": 1.8446744073709552e19, "n_s": "18446744073709551617"});
        assert_eq!(counter(&large, "n").unwrap(), Some((1 << 64) + 1));
    }

    #[test]
    fn a_counter_that_needs_a_guess_is_refused() {
        for value in [json!(-1), json!(1.5), json!("1.000"), json!("1,5"), json!(""), json!([1])] {
            assert!(counter(&json!({"n": value}), "n").is_err(), "{value}");
        }
    }

    #[test]
    fn a_sata_drive_is_read_from_its_valid_statistics_only() {
        let report = |valid| {
            json!({
                "logical_block_size": 4096,
                "user_capacity": {"bytes": 500},
                "power_on_time": {"hours": 0},
                "ata_smart_attributes": {"table": [{"id": 241, "raw": {"value": 7}}]},
                "ata_device_statistics": {"pages": [{"table": [
                    {"name": "Logical Sectors Written", "value": 3600, "flags": {"valid": valid}},
                ]}]},
            })
        };
        let writes = interpret(&report(true)).unwrap();
        assert_eq!((writes.bytes_per_sec, writes.capacity), (4096.0, Some(500)));
        assert!(interpret(&report(false)).unwrap_err().to_string().contains("vendor's own unit"));
    }
}
