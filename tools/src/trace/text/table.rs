//! Reads a trace that has a request in each row.

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::Result;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use super::sample::{Line, NOT_TEXT, Sample, is_filler};
use super::shapes::{self, Shape};
use super::{doubts, fields};
use crate::text::lines::Lines;
use crate::text::pairs::quote;
use crate::trace::columns::{Column, SECOND, squeeze};
use crate::trace::format::Format;
use crate::trace::notes::Notes;
use crate::trace::op::OpCodes;
use crate::trace::options::Options;
use crate::trace::steps::{MAX_REPEATS, Request, Steps, Visit};

const SECTOR_BYTES: u64 = 512;
/// As seconds since 1970 this is the year 5138, and as milliseconds it is 1973.
const IMPLAUSIBLE_TIME: Duration = Duration::from_secs(100_000_000_000);

pub(in crate::trace) struct Table {
    shape: Shape,
    /// How many lines lie above the data: titles and the header.
    preamble: usize,
    /// Files that were joined have it more than once.
    header: Option<String>,
    doubts: Vec<String>,
    /// The positions of the columns whose bad fields are passed over.
    optional: Vec<usize>,
    /// Tells of the first field that was.
    passed_over: OnceLock<String>,
    /// Set once a row of SPC has ended in fields of its own.
    further_fields: OnceLock<()>,
    ops: OpCodes,
    sector_bytes: u64,
    time_unit: Option<Duration>,
}

#[derive(Default)]
struct Row {
    request: Request,
    volume: u64,
    id: Option<u128>,
    offset: u64,
    bytes: Option<u64>,
    key_bytes: u64,
}

impl Table {
    pub(super) fn new(
        shape: Shape,
        preamble: usize,
        header: Option<String>,
        sample: &Sample,
        options: &Options,
    ) -> Self {
        let ops = options.ops.clone().unwrap_or_default().or(shapes::op_codes(shape.format));
        let (sector_bytes, time_unit) = (options.unit.unwrap_or(SECTOR_BYTES), options.time_unit);
        let rows = &sample.rows[sample.rows.partition_point(|row| row.position < preamble)..];
        let (doubts, optional, passed_over, further_fields) = Default::default();
        let mut table = Self {
            shape,
            preamble,
            header,
            doubts,
            optional,
            passed_over,
            further_fields,
            ops,
            sector_bytes,
            time_unit,
        };
        if table.header.is_some() && table.format() == Format::Csv {
            table.settle_optional_columns(rows, options);
        }
        table.doubts.extend(doubts::find(&table.shape, rows, table.header.is_some(), options));
        table
    }

    /// Leaves such a column unused if the first rows show that it holds something else.
    fn settle_optional_columns(&mut self, rows: &[Line], options: &Options) {
        for position in 0..self.shape.columns.0.len() {
            let (name, column) = &self.shape.columns.0[position];
            if !column.is_optional(name) || *column == Column::Op && options.ops.is_some() {
                continue;
            }
            let rows =
                rows.iter().filter(|row| !is_filler(&row.text) && !self.is_header(&row.text));
            let misfit = rows.into_iter().find_map(|row| {
                let field = self.shape.separator.split(&row.text).nth(position).unwrap_or("");
                let expected = self.fill(&mut Row::default(), *column, field).err()?;
                Some((row.number, quote(field.as_bytes()), expected))
            });
            let Some((line, found, expected)) = misfit else {
                self.optional.push(position);
                continue;
            };
            self.doubts.push(format!(
                "The column {name:?} is not used, as line {line} has {found} there; expected \
                 {expected}."
            ));
            self.shape.columns.ignore(position);
        }
    }

    pub(super) fn format(&self) -> Format {
        self.shape.format
    }

    pub(in crate::trace) fn is_key_value(&self) -> bool {
        self.shape.columns.has(|column| column == Column::KeySize)
    }

    pub(in crate::trace) fn assumes_seconds(&self) -> bool {
        self.time_unit.is_none() && self.shape.columns.has(|column| column == Column::Time(None))
    }

