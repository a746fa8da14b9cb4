//! Finds the layout of a table from its first lines.

use anyhow::{Result, anyhow, bail};

use super::fields::{self, Separator};
use super::header;
use super::sample::{Line, Sample};
use super::shapes::Shape;
use super::table::Table;
use crate::text::pairs::quote;
use crate::trace::columns::{Column, Columns};
use crate::trace::format::Format;
use crate::trace::options::Options;

/// A table's shape, and how many lines lie above its data.
type Found = (Shape, usize);

pub(super) fn table(name: &str, sample: &Sample, options: &Options) -> Result<Table> {
    let (rows, gave) = (&sample.rows[..], options.format);
    let Some(last) = rows.last() else { bail!("{name}: holds no accesses") };
    if let Some(columns) = &options.columns {
        let (shape, preamble) = by_flag(rows, columns);
        return Ok(Table::new(shape, preamble, None, sample, options));
    }
    if let Some(line) = header::find(sample, gave)
        && let Some(shape) = header::shape(line, sample, gave)
            .map_err(|problem| anyhow!("{name}: line {} {problem}; give --columns", line.number))?
    {
        return Ok(Table::new(shape, line.position + 1, Some(line.text.clone()), sample, options));
    }
    if let Some((shape, preamble)) = by_shape(rows, gave) {
        return Ok(Table::new(shape, preamble, None, sample, options));
    }
    let line = rows.iter().find(|line| line.is_like_data()).unwrap_or(last);
    let (number, text) = (line.number, quote(line.text.as_bytes()));
    match gave {
        None => bail!(
            "{name}: cannot tell the format: line {number} is {text}, which is not a row of a \
             known trace, and no header names the block's column; give --format, or --columns \
             for a csv trace"
        ),
        Some(Format::Csv) => bail!(
            "{name}: no header above line {number} names the block's column (id, offset or \
             sector); give --columns"
        ),
        Some(format) => bail!("{name}: line {number} is {text}, not a row of {format}"),
    }
}

fn by_flag(rows: &[Line], columns: &Columns) -> Found {
    let fits = |line: &&Line| line.fields().len() == columns.0.len() && line.numbers() > 0;
    let row = rows.iter().find(fits).or_else(|| rows.iter().find(|line| line.is_like_data()));
    let row = row.unwrap_or(&rows[0]);
    let shape = Shape { format: Format::Csv, separator: row.separator(), columns: columns.clone() };
    starting_by(row, shape, rows)
}

/// Goes by the shape that most lines have.
fn by_shape(rows: &[Line], gave: Option<Format>) -> Option<Found> {
    let shapes: Vec<_> = rows.iter().map(|line| Shape::of(line, gave)).collect();
    let votes = |shape| shapes.iter().filter(|&other| other == shape).count();
    // Of equals the last wins, as titles come first.
    let commonest = shapes.iter().filter(|shape| shape.is_some()).max_by_key(|&shape| votes(shape));
    let first = commonest.and_then(|wanted| shapes.iter().position(|shape| shape == wanted));
    let is_most = |first: usize| 2 * votes(&shapes[first]) >= rows.len() - first;
    match first.filter(|&first| is_most(first)) {
        // A list of names may hold some that look like hashes.
        Some(first) if gave != Some(Format::Ids) || is_mostly_numbers(rows) => {
            Some(starting_by(&rows[first], shapes[first].clone()?, rows))
        }
        _ if gave == Some(Format::Ids) => {
            let is_header = |line: &Line| Column::named(&line.text) == Column::Id;
            let row = rows.iter().find(|line| line.fields().len() == 1 && !is_header(line))?;
            let columns = Columns(vec![("id".into(), Column::Id)]);
            let shape = Shape { format: Format::Ids, separator: row.separator(), columns };
            Some(starting_by(row, shape, rows))
        }
        _ => None,
    }
}

fn is_mostly_numbers(rows: &[Line]) -> bool {
    2 * rows.iter().filter(|line| line.numbers() > 0).count() >= rows.len()
}

/// The data starts at `row`, or at a damaged row above it, which is then reported and not skipped.
fn starting_by(row: &Line, shape: Shape, rows: &[Line]) -> Found {
    let is_as_wide = |line: &Line| {
        let fields = || shape.separator.split(&line.text).filter(|field| !field.is_empty());
        fields().count() >= shape.columns.0.len() && fields().filter_map(fields::number).count() > 1
    };
    // A title has as many words as it likes, but few commas.
    let is_damaged = |line: &&Line| {
        line.is_like_data() || shape.separator != Separator::SPACE && is_as_wide(line)
    };
    let above = rows.iter().take_while(|line| line.position < row.position).find(is_damaged);
    let preamble = above.unwrap_or(row).position;
    (shape, preamble)
}
