//! Finds the header of a table, and the published format that it may be of.

use std::cmp::Reverse;

use super::fields::{self, Separator};
use super::sample::{Line, Sample};
use super::shapes::{self, ALIBABA, MSR_TIME, Named, Shape, TENCENT};
use crate::trace::columns::{Column, Columns, SECOND, squeeze};
use crate::trace::format::Format;
use crate::trace::tally::SERIAL_DATES;

/// So many known names make a header of a line that has others too, and that could be prose.
const TELLING_NAMES: usize = 3;

/// Of the lines above the data, the header is the one with the most names that we know.
pub(super) fn find(sample: &Sample, gave: Option<Format>) -> Option<&Line> {
    let is_above = |line: &&Line| !line.is_like_data() || line.fields().len() == 1;
    let lines = sample.rows.iter().take_while(is_above).chain(&sample.comments);
    let headers = lines.filter_map(|line| Some((known_names(line, sample, gave)?, line)));
    headers.min_by_key(|&(known, _)| Reverse(known)).map(|(_, line)| line)
}

/// `None` if the line is no header.
fn known_names(line: &Line, sample: &Sample, gave: Option<Format>) -> Option<usize> {
    let names = line.fields();
    let columns: Vec<_> = names.iter().copied().map(Column::named).collect();
    let is_list_of_ids = columns == [Column::Id] && gave.is_none();
    if line.numbers() > 0 || is_list_of_ids || !columns.iter().any(|it| it.is_address()) {
        return None;
    }
    let known = columns.iter().filter(|&&column| column != Column::Ignored).count();
    let (knows_all, tells) = (known == names.len(), known >= TELLING_NAMES);
    let fits = below(sample, line).is_some_and(|row| row.fields().len() == names.len());
    // A title or a comment is words too, and may well have "block" in it.
    let is_header = if is_comment(line, sample) {
        fits && (tells || knows_all && known > 1) && Columns::named(&names).is_ok()
    } else {
        line.separator() != Separator::SPACE || knows_all || fits && tells
    };
    is_header.then_some(known)
}

/// The table under `header`, or `None` if it is not in the format that the user `gave`.
pub(super) fn shape(
    header: &Line,
    sample: &Sample,
    gave: Option<Format>,
) -> Result<Option<Shape>, String> {
    let names: Vec<_> = header.fields().into_iter().map(squeeze).collect();
    let row = below(sample, header);
    if let Some(row) = row
        && let Some((mut format, published)) = published(&names, &row.fields(), gave)
    {
        let mut columns = Columns::named(&header.fields())?;
        for ((_, column), name) in columns.0.iter_mut().zip(&names) {
            match published.iter().find(|(known, _)| squeeze(known) == *name) {
                Some(&(_, known)) => *column = known,
                // Only a csv trace can make use of a further column.
                None if *column != Column::Ignored => format = Format::Csv,
                None => {}
            }
        }
        return Ok(Some(Shape { format, separator: row.separator(), columns }));
    }

    let has = |wanted: &[&str]| wanted.iter().all(|&wanted| names.iter().any(|it| it == wanted));
    let format = match gave {
        None | Some(Format::Csv) if has(&["hostname", "disknumber"]) => Format::Msr,
        None if has(&["key", "keysize", "opcount"]) => Format::MetaKv,
        None if has(&["blockid", "iooffset", "opname"]) => Format::MetaBlock,
        None => Format::Csv,
        Some(gave @ (Format::Csv | Format::Msr | Format::MetaKv | Format::MetaBlock)) => gave,
        Some(_) => return Ok(None),
    };
    let mut columns = Columns::named(&header.fields())?;
    for ((_, column), name) in columns.0.iter_mut().zip(&names) {
        match (format, *column) {
            (Format::Msr, Column::Time(None)) => *column = MSR_TIME,
            // The block and its shard name the data, whichever host served it.
            (Format::MetaBlock, _) if name == "hostname" => *column = Column::Ignored,
            _ => {}
        }
    }
    let separator = row.filter(|_| is_comment(header, sample)).unwrap_or(header).separator();
    if let Some(row) = row.filter(|_| format == Format::Csv) {
        settle_time(&mut columns, &Vec::from_iter(separator.split(&row.text)));
    }
    Ok(Some(Shape { format, separator, columns }))
}

/// Two formats have units that their names do not give. The header must have all the names, in any
/// order, and the first row must fit them.
fn published(names: &[String], row: &[&str], gave: Option<Format>) -> Option<(Format, Vec<Named>)> {
    let field = |(name, _): &Named| row.get(names.iter().position(|it| *it == squeeze(name))?);
    [(Format::Tencent, TENCENT, Some(Format::Tencent)), (Format::Alibaba, ALIBABA, gave)]
        .into_iter()
        .filter(|&(format, ..)| gave.is_none_or(|gave| gave == format))
        .find_map(|(format, named, sure)| {
            let fields: Option<Vec<_>> = named.iter().map(|it| field(it).copied()).collect();
            shapes::by_fields(&fields?, sure).filter(|&(found, _)| found == format)
        })
}

/// Under a name such as "datetime" or "date", the first row shows whether a column can be the time.
fn settle_time(columns: &mut Columns, row: &[&str]) {
    let time = |field| fields::time(field, SECOND);
    for ((name, column), field) in columns.0.iter_mut().zip(row) {
        if matches!(column, Column::Time(_))
            && !Column::is_usual_name(name)
            && time(field).is_none()
        {
            *column = Column::Ignored;
        }
    }
    if columns.has(|column| matches!(column, Column::Time(_))) {
        return;
    }
    let date = columns.0.iter_mut().zip(row).find(|((name, _), _)| squeeze(name) == "date");
    if let Some(((_, column), field)) = date
        && let Some(time) = time(field)
    {
        if SERIAL_DATES.contains(&time.as_secs()) {
            *column = Column::Time(Some(86_400 * SECOND));
        } else if field.contains(':') {
            *column = Column::Time(None);
        }
    }
}

fn below<'a>(sample: &'a Sample, line: &Line) -> Option<&'a Line> {
    sample.rows.iter().find(|row| row.position > line.position)
}

fn is_comment(line: &Line, sample: &Sample) -> bool {
    sample.rows.first().is_none_or(|first| line.position < first.position)
}
