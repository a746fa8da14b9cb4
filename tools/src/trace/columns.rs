//! What the columns of a text trace mean.

use std::time::Duration;

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MICROSECOND: Duration = Duration::from_micros(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    /// With its unit, if the name or the format gives one.
    Time(Option<Duration>),
    Op,
    /// A number that stands for a block.
    Number,
    /// Any text that stands for a block.
    Id,
    /// Where a range starts, in units of this many bytes.
    Offset(u64),
    /// Where a range starts, in sectors.
    Sector,
    /// In units of this many bytes.
    Size(u64),
    /// The size, in sectors.
    Count,
    /// Bytes that are cached besides the size.
    KeySize,
    /// How many requests the row stands for.
    Repeat,
    /// Sets one device's, host's or file's addresses apart from another's.
    Volume,
    /// RocksDB's "do not insert".
    Uncached,
    Ignored,
}

/// Each column's usual names, and then names that count only if no column has a usual one.
const NAMES: [(Column, &str, &str); 11] = [
    (
        Column::Time(None),
        "time timestamp ts",
        "optime starttime requesttime arrivaltime datetime timestmap",
    ),
    (Column::Op, "op opcode operation type iotype rw", "opname optype cmd rwbs"),
    (
        Column::Id,
        "id key block blockid page object objid objectid",
        "cachekey anonymizedkey pageid",
    ),
    (Column::Offset(1), "offset byteoffset iooffset", "fileoffset"),
    (Column::Sector, "sector lbn lba", ""),
    (
        Column::Size(1),
        "size bytes length len iosize blocksize objsize objectsize",
        "valuesize requestsize requestiosize",
    ),
    (Column::Count, "count sectors", ""),
    (Column::KeySize, "keysize", ""),
    (Column::Repeat, "repeat repeats opcount", ""),
    (Column::Volume, "volume volumeid device deviceid disk disknumber diskid", ""),
    (Column::Volume, "host hostname lun asu file filename fileid rsshardid", ""),
];

impl Column {
    /// Case, spaces and punctuation do not matter, and a unit may follow the name.
    pub(super) fn named(name: &str) -> Self {
        Self::lookup(name).map_or(Self::Ignored, |(column, _)| column)
    }

    pub(super) fn is_usual_name(name: &str) -> bool {
        Self::lookup(name).is_some_and(|(_, usual)| usual)
    }

    /// Whether a header may well mean something else by this name, and a plan can do without it.
    pub(super) fn is_optional(self, name: &str) -> bool {
        let is_extra = matches!(self, Self::KeySize | Self::Repeat);
        self != Self::Ignored && !self.is_address() && (is_extra || !Self::is_usual_name(name))
    }

    /// Also says whether the name is a usual one.
    fn lookup(name: &str) -> Option<(Self, bool)> {
        let name = squeeze(name);
        let among = |column: Self, names: &str| {
            names.split_whitespace().find_map(|known| column.in_unit(name.strip_prefix(known)?))
        };
        NAMES.iter().find_map(|&(column, usual, other)| {
            let usual = among(column, usual).map(|column| (column, true));
            usual.or_else(|| Some((among(column, other)?, false)))
        })
    }

    fn in_unit(self, unit: &str) -> Option<Self> {
        if unit.is_empty() {
            return Some(self);
        }
        match (self, unit.strip_prefix("in").unwrap_or(unit)) {
            (Self::Time(_), "utc") => Some(self),
            (Self::Time(_), unit) => Some(Self::Time(Some(time_unit(unit)?))),
            (Self::Offset(_), "sectors") => Some(Self::Sector),
            (Self::Offset(_), unit) => size_unit(unit).map(Self::Offset),
            (Self::Size(_), "sectors") => Some(Self::Count),
            (Self::Size(_), unit) => size_unit(unit).map(Self::Size),
            (Self::KeySize, "b" | "bytes") => Some(self),
            _ => None,
        }
    }

    pub(super) fn is_address(self) -> bool {
        matches!(self, Self::Number | Self::Id) || self.starts_a_range()
    }

    fn starts_a_range(self) -> bool {
        matches!(self, Self::Offset(_) | Self::Sector)
    }