    pub(super) fn read(&self, mut lines: Lines, steps: &mut Steps<impl Visit>) -> Result<()> {
        for _ in 0..self.preamble {
            lines.advance(NOT_TEXT)?;
        }
        let mut last_time = None;
        while lines.advance(NOT_TEXT)? {
            let line = lines.line();
            if is_filler(line) || self.is_header(line) {
                continue;
            }
            let row = self.parse(line).map_err(|problem| lines.error(problem))?;
            let Row { mut request, volume, id, offset, bytes, key_bytes } = row;
            request.time = request.time.or(last_time);
            last_time = request.time;
            if let Some(id) = id {
                let bytes = bytes.map(|bytes| bytes.saturating_add(key_bytes));
                steps.block(id ^ u128::from(volume) << 64, bytes, request)?;
            } else {
                let range = request.extent(offset, bytes.unwrap_or(1));
                steps.range(volume, range.map_err(|problem| lines.error(problem))?, request)?;
            }
        }
        Ok(())
    }

    /// In a table of one column, the header's word may as well be an id.
    #[inline]
    fn is_header(&self, line: &str) -> bool {
        self.header.as_deref() == Some(line) && self.shape.columns.0.len() > 1
    }

    #[inline]
    fn parse(&self, line: &str) -> Result<Row, String> {
        let Shape { format, separator, .. } = self.shape;
        if format == Format::Twitter {
            let fields = separator.around_second(line).ok_or_else(|| self.miscounted(line))?;
            self.parse_fields(fields.into_iter(), line)
        } else {
            self.parse_fields(separator.split(line), line)
        }
    }

