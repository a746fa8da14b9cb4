//! The published tables that have no header, and how to tell them by one row.

use std::ops::Range;
use std::time::Duration;

use super::fields::{self, Separator};
use super::sample::Line;
use crate::trace::columns::Column::{self, *};
use crate::trace::columns::{Columns, MICROSECOND, SECOND};
use crate::trace::format::Format;
use crate::trace::op::Op as Operation;
use crate::trace::rocksdb::BLOCK_TYPES;

pub(super) type Named = (&'static str, Column);

pub(super) const MSR_TIME: Column = Time(Some(Duration::from_nanos(100)));
const SECONDS: Column = Time(Some(SECOND));
const MICROS: Column = Time(Some(MICROSECOND));
/// The years 2001 to 2096, in seconds since 1970.
const UNIX_TIMES: Range<u64> = 1_000_000_000..4_000_000_000;
/// The fields that `block_cache_trace_analyzer` writes for an access.
const ROCKSDB_FIELDS: usize = 21;

const IDS: &[Named] = &[("id", Number)];
const ARC: &[Named] = &[("start", Sector), ("count", Count)];
#[rustfmt::skip]
const MSR: &[Named] = &[
    ("Timestamp", MSR_TIME), ("Hostname", Volume), ("DiskNumber", Volume), ("Type", Op),
    ("Offset", Offset(1)), ("Size", Size(1)), ("ResponseTime", Ignored),
];
#[rustfmt::skip]
const ROCKSDB: &[Named] = &[
    ("time", MICROS), ("block", Number), ("", Ignored), ("size", Size(1)), ("", Ignored),
    ("", Ignored), ("", Ignored), ("", Ignored), ("", Ignored), ("no_insert", Uncached),
];
#[rustfmt::skip]
const TWITTER: &[Named] = &[
    ("time", SECONDS), ("key", Id), ("key size", KeySize), ("value size", Size(1)),
    ("client", Ignored), ("operation", Op), ("TTL", Ignored),
];
#[rustfmt::skip]
pub(super) const TENCENT: &[Named] = &[
    ("Timestamp", SECONDS), ("Offset", Sector), ("Size", Count), ("IOType", Op), ("VolumeID", Volume),
];
#[rustfmt::skip]
pub(super) const ALIBABA: &[Named] = &[
    ("device_id", Volume), ("opcode", Op), ("offset", Offset(1)), ("length", Size(1)),
    ("timestamp", MICROS),
];
#[rustfmt::skip]
const SPC: &[Named] = &[
    ("ASU", Volume), ("LBA", Sector), ("Size", Size(1)), ("Opcode", Op), ("Timestamp", SECONDS),
];
/// Meta's files have a header, but the pieces that `split` makes of them do not.
#[rustfmt::skip]
const META_KV: &[Named] = &[
    ("key", Id), ("op", Op), ("size", Size(1)), ("op_count", Repeat), ("key_size", KeySize),
    ("ttl", Ignored),
];
#[rustfmt::skip]
const META_KV_TIMED: &[Named] = &[
    ("op_time", SECONDS), ("key", Id), ("key_size", KeySize), ("op", Op), ("op_count", Repeat),
    ("size", Size(1)), ("cache_hits", Ignored), ("ttl", Ignored), ("usecase", Ignored),
    ("sub_usecase", Ignored),
];
#[rustfmt::skip]
const META_BLOCK: &[Named] = &[
    ("op_time", SECONDS), ("block_id", Volume), ("block_id_size", Ignored), ("io_size", Size(1)),
    ("io_offset", Offset(1)), ("user_name", Ignored), ("user_namespace", Ignored), ("op_name", Op),
    ("op_count", Repeat), ("host_name", Ignored), ("rs_shard_id", Volume),
];
/// Meta's block traces as published with Baleen. They start alike, and each year ends otherwise.
#[rustfmt::skip]
const BALEEN: &[Named] = &[
    ("block_id", Volume), ("io_offset", Offset(1)), ("io_size", Size(1)), ("op_time", SECONDS),
    ("op_name", Op),
];
#[rustfmt::skip]
const BALEEN_ENDS: [&[Named]; 3] = [
    &[("pipeline", Ignored), ("user_namespace", Ignored), ("user_name", Ignored)],
    &[("user_namespace", Ignored), ("user_name", Ignored), ("host_name", Ignored), ("op_count", Repeat)],
    &[("user_namespace", Ignored), ("user_name", Ignored), ("rs_shard_id", Volume),
      ("op_count", Repeat), ("host_name", Ignored)],
];

/// What a format's numbers for operations mean.
pub(super) fn op_codes(format: Format) -> &'static [(&'static str, Operation)] {
    use Operation::{Read, Skip, Write};
    match format {
        Format::Tencent => &[("0", Read), ("1", Write)],
        Format::MetaBlock => &[
            ("1", Read),
            ("2", Read),
            ("3", Write),
            ("4", Write),
            ("5", Read),
            ("6", Write),
            ("100", Skip),
        ],
        _ => &[],
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) format: Format,
    pub(super) separator: Separator,
    pub(super) columns: Columns,
}

