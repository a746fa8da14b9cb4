//! Reads the JSON of `smartctl -j` and `nvme smart-log -o json`.

use std::collections::VecDeque;
use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use serde_json::error::Category;

use super::attribute::Attribute;
use super::digits;
use super::drive::{self, ADVICE, Drive, MAX_ATTRIBUTES};
use crate::text::lines::Lines;

pub(super) enum Found {
    Report(Value),
    /// It stops being JSON at a bare number with a locale's separators.
    Localised(anyhow::Error),
    Nothing,
}

/// Takes the one JSON object from between whatever else a terminal showed.
pub(super) fn find(mut lines: Lines, name: &str) -> Result<Found> {
    if !skip_to_object(&mut lines)? {
        return Ok(Found::Nothing);
    }
    let mut text = Text { unread: lines.line().bytes().collect(), lines: &mut lines };
    let report = Value::deserialize(&mut serde_json::Deserializer::from_reader(&mut text));
    let second_on_line = text.unread.contains(&b'{');
    let report = match report.map_err(|error| (error.classify(), error)) {
        Ok(report) => report,
        Err((Category::Io, error)) => return Err(io::Error::from(error).into()),
        Err((Category::Eof, _)) => {
            bail!("{name}: ends in the middle of its JSON; save the report again")
        }
        Err(_) => {
            let error = lines.error(format_args!("is not valid JSON; {ADVICE}"));
            let value = lines.line().rsplit(':').next().unwrap_or_default();
            let value = value.trim().trim_end_matches(',');
            let is_grouped = digits::whole(value).is_some() && value.parse::<u128>().is_err();
            return if is_grouped { Ok(Found::Localised(error)) } else { Err(error) };
        }
    };
    if second_on_line || skip_to_object(&mut lines)? {
        return Err(lines.error("starts a second report; give one drive's at a time"));
    }
    Ok(Found::Report(report))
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

pub(super) fn parse(report: &Value) -> Result<Drive> {
    // smartctl nests the NVMe log; nvme-cli prints nothing else.
    let log = report.get("nvme_smart_health_information_log").unwrap_or(report);
    let statistic = |name| counter(ata_statistic(report, name), "value").context(name);
    let hours = [
        counter(log, "power_on_hours")?,
        counter(&report["power_on_time"], "hours")?,
        statistic(drive::POWER_ON_HOURS)?,
    ];
    // The counters cover all namespaces. A drive that has only one may give its total as zero.
    let capacity =
        [counter(report, "nvme_total_capacity")?, counter(&report["user_capacity"], "bytes")?]
            .into_iter()
            .find_map(|bytes| u64::try_from(bytes?).ok().filter(|&bytes| bytes > 0));
    let complaint = items(&report["smartctl"]["messages"]).find(|it| it["severity"] == "error");
    let attributes = &report["ata_smart_attributes"]["table"];
    ensure!(
        items(attributes).count() <= MAX_ATTRIBUTES,
        "has more than {MAX_ATTRIBUTES} attributes"
    );
    let self_tests = &report["ata_smart_self_test_log"];
    let sense = &report["smart_status"]["scsi"];
    let spare = |keys: [&str; 2]| keys.into_iter().find_map(|key| counter(log, key).ok()?);

    Ok(Drive {
        model: ["model_name", "scsi_model_name"]
            .iter()
            .find_map(|key| report[key].as_str())
            .map(str::to_owned),
        capacity,
        sector_bytes: counter(report, "logical_block_size")?,
        hours: hours.into_iter().flatten().collect(),
        self_test_hours: first_counter(&[
            (&report["scsi_self_test_0"]["power_on_time"], "hours"),
            (&self_tests["extended"]["table"][0], "lifetime_hours"),
            (&self_tests["standard"]["table"][0], "lifetime_hours"),
        ])?,
        percent_used: first_counter(&[
            (log, "percentage_used"),
            (log, "percent_used"),
            (ata_statistic(report, drive::PERCENT_USED), "value"),
            (report, "scsi_percentage_used_endurance_indicator"),
            (&report["endurance_used"], "current_percent"),
        ])?,
        failed_health_check: report["smart_status"]["passed"] == false,
        complaint: complaint.and_then(|message| message["string"].as_str()).map(str::to_owned),
        data_units_written: counter(log, "data_units_written")?,
        critical_warning: match &log["critical_warning"] {
            verbose @ Value::Object(_) => counter(verbose, "value").context("critical_warning")?,
            _ => counter(log, "critical_warning")?,
        },
        worded_warning: 0,
        spare_percent: spare(["available_spare", "avail_spare"]),
        spare_threshold: spare(["available_spare_threshold", "spare_thresh"]),
        attributes: items(attributes).map(attribute).collect(),
        has_statistics: report.get("ata_device_statistics").is_some(),
        sectors_written: statistic(drive::SECTORS_WRITTEN)?,
        write_commands: statistic(drive::WRITE_COMMANDS)?,
        megabytes_processed: megabytes(
            &report["scsi_error_counter_log"]["write"]["gigabytes_processed"],
        )?,
        blocks_received: None,
        sense_code: counter(sense, "asc")?.zip(counter(sense, "ascq")?),
    })
}

fn attribute(row: &Value) -> Attribute {
    let number = |object, key| counter(object, key).ok().flatten();
    let printed = row["raw"]["string"].as_str();
    Attribute {
        id: number(row, "id").and_then(|id| id.try_into().ok()).unwrap_or(0),
        name: row["name"].as_str().unwrap_or_default().into(),
        value: number(row, "value"),
        is_failing: row["when_failed"] == "now",
        // The printed form leaves out what else the vendor has packed into the value.
        raw: printed.and_then(digits::leading).or(number(&row["raw"], "value")),
        raw_text: printed.map_or_else(|| row["raw"]["value"].to_string(), str::to_owned),
    }
}

fn megabytes(gigabytes: &Value) -> Result<Option<u128>> {
    let megabytes = match gigabytes {
        Value::Null => return Ok(None),
        Value::String(text) => digits::thousandths(text),
        other => other.as_f64().and_then(|number| digits::thousandths(&format!("{number:.3}"))),
    };
    megabytes
        .map(Some)
        .with_context(|| format!("gigabytes_processed is {gigabytes}, where a number belongs"))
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
        Value::String(text) => digits::leading(text),
        _ => None,
    };
    count.map(Some).with_context(|| format!("{key} is {value}, where a whole number belongs"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn find(text: &'static str) -> Result<Value, String> {
        let lines = Lines::new(text.as_bytes(), "in".into()).unwrap();
        match super::find(lines, "in") {
            Ok(Found::Report(report)) => Ok(report),
            Ok(Found::Nothing) => Ok(Value::Null),
            Ok(Found::Localised(error)) | Err(error) => Err(error.to_string()),
        }
    }

    #[test]
    fn text_around_the_report_is_passed_over() {
        let text = "$ smartctl -j /dev/{a}\n\n {\n\"a\":\n{}}\n$ exit";
        assert_eq!(find(text), Ok(json!({"a": {}})));
    }

    #[test]
    fn what_is_not_one_whole_report_is_refused_with_its_line() {
        for (text, message) in [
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
        for value in [json!(1234567), json!(1234567.0), json!("1234567"), json!("1.234.567")] {
            assert_eq!(counter(&json!({"n": value}), "n").unwrap(), Some(1_234_567));
        }
        let large = json!({"n": 1.8446744073709552e19, "n_s": "18446744073709551617"});
        assert_eq!(counter(&large, "n").unwrap(), Some((1 << 64) + 1));
    }

    #[test]
    fn a_counter_that_needs_a_guess_is_refused() {
        for value in [json!(-1), json!(1.5), json!("1.00"), json!("1,5"), json!(""), json!([1])] {
            assert!(counter(&json!({"n": value}), "n").is_err(), "{value}");
        }
    }
}
