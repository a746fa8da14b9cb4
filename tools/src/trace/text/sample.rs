//! The lines of a text trace, and the first of them, which its layout is told by.

use anyhow::Result;

use super::fields::{self, Separator};
use crate::text::lines::Lines;
use crate::trace::source::Source;

const MAX_LINE: usize = 1 << 20;
/// The data must start within this many lines, comments aside.
const SAMPLE_LINES: usize = 100;
pub(super) const NOT_TEXT: &str = "give the right --format";

pub(super) struct Sample {
    /// Titles, the header and the first data.
    pub(super) rows: Vec<Line>,
    /// The comments above the first row, without their `#`. One may be the header.
    pub(super) comments: Vec<Line>,
}

pub(super) struct Line {
    /// In the file, for messages.
    pub(super) number: u64,
    /// Among the lines that are not blank.
    pub(super) position: usize,
    pub(super) text: String,
}

impl Line {
    pub(super) fn separator(&self) -> Separator {
        Separator::of(&self.text)
    }

    pub(super) fn fields(&self) -> Vec<&str> {
        let mut fields: Vec<_> = self.separator().split(&self.text).collect();
        fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |at| at + 1));
        fields
    }

    pub(super) fn numbers(&self) -> usize {
        self.fields().into_iter().filter_map(fields::number).count()
    }

    /// Tells a damaged row from a title.
    pub(super) fn is_like_data(&self) -> bool {
        match self.fields()[..] {
            [only] => {
                only.trim_start_matches('-').starts_with(|first: char| first.is_ascii_digit())
            }
            ref fields => 2 * self.numbers() > fields.len(),
        }
    }
}

pub(super) fn open(source: &Source) -> Result<Lines> {
    Ok(Lines::new(source.reader()?, source.name().to_owned())?.limited_to(MAX_LINE))
}

pub(super) fn take(source: &Source) -> Result<Sample> {
    let (mut lines, mut position) = (open(source)?, 0);
    let (mut rows, mut comments) = (Vec::new(), Vec::new());
    while rows.len() < SAMPLE_LINES && lines.advance(NOT_TEXT)? {
        let line = |text: &str| Line { number: lines.number(), position, text: text.to_owned() };
        if !is_filler(lines.line()) {
            rows.push(line(lines.line()));
        } else if rows.is_empty() && comments.len() < SAMPLE_LINES {
            comments.extend(lines.line().strip_prefix("# ").map(line));
        }
        position += 1;
    }
    Ok(Sample { rows, comments })
}

/// A comment, or an empty row of a spreadsheet. A row that starts with `#N/A` is neither.
#[inline]
pub(super) fn is_filler(line: &str) -> bool {
    line.starts_with("# ") || line.bytes().all(|byte| b"#,;\t\" ".contains(&byte))
}