impl Shape {
    /// Numbers alone say little, so without the format that the user `gave`, times must be dates.
    pub(super) fn of(line: &Line, gave: Option<Format>) -> Option<Self> {
        let (format, separator, named, width) = twitter(line).or_else(|| {
            let fields = line.fields();
            let (format, named) = by_fields(&fields, gave)?;
            // SPC lets each row end in fields of its own.
            let width = if format == Format::Spc { named.len() } else { fields.len() };
            Some((format, line.separator(), named, width))
        })?;
        let mut columns: Vec<_> = named.iter().map(|&(name, it)| (name.to_owned(), it)).collect();
        columns.resize(width, (String::new(), Ignored));
        let shape = Self { format, separator, columns: Columns(columns) };
        gave.is_none_or(|gave| gave == format).then_some(shape)
    }
}

/// Twitter's keys are not quoted, and may hold any separator.
fn twitter(line: &Line) -> Option<(Format, Separator, Vec<Named>, usize)> {
    let fits = |separator: &Separator| {
        separator.around_second(&line.text).is_some_and(|[time, _, key, value, _, op, ttl]| {
            [time, key, value, ttl].into_iter().all(|field| fields::number(field).is_some())
                && is_word(op)
        })
    };
    let separator = [Separator::COMMA, line.separator()].into_iter().find(fits)?;
    Some((Format::Twitter, separator, TWITTER.into(), TWITTER.len()))
}

pub(super) fn by_fields(fields: &[&str], gave: Option<Format>) -> Option<(Format, Vec<Named>)> {
    let numbers: Vec<_> = fields.iter().copied().map(fields::number).collect();
    let is_date = |seconds| gave.is_some() || UNIX_TIMES.contains(&seconds);
    let seconds = |at: usize| fields::time(fields[at], SECOND).map(|time| time.as_secs());
    let is_letter = |at: usize| matches!(fields[at], "R" | "W" | "r" | "w");
    let (format, named) = match numbers[..] {
        [_] if fields::id(fields[0]).is_some() => (Format::Ids, IDS),
        [Some(_), Some(_), Some(0), Some(_)] => (Format::Arc, ARC),
        [Some(_), Some(_), ..] if gave == Some(Format::Arc) => (Format::Arc, ARC),
        // A row of SPC with two further fields has a number for the host, and a letter.
        [Some(_), host, Some(_), None, Some(_), Some(_), _]
            if Operation::named(fields[3]).is_some()
                && (host.is_none() || !is_letter(3) || gave == Some(Format::Msr)) =>
        {
            (Format::Msr, MSR)
        }
        [Some(_), Some(_), Some(kind), Some(_), ..]
            if fields.len() == ROCKSDB_FIELDS
                && u8::try_from(kind).is_ok_and(|kind| BLOCK_TYPES.contains(&kind)) =>
        {
            (Format::Rocksdb, ROCKSDB)
        }
        [Some(time), Some(_), Some(_), Some(0 | 1), Some(_)] if is_date(time) => {
            (Format::Tencent, TENCENT)
        }
        [Some(_), None, Some(_), Some(_), Some(time)]
            if is_letter(1) && is_date(time / 1_000_000) =>
        {
            (Format::Alibaba, ALIBABA)
        }
        [Some(_), Some(_), Some(_), None, _, ..] if is_letter(3) && seconds(4).is_some() => {
            (Format::Spc, SPC)
        }
        [_, None, Some(_), Some(_), Some(_)] | [_, None, Some(_), Some(_), Some(_), Some(_)]
            if is_meta_command(fields[1]) =>
        {
            (Format::MetaKv, META_KV)
        }
        [Some(_), _, Some(_), None, Some(_), Some(_), Some(_), Some(_), ..]
            if is_meta_command(fields[3]) =>
        {
            (Format::MetaKv, META_KV_TIMED)
        }
        [Some(_), _, _, Some(_), Some(_), _, _, None, Some(_), _, _] if is_word(fields[7]) => {
            (Format::MetaBlock, META_BLOCK)
        }
        [_, Some(_), Some(_), _, Some(1..=6 | 100), ref rest @ ..]
            if seconds(3).is_some_and(is_date) =>
        {
            let end = BALEEN_ENDS.iter().find(|end| end.len() == rest.len())?;
            return Some((Format::MetaBlock, [BALEEN, end].concat()));
        }
        _ => return None,
    };
    Some((format, named.into()))
}

/// An operation that is spelled out, and so is neither a letter nor an opcode.
fn is_word(field: &str) -> bool {
    field.len() > 2 && !field.starts_with("0x") && Operation::named(field).is_some()
}

fn is_meta_command(field: &str) -> bool {
    matches!(field, "GET" | "GET_LEASE" | "SET" | "SET_LEASE" | "DELETE")
}
