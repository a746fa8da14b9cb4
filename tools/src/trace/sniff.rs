//! Tells a trace's format by its first bytes.

use std::collections::HashSet;
use std::ops::Range;

use super::binary::OracleRecord;
use super::format::Format;
use super::{native, rocksdb};

/// A few binary records may be printable by chance.
const SURELY_TEXT_BYTES: usize = 64;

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
        (_, Some(gave @ (Nvtier | Rocksdb))) => {
            Err(format!("does not start as a trace in the {gave} format does"))
        }
        (_, Some(gave)) if !is_bare(gave) => Ok(Look::Text),
        (_, Some(gave)) if head.len() >= SURELY_TEXT_BYTES && is_plain_text(head) => {
            Err(format!("is text, and the {gave} format is binary"))
        }
        (_, Some(gave)) => Ok(Look::Binary(gave)),
        (_, None) if is_oracle_general(head) => Ok(Look::Binary(OracleGeneral)),
        (_, None) => guess_ids(head).map(Look::Guess).ok_or_else(|| {
            "cannot tell the format: it is not text, has no signature, and does not look like \
             oracle-general records or ids of 32 or 64 bits; give --format"
                .into()
        }),
    }
}

/// Binary, and without a signature.
fn is_bare(format: Format) -> bool {
    use Format::*;
    matches!(format, OracleGeneral | U32le | U32be | U64le | U64be)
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

/// Each record's next access is never, or a position that lies ahead. Most have a size, and are
/// no earlier than the one before.
fn is_oracle_general(head: &[u8]) -> bool {
    let records: Vec<_> = head.as_chunks().0.iter().map(OracleRecord::decode).collect();
    let plausible = |(position, record): (i64, &OracleRecord)| {
        let next = record.next_access;
        matches!(next, -1 | i64::MAX) || (position + 1..1 << 40).contains(&next)
    };
    let sized = records.iter().filter(|record| record.bytes > 0).count();
    let falls = records.windows(2).filter(|pair| pair[1].seconds < pair[0].seconds).count();
    2 * sized > records.len() && 4 * falls < records.len() && (0..).zip(&records).all(plausible)
}

fn guess_ids(head: &[u8]) -> Option<Format> {
    let (wide, rest) = head.as_chunks::<8>();
    let wide = if rest.is_empty() { wide } else { &[] };
    by_halves(wide).or_else(|| by_top_byte::<4>(head, [Format::U32le, Format::U32be])).or_else(
        || by_top_byte::<8>(head, [Format::U64le, Format::U64be]).or_else(|| by_repeats(wide)),
    )
}

/// How many values these bytes of the ids take.
fn variety<const N: usize>(ids: &[[u8; N]], bytes: Range<usize>) -> usize {
    ids.iter().map(|id| &id[bytes.clone()]).collect::<HashSet<_>>().len()
}

/// The halves of a 64-bit id vary unlike each other, where two 32-bit ids vary alike.
fn by_halves(ids: &[[u8; 8]]) -> Option<Format> {
    let (first, second) = (variety(ids, 0..4), variety(ids, 4..8));
    (4 * first.min(second) <= first.max(second) && !has_many_zeros(ids))
        .then_some(if first < second { Format::U64be } else { Format::U64le })
}

/// Ids that count up have a top byte that hardly varies.
fn by_top_byte<const N: usize>(head: &[u8], [little, big]: [Format; 2]) -> Option<Format> {
    let (ids, rest) = head.as_chunks::<N>();
    let (first, last) = (variety(ids, 0..1), variety(ids, N - 1..N));
    (rest.is_empty() && !has_many_zeros(ids) && first.min(last) <= (ids.len() / 4).min(16))
        .then_some(if first < last { big } else { little })
}

/// Hashes look like noise, except that whole ones come again.
fn by_repeats(ids: &[[u8; 8]]) -> Option<Format> {
    let zeros = ids.as_flattened().iter().filter(|&&byte| byte == 0).count();
    (100 * variety(ids, 0..8) < 99 * ids.len() && 4 * zeros < ids.len()).then_some(Format::U64le)
}

/// Most files that are not ids have many zeros.
fn has_many_zeros<const N: usize>(ids: &[[u8; N]]) -> bool {
    3 * ids.iter().filter(|&&id| id == [0; N]).count() >= ids.len()
}