    #[inline]
    fn parse_fields<'a>(
        &self,
        mut fields: impl Iterator<Item = &'a str>,
        line: &str,
    ) -> Result<Row, String> {
        let (mut row, format) = (Row::default(), self.format());
        for (position, &(_, column)) in self.shape.columns.0.iter().enumerate() {
            match fields.next() {
                Some(field) => self
                    .fill(&mut row, column, field)
                    .or_else(|expected| self.pass_over(position, field, expected))?,
                None if self.optional.contains(&position) => {
                    self.pass_over(position, "", "more")?
                }
                // Trailing TABs went with the end of the line.
                None if column == Column::Ignored
                    && matches!(
                        format,
                        Format::Csv | Format::MetaKv | Format::Tencent | Format::Alibaba
                    ) => {}
                None => return Err(self.miscounted(line)),
            }
        }
        if fields.any(|field| !field.is_empty()) {
            if format != Format::Spc {
                return Err(self.miscounted(line));
            }
            self.further_fields.get_or_init(|| ());
        }
        Ok(row)
    }

    /// Fails with what was expected.
    #[inline]
    fn fill(&self, row: &mut Row, column: Column, field: &str) -> Result<(), &'static str> {
        const WHOLE: &str = "a whole number of 0 or more";
        let number = || fields::number(field).ok_or(WHOLE);
        let bytes = |unit| {
            let expected = if unit == 1 { WHOLE } else { "a number such as 1500 or 1.5" };
            fields::bytes(field, unit).ok_or(expected)
        };
        match column {
            Column::Time(unit) => {
                let unit = self.time_unit.or(unit);
                let time = fields::time(field, unit.unwrap_or(SECOND));
                if unit.is_none() && time >= Some(IMPLAUSIBLE_TIME) {
                    return Err("seconds, so give --time-unit, such as 1ms or 1us");
                }
                let expected = "a time, as a number or as 2024-01-31 12:00:00 in UTC";
                row.request.time = Some(time.ok_or(expected)?);
            }
            Column::Op => {
                row.request.op = self.ops.get(field).ok_or(
                    "a read or a write, so say what the codes mean, as in --ops 0=read,1=write",
                )?;
            }
            Column::Number => {
                row.id = Some(fields::id(field).ok_or("a number; for names, give --columns id")?)
            }
            Column::Id if field.is_empty() => return Err("an id"),
            Column::Id => row.id = Some(xxh3_128(field.as_bytes())),
            Column::Offset(unit) => row.offset = bytes(unit)?,
            Column::Sector => row.offset = number()?.saturating_mul(self.sector_bytes),
            Column::Size(unit) => row.bytes = Some(bytes(unit)?),
            Column::Count => row.bytes = Some(number()?.saturating_mul(self.sector_bytes)),
            Column::KeySize => row.key_bytes = number()?,
            Column::Repeat => {
                let repeats = fields::number(field).filter(|&repeats| repeats <= MAX_REPEATS);
                row.request.repeats = repeats.ok_or("a count, within the limit of 10 million")?;
            }
            Column::Volume
                if matches!(self.format(), Format::Tencent | Format::Alibaba | Format::Spc) =>
            {
                row.volume = number()?;
            }
            Column::Volume => row.volume = xxh3_64_with_seed(field.as_bytes(), row.volume),
            Column::Uncached => row.request.uncached = number()? != 0,
            Column::Ignored => {}
        }
        Ok(())
    }

    /// Fails unless the column is optional.
    #[cold]
    fn pass_over(&self, position: usize, field: &str, expected: &str) -> Result<(), String> {
        let found = quote(field.as_bytes());
        if !self.optional.contains(&position) {
            return Err(format!("has {found} in field {}; expected {expected}", position + 1));
        }
        self.passed_over.get_or_init(|| {
            let name = &self.shape.columns.0[position].0;
            format!(
                "The column {name:?} is not used in the rows where it cannot be read. The first has \
                 {found}; expected {expected}."
            )
        });
        Ok(())
    }

    #[cold]
    fn miscounted(&self, line: &str) -> String {
        let Shape { format, separator, columns } = &self.shape;
        let (found, expected) = (separator.split(line).count(), columns.0.len());
        let plural = if found == 1 { "" } else { "s" };
        format!("has {found} field{plural}, where this {format} trace has {expected}")
    }

    /// Says which columns were used, and as what, and which were not.
    pub(super) fn describe(&self, notes: &mut Notes) {
        // These have nothing else that bears on a cache.
        if matches!(self.format(), Format::Ids | Format::Arc | Format::Rocksdb) {
            return;
        }
        notes.doubts.extend(self.doubts.iter().chain(self.passed_over.get()).cloned());
        let (mut used, mut unused) = (Vec::new(), Vec::new());
        for (position, (name, column)) in (1..).zip(&self.shape.columns.0) {
            match self.meaning(*column) {
                Some(meaning) if meaning == squeeze(name) => used.push(name.clone()),
                Some(meaning) => used.push(format!("{name} as {meaning}")),
                None if squeeze(name).is_empty() => unused.push(format!("field {position}")),
                None => unused.push(name.clone()),
            }
        }
        if self.further_fields.get().is_some() {
            unused.push(format!("those after field {}", self.shape.columns.0.len()));
        }
        notes.facts.push(format!("Columns used: {}.", used.join(", ")));
        if !unused.is_empty() {
            let is_ttl = |name: &String| squeeze(name).starts_with("ttl");
            let expiry = if unused.iter().any(is_ttl) { " Nothing expires in a plan." } else { "" };
            let advice = if self.format() == Format::Csv { " See --columns." } else { "" };
            notes.unused =
                Some(format!("Columns not used: {}.{expiry}{advice}", unused.join(", ")));
        }
    }

    fn meaning(&self, column: Column) -> Option<String> {
        let in_units = |what, unit| match unit {
            1 => format!("{what} in bytes"),
            unit => format!("{what} in units of {unit} bytes"),
        };
        Some(match column {
            Column::Time(unit) => match self.time_unit.or(unit).unwrap_or(SECOND) {
                SECOND => "time in seconds".into(),
                unit => format!("time in units of {}", humantime::format_duration(unit)),
            },
            Column::Op => "operation".into(),
            Column::Number | Column::Id => "id".into(),
            Column::Offset(unit) => in_units("offset", unit),
            Column::Sector => in_units("offset", self.sector_bytes),
            Column::Size(unit) => in_units("size", unit),
            Column::Count => in_units("size", self.sector_bytes),
            Column::KeySize => "part of the size".into(),
            Column::Repeat => "repeats".into(),
            Column::Volume => "volume".into(),
            Column::Uncached | Column::Ignored => return None,
        })
    }
}
