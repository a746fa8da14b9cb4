//! Reads the plain output of `smartctl -a`, `smartctl -x` and `nvme smart-log`.
//!
//! Each line is known by its own shape, and the rest are passed over. So the output may have been
//! through `grep`, or been pasted into a message.

use anyhow::{Result, anyhow};

use super::attribute::Attribute;
use super::digits::{leading, thousandths, whole};
use super::drive::{self, ADVICE, Drive, MAX_ATTRIBUTES};
use super::paste;
use crate::text::lines::Lines;

/// What is wrong with a line, as words to follow "line N".
type Problem = String;

const SECOND_REPORT: &str = "starts a second report; give one drive's at a time";
/// A drive gives its hours in two or three places.
const MAX_HOURS_LINES: usize = 16;
/// What smartctl lists under a failed health check of an NVMe drive.
const WORDED_WARNINGS: [(&str, u128); 3] = [
    ("available spare has fallen below threshold", drive::SPARE_LOW),
    ("NVM subsystem reliability has been degraded", drive::DEGRADED),
    ("media has been placed in read only mode", drive::READ_ONLY),
];

pub(super) fn parse(mut lines: Lines, name: &str) -> Result<Drive> {
    let mut parser = Parser::default();
    let mut read = |line: &str, number: u64| {
        let words = Vec::from_iter(line.split(' '));
        parser.read_line(&words).map_err(|problem| anyhow!("{name}: line {number} {problem}"))
    };
    // A line is read once the next has shown that it is whole.
    let (mut line, mut number) = (String::new(), 0);
    while lines.advance(ADVICE)? {
        let next = paste::plain(lines.line());
        if paste::continues(&line, &next) {
            line = format!("{line} {next}");
        } else if !next.is_empty() {
            read(&line, number)?;
            (line, number) = (next, lines.number());
        }
    }
    read(&line, number)?;
    Ok(parser.drive)
}

#[derive(Default)]
struct Parser {
    drive: Drive,
    /// A SAS drive's, which comes before its product's name.
    vendor: Option<String>,
    /// Seagate's FARM log reuses the names of fields, for values that need not be the same.
    is_in_farm_log: bool,
}

impl Parser {
    fn read_line(&mut self, words: &[&str]) -> Result<(), Problem> {
        match words {
            [_, offset, _, value, rest @ ..] if offset.starts_with("0x") && offset.len() == 5 => {
                self.read_statistic(value, rest)
            }
            [id, name, columns @ ..] if whole(id).is_some() && name.contains('_') => {
                self.read_attribute(id, name, columns)
            }
            ["write:", columns @ ..]
                if columns.first().is_some_and(|first| whole(first).is_some()) =>
            {
                let [_, _, _, _, _, gigabytes, _] = columns else {
                    return Err("is not a whole row of the error counter log".into());
                };
                let megabytes = thousandths(gigabytes).ok_or_else(|| not_a_number(gigabytes));
                set(&mut self.drive.megabytes_processed, megabytes?)
            }
            ["#", "1", columns @ ..] => {
                // In the log of either kind of drive, the age comes before the first bad block.
                let mut columns = columns
                    .iter()
                    .take_while(|word| !word.starts_with('['))
                    .collect::<Vec<_>>()
                    .into_iter();
                self.drive.self_test_hours = columns.nth_back(1).and_then(|hours| whole(hours));
                Ok(())
            }
            ["FARM", "Log", ..] | ["===", "START", ..] => {
                self.is_in_farm_log = words[0] == "FARM";
                Ok(())
            }
            _ if self.is_in_farm_log => Ok(()),
            _ => self.read_field(&words.join(" ")),
        }
    }

    /// A row of the Device Statistics log: page, offset, size, value, flags and name. Before smartctl
    /// 6.5 it has no flags.
    fn read_statistic(&mut self, value: &str, rest: &[&str]) -> Result<(), Problem> {
        let is_flags = |word: &str| word.chars().all(|c| "-NDC+".contains(c));
        let name = rest[usize::from(rest.first().is_some_and(|word| is_flags(word)))..].join(" ");
        let number = || whole(value.trim_end_matches('~')).ok_or_else(|| not_a_number(value));
        self.drive.has_statistics = true;
        match &name[..] {
            _ if value == "-" => Ok(()),
            drive::SECTORS_WRITTEN => set(&mut self.drive.sectors_written, number()?),
            drive::WRITE_COMMANDS => set(&mut self.drive.write_commands, number()?),
            // The end of this long name may have been wrapped to the next line.
            _ if name.starts_with("Percentage") && drive::PERCENT_USED.starts_with(&name) => {
                set(&mut self.drive.percent_used, number()?)
            }
            drive::POWER_ON_HOURS => self.add_hours(number()?),
            _ => Ok(()),
        }
    }

