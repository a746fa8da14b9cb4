//! Finds the layout of a text trace from its first lines.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};

use super::columns::{Column, Columns, squeeze};
use super::fields::{self, Separator};
use super::{Layout, NOT_TEXT, is_filler};
use crate::text::pairs::quote;
use crate::trace::Format;
use crate::trace::args::Options;
use crate::trace::rocksdb::BLOCK_TYPES;
use crate::trace::source::Source;

/// The data must start within this many lines, comments aside.
const SAMPLE_LINES: usize = 100;
const SECTOR_BYTES: u64 = 512;
const MSR_TIME: Column = Column::Time(Some(Duration::from_nanos(100)));
/// The fields that `block_cache_trace_analyzer` writes for an access.
const ROCKSDB_FIELDS: usize = 21;

struct Line {
    /// In the file, for messages.
    number: u64,
    /// Among the lines that are not blank.
    position: usize,
    text: String,
}

impl Line {
    fn separator(&self) -> Separator {
        Separator::of(&self.text)
    }

    fn fields(&self) -> Vec<&str> {
        let mut fields: Vec<_> = self.separator().split(&self.text).collect();
        fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |at| at + 1));
        fields
    }

    fn numbers(&self) -> usize {
        self.fields().into_iter().filter_map(fields::number).count()
    }

    /// Tells a damaged row from a title.
    fn is_like_data(&self) -> bool {
        match self.fields()[..] {
            [only] => {
                only.trim_start_matches('-').starts_with(|first: char| first.is_ascii_digit())
            }
            ref fields => 2 * self.numbers() > fields.len(),
        }
    }
}

/// Where the data starts, and what it is.
struct Found {
    format: Format,
    preamble: usize,
    separator: Separator,
    columns: Vec<Column>,
}

impl Layout {
    pub(in crate::trace) fn find(source: &Source, options: &Options) -> Result<Self> {
        let (name, sample) = (source.name(), sample(source)?);
        let Some(last) = sample.last() else { bail!("{name}: holds no accesses") };
        let found = match &options.columns {
            Some(columns) => Some(by_flag(&sample, columns)),
            None => by_header(&sample, options.format)
                .map_err(|problem| anyhow!("{name}: {problem}; give --columns"))?
                .or_else(|| by_shape(&sample, options.format)),
        };
        let Some(Found { format, preamble, separator, columns }) = found else {
            let line = sample.iter().find(|line| line.is_like_data()).unwrap_or(last);
            let (number, text) = (line.number, quote(line.text.as_bytes()));
            match options.format {
                None => bail!(
                    "{name}: cannot tell the format: line {number} is {text}, which is not a row of \
                     arc, msr, rocksdb or ids, and no header names the block's column; give \
                     --format, or --columns for a csv trace"
                ),
                Some(Format::Csv) => bail!(
                    "{name}: no header above line {number} names the block's column (id, offset \
                     or sector); give --columns"
                ),
                Some(format) => bail!("{name}: line {number} is {text}, not a row of {format}"),
            }
        };
        let (sector_bytes, time_unit) = (options.unit.unwrap_or(SECTOR_BYTES), options.time_unit);
        Ok(Self { format, preamble, separator, columns, sector_bytes, time_unit })
    }
}

fn sample(source: &Source) -> Result<Vec<Line>> {
    let (mut lines, mut sample, mut position) = (super::open(source)?, Vec::new(), 0);
    while sample.len() < SAMPLE_LINES && lines.advance(NOT_TEXT)? {
        if !is_filler(lines.line()) {
            sample.push(Line { number: lines.number(), position, text: lines.line().to_owned() });
        }
        position += 1;
    }
    Ok(sample)
}

fn by_flag(sample: &[Line], Columns(columns): &Columns) -> Found {
    let fits = |line: &&Line| line.fields().len() == columns.len() && line.numbers() > 0;
    let row = sample.iter().find(fits).or_else(|| sample.iter().find(|line| line.is_like_data()));
    starting_by(row.unwrap_or(&sample[0]), sample, Format::Csv, columns.clone())
}

