//! Signs in the first rows of a table that a column does not mean what it was taken to mean.

use super::fields::{self, Separator};
use super::sample::Line;
use super::shapes::{ALIBABA, Shape};
use crate::trace::columns::{Column, squeeze};
use crate::trace::format::Format;
use crate::trace::options::Options;

/// No drive transfers less.
const MIN_SECTOR_BYTES: u64 = 512;

/// Names are doubted only if they come from a header: with `--columns`, the user has chosen them.
pub(super) fn find(
    shape: &Shape,
    rows: &[Line],
    has_header: bool,
    options: &Options,
) -> Vec<String> {
    let table = Rows { shape, rows };
    let mut doubts = vec![table.grouped_time(), table.rounded_id()];
    if has_header && shape.format == Format::Csv {
        doubts.extend([table.unread_date(), table.count_of_an_id(), table.size_in_sectors()]);
        doubts.push(table.alibaba_time().filter(|_| options.time_unit.is_none()));
    }
    doubts.into_iter().flatten().collect()
}

struct Rows<'a> {
    shape: &'a Shape,
    rows: &'a [Line],
}

impl Rows<'_> {
    /// The name and the fields of the first column that is `wanted`.
    fn column(&self, wanted: impl Fn(Column) -> bool) -> Option<(&str, Vec<&str>)> {
        let Shape { columns, separator, .. } = self.shape;
        let at = columns.0.iter().position(|&(_, column)| wanted(column))?;
        let fields = self.rows.iter().filter_map(|row| separator.split(&row.text).nth(at));
        Some((&columns.0[at].0, fields.collect()))
    }

    /// A time such as "1,500", if no other shows whether that is a decimal mark.
    fn grouped_time(&self) -> Option<String> {
        let (_, mut times) = self.column(|column| matches!(column, Column::Time(_)))?;
        // Points separate thousands only where commas are decimal marks, and so not between fields.
        let marks: &[char] =
            if self.shape.separator == Separator::SEMICOLON { &[',', '.'] } else { &[','] };
        times.retain(|time| time.contains(marks));
        let time = times.first().filter(|_| times.iter().all(|it| fields::may_be_grouped(it)))?;
        Some(format!(
            "The time {time:?} was read as a decimal fraction. If that mark separates thousands, \
             save the trace without it."
        ))
    }

    fn unread_date(&self) -> Option<String> {
        let (columns, is_time) = (&self.shape.columns, |it| matches!(it, Column::Time(_)));
        let mut names = columns.0.iter().map(|(name, _)| name);
        let name = names.find(|name| squeeze(name) == "date" || is_time(Column::named(name)))?;
        (!columns.has(is_time)).then(|| {
            format!(
                "The column {name:?} could not be read as a time, so the plan has no times. Write \
                 it as in 2024-01-31 12:00:00."
            )
        })
    }

    fn rounded_id(&self) -> Option<String> {
        let (_, ids) = self.column(|column| column == Column::Id)?;
        let is_rounded = |id: &&str| {
            (id.contains("E+") || id.contains("e+")) && id.replace(',', ".").parse::<f64>().is_ok()
        };
        let id = ids.into_iter().find(is_rounded)?;
        Some(format!(
            "The id {id:.40} looks like a long number that a spreadsheet has rounded. Different ids \
             then count as one, which gives too many hits. Save the trace with its ids as text."
        ))
    }

    fn count_of_an_id(&self) -> Option<String> {
        let (name, _) = self.column(|column| column == Column::Count)?;
        (squeeze(name) == "count" && self.shape.columns.has(|it| it == Column::Id)).then(|| {
            format!(
                "The column {name:?} was read as a size in sectors. If it counts requests, name it \
                 \"repeat\" in the header or in --columns."
            )
        })
    }

    fn size_in_sectors(&self) -> Option<String> {
        let (name, sizes) = self.column(|column| column == Column::Size(1))?;
        let mut sizes = sizes.into_iter().filter_map(fields::number);
        let size = sizes.find(|size| (1..MIN_SECTOR_BYTES).contains(size))?;
        let is_bare = !squeeze(name).contains("byte");
        (is_bare && self.shape.columns.has(|it| it == Column::Sector)).then(|| {
            format!(
                "The column {name:?} was read as bytes, but {size} bytes are less than a sector. If \
                 it counts sectors, name it \"sectors\" in the header or in --columns."
            )
        })
    }

    fn alibaba_time(&self) -> Option<String> {
        let names = self.shape.columns.0.iter().map(|(name, _)| squeeze(name));
        names.eq(ALIBABA.iter().map(|(name, _)| squeeze(name))).then(|| {
            "The times were taken for seconds, but the header is that of Alibaba's traces, which \
             count microseconds. Give --time-unit 1us if these do, or 1s if not."
                .into()
        })
    }
}