    fn read_attribute(&mut self, id: &str, name: &str, columns: &[&str]) -> Result<(), Problem> {
        let Some(id) = whole(id).and_then(|id| u8::try_from(id).ok()) else { return Ok(()) };
        let mut attribute = Attribute { id, name: name.into(), ..Attribute::default() };
        let is_needed = attribute.counts_host_writes() || attribute.is_about_wear();
        let is_brief = |flags: &str| flags.chars().all(|c| "POSRCK-+".contains(c));
        let (value, failed, raw) = match columns {
            [flags, value, _, _, _, _, failed, raw @ ..] if flags.starts_with("0x") => {
                (value, failed, raw)
            }
            [flags, value, _, _, failed, raw @ ..] if is_brief(flags) => (value, failed, raw),
            _ if is_needed => return Err(cut_short(name)),
            _ => return Ok(()),
        };
        if raw.is_empty() && is_needed {
            return Err(cut_short(name));
        }
        attribute.value = whole(value);
        attribute.is_failing = failed.ends_with("NOW");
        attribute.raw_text = raw.join(" ");
        attribute.raw = leading(&attribute.raw_text);

        let is_vital = id == 9 || attribute.counts_host_writes();
        match self.drive.attribute(id) {
            Some(known) if is_vital && known.raw_text != attribute.raw_text => {
                return Err(SECOND_REPORT.into());
            }
            None if self.drive.attributes.len() < MAX_ATTRIBUTES => {
                self.drive.attributes.push(attribute)
            }
            _ => {}
        }
        Ok(())
    }

    /// A line of the form `name: value` or `name = value`.
    fn read_field(&mut self, line: &str) -> Result<(), Problem> {
        if let Some(time) = line.strip_prefix("Accumulated power on time, hours:minutes") {
            let hours = time.split(':').next().unwrap_or_default();
            return self.add_hours(whole(hours).ok_or_else(|| not_a_number(time))?);
        }
        if line.starts_with("Smartctl open device")
            || line.starts_with("Read Device Identity failed")
            || line.contains("Unknown USB bridge")
            || line.contains("please try adding '-d")
        {
            self.drive.complaint = Some(line.into());
        }
        if let Some((_, bit)) = WORDED_WARNINGS.iter().find(|(words, _)| line.ends_with(words)) {
            self.drive.worded_warning |= bit;
        }
        let Some((name, value)) = line.split_once([':', '=']) else { return Ok(()) };
        let name = name.trim_matches([' ', '"']).to_lowercase().replace('_', " ");
        let value = value.trim_end_matches(',').trim_matches([' ', '"']);
        let number = || leading(value).ok_or_else(|| not_a_number(value));
        // A size that cannot be read is asked for later, if it is needed.
        let size = || {
            leading(value).and_then(|bytes| u64::try_from(bytes).ok()).filter(|&bytes| bytes > 0)
        };
        let drive = &mut self.drive;
        match &name[..] {
            "device model" | "model number" => set(&mut drive.model, value.into())?,
            "vendor" => self.vendor = Some(value.into()),
            "product" => {
                if let Some(vendor) = &self.vendor {
                    set(&mut drive.model, format!("{vendor} {value}"))?;
                }
            }
            // The counters cover all namespaces.
            "total nvm capacity" => drive.capacity = size().or(drive.capacity),
            "user capacity" | "namespace 1 size/capacity" | "namespace 1 size" => {
                drive.capacity = drive.capacity.or(size())
            }
            "sector size" | "sector sizes" | "logical block size" => {
                drive.sector_bytes = size().map(u128::from)
            }
            "data units written" => set(&mut drive.data_units_written, number()?)?,
            "blocks received from initiator" => set(&mut drive.blocks_received, number()?)?,
            "critical warning" => set(&mut drive.critical_warning, number()?)?,
            "available spare" => drive.spare_percent = leading(value),
            "available spare threshold" => drive.spare_threshold = leading(value),
            "percentage used"
            | "percent used"
            | "percentage used endurance indicator"
            | "ss media used endurance indicator" => set(&mut drive.percent_used, number()?)?,
            "power on hours" => self.add_hours(number()?)?,
            "number of hours powered up" => {
                self.add_hours(thousandths(value).ok_or_else(|| not_a_number(value))? / 1000)?
            }
            "smart overall-health self-assessment test result" => {
                drive.failed_health_check |= value.starts_with("FAILED")
            }
            "smart health status" => {
                drive.failed_health_check |= !value.starts_with("OK");
                drive.sense_code = sense_code(value).or(drive.sense_code);
            }
            _ => {}
        }
        Ok(())
    }

    fn add_hours(&mut self, hours: u128) -> Result<(), Problem> {
        if self.drive.hours.len() == MAX_HOURS_LINES {
            return Err(SECOND_REPORT.into());
        }
        self.drive.hours.push(hours);
        Ok(())
    }
}

/// Reads the end of `FAILURE PREDICTION THRESHOLD EXCEEDED [asc=5d, ascq=0]`.
fn sense_code(status: &str) -> Option<(u128, u128)> {
    let (code, qualifier) = status.split_once("[asc=")?.1.split_once(", ascq=")?;
    let hex = |digits| u128::from_str_radix(digits, 16).ok();
    hex(code).zip(hex(qualifier.split_once(']')?.0))
}

/// A field may be repeated, but another value is another drive's, or another day's.
fn set<T: PartialEq>(field: &mut Option<T>, value: T) -> Result<(), Problem> {
    if field.as_ref().is_some_and(|known| *known != value) {
        return Err(SECOND_REPORT.into());
    }
    *field = Some(value);
    Ok(())
}

fn not_a_number(text: &str) -> Problem {
    format!("has `{:.40}`, where a number belongs; copy the report again", text.trim())
}

fn cut_short(name: &str) -> Problem {
    format!("has only a part of the row of {name:.40}; copy the report again, with whole lines")
}