/// Of the lines above the data, the header is the one with the most names that we know.
fn by_header(sample: &[Line], gave: Option<Format>) -> Result<Option<Found>, String> {
    if !matches!(gave, None | Some(Format::Csv | Format::Msr)) {
        return Ok(None);
    }
    let known_names = |line: &Line| {
        let columns: Vec<_> = line.fields().into_iter().map(Column::named).collect();
        let known = columns.iter().filter(|&&column| column != Column::Ignored).count();
        // A title is words between spaces too, and may well have "block" in it.
        let is_title = line.separator() == Separator::SPACE && known < columns.len();
        let is_list_of_ids = columns == [Column::Id] && gave.is_none();
        let has_address = columns.iter().any(|column| column.is_address());
        (has_address && !is_title && !is_list_of_ids && line.numbers() == 0).then_some(known)
    };
    let above = sample.iter().take_while(|line| !line.is_like_data() || line.fields().len() == 1);
    let headers = above.filter_map(|line| Some((known_names(line)?, line)));
    let Some((_, header)) = headers.min_by_key(|&(known, _)| std::cmp::Reverse(known)) else {
        return Ok(None);
    };
    let names = header.fields();
    let Columns(mut columns) =
        Columns::named(&names).map_err(|problem| format!("line {} {problem}", header.number))?;
    let has = |wanted| names.iter().any(|name| squeeze(name) == wanted);
    let is_msr = gave == Some(Format::Msr) || has("hostname") && has("disknumber");
    for column in columns.iter_mut().filter(|column| is_msr && **column == Column::Time(None)) {
        *column = MSR_TIME;
    }
    let format = if is_msr { Format::Msr } else { Format::Csv };
    let (preamble, separator) = (header.position + 1, header.separator());
    Ok(Some(Found { format, preamble, separator, columns }))
}

/// Goes by the shape that most lines have.
fn by_shape(sample: &[Line], gave: Option<Format>) -> Option<Found> {
    let shapes: Vec<_> = sample.iter().map(|line| shape(&line.fields(), gave)).collect();
    let votes = |shape| shapes.iter().filter(|&other| other == shape).count();
    // Of equals the last wins, as titles come first.
    let commonest = shapes.iter().filter(|shape| shape.is_some()).max_by_key(|&shape| votes(shape));
    let first = commonest.and_then(|wanted| shapes.iter().position(|shape| shape == wanted));
    let is_most = |first: usize| 2 * votes(&shapes[first]) >= sample.len() - first;
    match first.filter(|&first| is_most(first)) {
        Some(first) => {
            let (format, columns) = shapes[first].clone()?;
            Some(starting_by(&sample[first], sample, format, columns))
        }
        None if gave == Some(Format::Ids) => {
            let is_header = |line: &Line| Column::named(&line.text) == Column::Id;
            let row = sample.iter().find(|line| line.fields().len() == 1 && !is_header(line))?;
            Some(starting_by(row, sample, Format::Ids, vec![Column::Id]))
        }
        None => None,
    }
}

/// The format that a row without a header is in, and its columns.
fn shape(fields: &[&str], gave: Option<Format>) -> Option<(Format, Vec<Column>)> {
    use Column::*;
    let numbers: Vec<_> = fields.iter().copied().map(fields::number).collect();
    let (format, mut columns) = match numbers[..] {
        [Some(_)] => (Format::Ids, vec![Number]),
        [Some(_), Some(_), Some(0), Some(_)] => (Format::Arc, vec![Sector, Count]),
        [Some(_), Some(_), ..] if gave == Some(Format::Arc) => (Format::Arc, vec![Sector, Count]),
        [Some(_), _, Some(_), None, Some(_), Some(_), _]
            if fields::is_write(fields[3]).is_some() =>
        {
            (Format::Msr, vec![MSR_TIME, Volume, Volume, Op, Offset, Size])
        }
        [Some(_), Some(_), Some(kind), Some(_), ..]
            if fields.len() == ROCKSDB_FIELDS
                && u8::try_from(kind).is_ok_and(|kind| BLOCK_TYPES.contains(&kind)) =>
        {
            let start = [Time(Some(Duration::from_micros(1))), Number, Ignored, Size];
            (Format::Rocksdb, [&start[..], &[Ignored; 5], &[Uncached]].concat())
        }
        _ => return None,
    };
    columns.resize(fields.len(), Ignored);
    gave.is_none_or(|gave| gave == format).then_some((format, columns))
}

/// The data starts at `row`, or at a damaged row above it, which is then reported and not skipped.
fn starting_by(row: &Line, sample: &[Line], format: Format, columns: Vec<Column>) -> Found {
    let damaged = sample.iter().find(|line| line.position < row.position && line.is_like_data());
    let (preamble, separator) = (damaged.unwrap_or(row).position, row.separator());
    Found { format, preamble, separator, columns }
}
