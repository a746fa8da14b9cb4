//! Text traces. Every format is rows of fields, so one reader serves them all, given a [`Layout`].

mod columns;
mod detect;
mod fields;

use std::time::Duration;

use anyhow::Result;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use self::columns::Column;
pub(super) use self::columns::Columns;
use self::fields::Separator;
use super::Format;
use super::source::Source;
use super::steps::{MAX_RANGE_BYTES, Request, Steps, Visit};
use crate::size;
use crate::text::lines::Lines;
use crate::text::pairs::quote;

const MAX_LINE: usize = 1 << 20;
const NOT_TEXT: &str = "give the right --format";
/// As seconds since 1970 this is the year 5138, and as milliseconds it is 1973.
const IMPLAUSIBLE_TIME: Duration = Duration::from_secs(100_000_000_000);

pub(super) struct Layout {
    pub(super) format: Format,
    /// How many rows lie above the data: titles and the header.
    preamble: usize,
    separator: Separator,
    columns: Vec<Column>,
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
}

impl Layout {
    pub(super) fn read(&self, source: &Source, steps: &mut Steps<impl Visit>) -> Result<()> {
        let mut lines = open(source)?;
        for _ in 0..self.preamble {
            lines.advance(NOT_TEXT)?;
        }
        while lines.advance(NOT_TEXT)? {
            if is_filler(lines.line()) {
                continue;
            }
            let row = self.parse(lines.line()).map_err(|problem| lines.error(problem))?;
            let Row { request, volume, id, offset, bytes } = row;
            match id {
                Some(id) => steps.block(id ^ u128::from(volume) << 64, bytes, request)?,
                None => steps.range(volume, offset..offset + bytes.unwrap_or(1), request)?,
            }
        }
        Ok(())
    }

    #[inline]
    fn parse(&self, line: &str) -> Result<Row, String> {
        let (mut row, mut fields) = (Row::default(), self.separator.split(line));
        for (position, &column) in self.columns.iter().enumerate() {
            match fields.next() {
                Some(field) => self.fill(&mut row, column, field).map_err(|expected| {
                    let (found, position) = (quote(field.as_bytes()), position + 1);
                    format!("has {found} in field {position}; expected {expected}")
                })?,
                // Trailing TABs went with the end of the line.
                None if column == Column::Ignored && self.format == Format::Csv => {}
                None => return Err(self.miscounted(line)),
            }
        }
        if fields.any(|field| !field.is_empty()) {
            return Err(self.miscounted(line));
        }
        let bytes = row.bytes.unwrap_or(1);
        if bytes > MAX_RANGE_BYTES && row.id.is_none() {
            Err(format!("asks for more than the limit of {}", size::format(MAX_RANGE_BYTES)))
        } else if row.offset.checked_add(bytes).is_none_or(|end| end == u64::MAX) {
            Err("reaches past the limit of 16 EiB".into())
        } else {
            Ok(row)
        }
    }

    /// Fails with what was expected.
    #[inline]
    fn fill(&self, row: &mut Row, column: Column, field: &str) -> Result<(), &'static str> {
        let number = || fields::number(field).ok_or("a whole number of 0 or more");
        match column {
            Column::Time(unit) => {
                let unit = self.time_unit.or(unit);
                let time = fields::time(field, unit.unwrap_or(Duration::from_secs(1)));
                if unit.is_none() && time >= Some(IMPLAUSIBLE_TIME) {
                    return Err("seconds, so give --time-unit, such as 1ms or 1us");
                }
                row.request.time = Some(time.ok_or("a time")?);
            }
            Column::Op => {
                row.request.write = fields::is_write(field).ok_or("a read or a write")?;
            }
            Column::Number => row.id = Some(number()?.into()),
            Column::Id if field.is_empty() => return Err("an id"),
            Column::Id => row.id = Some(xxh3_128(field.as_bytes())),
            Column::Offset => row.offset = number()?,
            Column::Sector => row.offset = number()?.saturating_mul(self.sector_bytes),
            Column::Size => row.bytes = Some(number()?),
            Column::Count => row.bytes = Some(number()?.saturating_mul(self.sector_bytes)),
            Column::Volume => row.volume = xxh3_64_with_seed(field.as_bytes(), row.volume),
            Column::Uncached => row.request.uncached = number()? != 0,
            Column::Ignored => {}
        }
        Ok(())
    }

    #[cold]
    fn miscounted(&self, line: &str) -> String {
        let (found, expected) = (self.separator.split(line).count(), self.columns.len());
        let plural = if found == 1 { "" } else { "s" };
        format!("has {found} field{plural}, where this {} trace has {expected}", self.format)
    }
}

fn open(source: &Source) -> Result<Lines> {
    Ok(Lines::new(source.reader()?, source.name().to_owned())?.limited_to(MAX_LINE))
}

/// A comment, or an empty row of a spreadsheet. A row that starts with `#N/A` is neither.
#[inline]
fn is_filler(line: &str) -> bool {
    line.starts_with("# ") || line.bytes().all(|byte| b"#,;\t\" ".contains(&byte))
}