    /// Columns that say the same thing have the same subject.
    fn subject(self) -> Option<&'static str> {
        match self {
            Self::Time(_) => Some("the time"),
            Self::Op => Some("the operation"),
            Self::Number | Self::Id | Self::Offset(_) | Self::Sector => Some("the block"),
            Self::Size(_) | Self::Count => Some("the size"),
            Self::KeySize => Some("the key's size"),
            Self::Repeat => Some("the repeats"),
            Self::Volume | Self::Uncached | Self::Ignored => None,
        }
    }
}

fn time_unit(unit: &str) -> Option<Duration> {
    Some(match unit {
        "ns" | "nsec" | "nanos" | "nanoseconds" => Duration::from_nanos(1),
        // The micro sign and the Greek letter look alike.
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "micros" | "microseconds" => MICROSECOND,
        "ms" | "msec" | "millis" | "milliseconds" => Duration::from_millis(1),
        "s" | "sec" | "secs" | "seconds" => SECOND,
        "min" | "mins" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hours" => 3600 * SECOND,
        "d" | "days" => 86_400 * SECOND,
        _ => return None,
    })
}

fn size_unit(unit: &str) -> Option<u64> {
    Some(match unit {
        "b" | "byte" | "bytes" => 1,
        "kb" | "kbytes" | "kilobytes" => 1000,
        "mb" | "mbytes" | "megabytes" => 1_000_000,
        "gb" | "gbytes" | "gigabytes" => 1_000_000_000,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        _ => return None,
    })
}

/// A name's letters and digits, in lower case.
pub(super) fn squeeze(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Named columns, of which one gives the block, and no two say the same thing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Columns(pub(super) Vec<(String, Column)>);

impl Columns {
    /// Parses `--columns`, where an unknown name is a mistake.
    pub(super) fn parse(list: &str) -> Result<Self, String> {
        let names: Vec<_> = list.split(',').collect();
        let unknown =
            |name: &&&str| Column::named(name) == Column::Ignored && !squeeze(name).is_empty();
        match names.iter().find(unknown) {
            Some(name) => Err(format!("{name:?} is not a kind of column")),
            None => Self::named(&names).map_err(|problem| format!("it {problem}")),
        }
    }

    pub(super) fn named(names: &[&str]) -> Result<Self, String> {
        let mut columns =
            Self(names.iter().map(|&it| (it.to_owned(), Column::named(it))).collect());
        columns.read_in_context();
        let is_usual = Column::is_usual_name;
        let mut order: Vec<_> = (0..names.len()).collect();
        order.sort_by_key(|&at| !is_usual(names[at]));
        let mut subjects: Vec<(&str, &str)> = Vec::new();
        for at in order {
            let (name, column) = (names[at], &mut columns.0[at].1);
            let Some(subject) = column.subject() else { continue };
            match subjects.iter().find(|(said, _)| *said == subject) {
                None => subjects.push((subject, name)),
                Some(_) if !is_usual(name) => *column = Column::Ignored,
                Some((_, first)) => {
                    return Err(format!("has both {first:?} and {name:?} for {subject}"));
                }
            }
        }
        if !columns.has(Column::is_address) {
            return Err("has no column for the block: id, offset or sector".into());
        }
        Ok(columns)
    }

    pub(super) fn has(&self, wanted: impl Fn(Column) -> bool) -> bool {
        self.0.iter().any(|&(_, column)| wanted(column))
    }

    pub(super) fn ignore(&mut self, position: usize) {
        self.0[position].1 = Column::Ignored;
        if !self.has(|column| matches!(column, Column::Size(_))) {
            let key_sizes = self.0.iter_mut().filter(|(_, column)| *column == Column::KeySize);
            key_sizes.for_each(|(_, column)| *column = Column::Ignored);
        }
    }

    /// Some names mean another thing beside certain columns.
    fn read_in_context(&mut self) {
        let has_ranges = self.has(Column::starts_a_range);
        let has_bytes = self.has(|column| matches!(column, Column::Size(_)));
        for (name, column) in &mut self.0 {
            *column = match (*column, squeeze(name).as_str()) {
                // A plain "id" may as well number the rows.
                (Column::Id, name) if has_ranges && name != "id" => Column::Volume,
                (Column::Count, "count") if has_bytes && !has_ranges => Column::Repeat,
                (Column::KeySize, _) if has_ranges || !has_bytes => Column::Ignored,
                (column, _) => column,
            };
        }
    }
}
