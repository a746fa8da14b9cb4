//! Signs in the first rows of a table that a column does not mean what it was taken to mean.

use super::fields::{self, Separator};
use super::sample::Line;
use super::shapes::{ALIBABA, Shape};
use crate::trace::columns::{Column, SECOND, squeeze};
use crate::trace::format::Format;
use crate::trace::options::Options;
use crate::trace::tally::SERIAL_DATES;

/// No drive transfers less.
const MIN_SECTOR_BYTES: u64 = 512;
const DAY_SECS: u64 = 86_400;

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
        doubts.push(table.date_beside_time());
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
        let columns = &self.shape.columns.0;
        let at = columns.iter().position(|&(_, column)| wanted(column))?;
        Some((&columns[at].0, self.fields(at)))
    }

    fn fields(&self, position: usize) -> Vec<&str> {
        let separator = self.shape.separator;
        self.rows.iter().filter_map(|row| separator.split(&row.text).nth(position)).collect()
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

    /// A date that is not used, beside a time that may start again each day.
    fn date_beside_time(&self) -> Option<String> {
        let columns = &self.shape.columns.0;
        let is_date = |name: &str| matches!(&squeeze(name)[..], "date" | "day");
        let at = columns.iter().position(|(name, it)| *it == Column::Ignored && is_date(name))?;
        let (date, dates) = (&columns[at].0, self.fields(at));
        let (time, times) = self.column(|column| column == Column::Time(None))?;
        let seconds = |field: &str| fields::time(field, SECOND).map(|time| time.as_secs());
        let (first, latest) = (dates.first()?, times.into_iter().filter_map(seconds).max()?);
        let is_fraction =
            latest == 0 && seconds(first).is_some_and(|it| SERIAL_DATES.contains(&it));
        let spans_days = latest < DAY_SECS && dates.iter().any(|date| date != first);
        (is_fraction || spans_days).then(|| {
            format!(
                "The column {date:?} is not used, so the times are wrong if {time:?} is the time of \
                 day. If so, put both in one column named \"date\", as a spreadsheet's serial dates \
                 (46014.5) or as in 2024-01-31 12:00:00."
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
        let sizes = Vec::from_iter(sizes.into_iter().filter_map(fields::number));
        let size = sizes.iter().find(|size| (1..MIN_SECTOR_BYTES).contains(size))?;
        let columns = &self.shape.columns;
        let remedy = if columns.has(|it| it == Column::Sector) {
            "name it \"sectors\""
        } else if columns.has(|it| it == Column::Offset(1))
            && sizes.iter().all(|&size| size < MIN_SECTOR_BYTES)
        {
            "name it \"sectors\", and an offset that counts them \"sector\","
        } else {
            return None;
        };
        (!squeeze(name).contains("byte")).then(|| {
            format!(
                "The column {name:?} was read as bytes, but {size} bytes are less than a sector. If \
                 it counts sectors, {remedy} in the header or in --columns."
            )
        })
    }

    fn alibaba_time(&self) -> Option<String> {
        let columns = &self.shape.columns;
        let has = |wanted| columns.0.iter().any(|(name, _)| squeeze(name) == squeeze(wanted));
        let is_assumed = columns.has(|it| it == Column::Time(None));
        (is_assumed && ALIBABA.iter().all(|&(name, _)| has(name))).then(|| {
            "The times were taken for seconds, but the header is that of Alibaba's traces, which \
             count microseconds. Give --time-unit 1us if these do, or 1s if not."
                .into()
        })
    }
}
