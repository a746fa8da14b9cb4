//! The formats, and how to tell them by their first bytes.

use std::collections::HashSet;
use std::fmt;

use clap::ValueEnum;

use super::binary::OracleRecord;
use super::source::HEAD_BYTES;
use super::{native, rocksdb};

/// A few binary records may be printable by chance.
const SURELY_TEXT_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Nvtier,
    Rocksdb,
    Csv,
    Arc,
    Msr,
    OracleGeneral,
    U32le,
    U32be,
    Ids,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no format is skipped").get_name())
    }
}

pub(super) enum Look {
    Text,
    Binary(Format),
    /// Binary, and the likeliest of the formats that nothing marks.
    Guess(Format),
}

/// Judges a trace by its `head`, and holds that against the format that the user `gave`.
pub(super) fn look(head: &[u8], gave: Option<Format>) -> Result<Look, String> {
    use Format::*;
    let signed = match head {
        [] => return Err("is empty".into()),
        _ if head.starts_with(native::MAGIC) => Some(Nvtier),
        _ => rocksdb::is_trace(head)?.then_some(Rocksdb),
    };
    let text = is_text(head);
    match (signed, gave) {
        (Some(found), Some(gave)) if found != gave => {
            Err(format!("is a trace in the {found} format, not {gave}; leave out --format"))
        }
        (Some(found), _) => Ok(Look::Binary(found)),
        (_, None | Some(Rocksdb)) if text => Ok(Look::Text),
        (_, Some(Csv | Arc | Msr | Ids)) => Ok(Look::Text),
        (_, Some(gave @ (Nvtier | Rocksdb))) => {
            Err(format!("does not start as a trace in the {gave} format does"))
        }
        (_, Some(gave)) if head.len() >= SURELY_TEXT_BYTES && is_plain_text(head) => {
            Err(format!("is text, and the {gave} format is binary"))
        }
        (_, Some(gave)) => Ok(Look::Binary(gave)),
        (_, None) if is_oracle_general(head) => Ok(Look::Binary(OracleGeneral)),
        (_, None) => guess_ids(head).map(Look::Guess).ok_or_else(|| {
            "cannot tell the format: it is not text, has no signature, and does not look like \
             oracle-general records or 32-bit ids; give --format"
                .into()
        }),
    }
}

fn is_text(head: &[u8]) -> bool {
    // UTF-16 without a mark passes too, for the reader of lines to say what is wrong with it.
    let is_wide = |zero: usize| {
        head.as_chunks::<2>().0.iter().all(|unit| unit[zero] == 0 && is_printable(unit[1 - zero]))
    };
    matches!(head, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
        || is_plain_text(head)
        || is_wide(0)
        || is_wide(1)
}

fn is_plain_text(head: &[u8]) -> bool {
    head.iter().copied().all(is_printable)
}

fn is_printable(byte: u8) -> bool {
    !byte.is_ascii_control() || byte.is_ascii_whitespace()
}

/// Each record's next access is never, or a position that lies ahead; and most have a size.
fn is_oracle_general(head: &[u8]) -> bool {
    let records: Vec<_> = head.as_chunks().0.iter().map(OracleRecord::decode).collect();
    let plausible = |(position, record): (i64, &OracleRecord)| {
        let next = record.next_access;
        matches!(next, -1 | i64::MAX) || (position + 1..1 << 40).contains(&next)
    };
    let sized = records.iter().filter(|record| record.bytes > 0).count();
    2 * sized > records.len() && (0..).zip(&records).all(plausible)
}

/// Ids have a top byte that hardly varies. Wider numbers and most other files have many zeros.
fn guess_ids(head: &[u8]) -> Option<Format> {
    let (ids, rest) = head.as_chunks::<4>();
    let zeros = ids.iter().filter(|&&id| id == [0; 4]).count();
    let variety = |byte: usize| ids.iter().map(|id| id[byte]).collect::<HashSet<_>>().len();
    let (first, last) = (variety(0), variety(3));
    let whole = rest.is_empty() || head.len() == HEAD_BYTES;
    (whole && zeros * 3 < ids.len() && first.min(last) <= (ids.len() / 4).min(16))
        .then_some(if first < last { Format::U32be } else { Format::U32le })
}
