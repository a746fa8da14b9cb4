//! What the columns of a text trace mean.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    /// With its unit, if the name or the format gives one.
    Time(Option<Duration>),
    Op,
    /// A number that stands for a block.
    Number,
    /// Any text that stands for a block.
    Id,
    /// Where a range starts, in bytes.
    Offset,
    /// Where a range starts, in sectors.
    Sector,
    /// In bytes.
    Size,
    /// In sectors.
    Count,
    /// Sets one device's or host's addresses apart from another's.
    Volume,
    /// RocksDB's "do not insert".
    Uncached,
    Ignored,
}

impl Column {
    /// Case, spaces and punctuation do not matter.
    pub(super) fn named(name: &str) -> Self {
        let name = squeeze(name);
        let time = ["timestamp", "time", "ts"].iter().find_map(|time| name.strip_prefix(time));
        match (time, name.as_str()) {
            (Some(""), _) => Self::Time(None),
            (Some("s" | "sec" | "seconds"), _) => Self::Time(Some(Duration::from_secs(1))),
            (Some("ms"), _) => Self::Time(Some(Duration::from_millis(1))),
            (Some("us" | "µs"), _) => Self::Time(Some(Duration::from_micros(1))),
            (Some("ns"), _) => Self::Time(Some(Duration::from_nanos(1))),
            (_, "op" | "opcode" | "operation" | "type" | "iotype" | "rw") => Self::Op,
            (_, "id" | "key" | "block" | "blockid" | "page" | "object" | "objid" | "objectid") => {
                Self::Id
            }
            (_, "offset" | "byteoffset" | "iooffset") => Self::Offset,
            (_, "sector" | "lbn" | "lba") => Self::Sector,
            (_, "size" | "bytes" | "length" | "len" | "sizebytes") => Self::Size,
            (_, "iosize" | "blocksize" | "objsize" | "objectsize") => Self::Size,
            (_, "count" | "sectors") => Self::Count,
            (_, "volume" | "volumeid" | "device" | "deviceid" | "disk" | "disknumber") => {
                Self::Volume
            }
            (_, "host" | "hostname" | "lun") => Self::Volume,
            _ => Self::Ignored,
        }
    }

    pub(super) fn is_address(self) -> bool {
        matches!(self, Self::Number | Self::Id | Self::Offset | Self::Sector)
    }

    /// Columns that say the same thing have the same subject.
    fn subject(self) -> Option<&'static str> {
        match self {
            Self::Time(_) => Some("the time"),
            Self::Op => Some("the operation"),
            Self::Number | Self::Id | Self::Offset | Self::Sector => Some("the block"),
            Self::Size | Self::Count => Some("the size"),
            Self::Volume | Self::Uncached | Self::Ignored => None,
        }
    }
}

/// A name's letters and digits, in lower case.
pub(super) fn squeeze(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Columns of which one gives the block, and no two say the same thing.
#[derive(Clone, Debug)]
pub(in crate::trace) struct Columns(pub(super) Vec<Column>);

impl Columns {
    /// Parses `--columns`, where an unknown name is a mistake.
    pub(in crate::trace) fn parse(list: &str) -> Result<Self, String> {
        let names: Vec<_> = list.split(',').collect();
        let unknown =
            |name: &&&str| Column::named(name) == Column::Ignored && !squeeze(name).is_empty();
        match names.iter().find(unknown) {
            Some(name) => Err(format!("{name:?} is not a kind of column")),
            None => Self::named(&names).map_err(|problem| format!("it {problem}")),
        }
    }

    pub(super) fn named(names: &[&str]) -> Result<Self, String> {
        let columns: Vec<_> = names.iter().copied().map(Column::named).collect();
        let mut subjects: Vec<(&str, &str)> = Vec::new();
        for (&name, column) in names.iter().zip(&columns) {
            let Some(subject) = column.subject() else { continue };
            if let Some((_, first)) = subjects.iter().find(|(said, _)| *said == subject) {
                return Err(format!("has both {first:?} and {name:?} for {subject}"));
            }
            subjects.push((subject, name));
        }
        if !columns.iter().any(|column| column.is_address()) {
            return Err("has no column for the block: id, offset or sector".into());
        }
        Ok(Self(columns))
    }
}
