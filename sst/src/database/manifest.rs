//! RocksDB's manifest: a [log](super::log) of version edits, whose sum says which tables are live.
//!
//! An edit concerns one column family. It is a row of fields, each a varint tag and then varints and
//! strings as that tag prescribes. A string follows its length.

use std::collections::BTreeMap;

use crate::coding::{take_field, take_varint};
use crate::key::{InternalKey, Kind, MAX_SEQUENCE};
use crate::{Error, Result};

/// The most column families that a database may have at one time.
pub const MAX_FAMILIES: usize = 1 << 16;
/// The most live tables in a column family, and the most edits in an atomic group.
pub const MAX_TABLES: usize = 1 << 20;

const COMPARATOR: u64 = 1;
const LOG_NUMBER: u64 = 2;
const NEXT_FILE_NUMBER: u64 = 3;
const LAST_SEQUENCE: u64 = 4;
const COMPACTION_CURSOR: u64 = 5;
const DELETED_TABLE: u64 = 6;
const PREVIOUS_LOG_NUMBER: u64 = 9;
const OLDEST_LOG_TO_KEEP: u64 = 10;
const NEW_TABLE_1: u64 = 7;
const NEW_TABLE_2: u64 = 100;
const NEW_TABLE_3: u64 = 102;
const NEW_TABLE_4: u64 = 103;
const FAMILY: u64 = 200;
const ADD_FAMILY: u64 = 201;
const DROP_FAMILY: u64 = 202;
const MAX_FAMILY: u64 = 203;
const ATOMIC_GROUP: u64 = 300;
const NEW_BLOB_FILE: u64 = 400;
const BLOB_GARBAGE: u64 = 401;
/// A field whose tag has this bit is one string, which a reader may skip. Four are not strings.
const IGNORABLE: u64 = 1 << 13;
const OLD_NEW_BLOB_FILE: u64 = IGNORABLE + 2;
const OLD_BLOB_GARBAGE: u64 = IGNORABLE + 3;
const OLD_NEW_LOG: u64 = IGNORABLE + 4;
const OLD_DELETED_LOG: u64 = IGNORABLE + 5;

/// Tables and blob files end in a list of tagged strings. A tag with this bit must be understood.
const REQUIRED_EXTRA: u64 = 1 << 6;
const PATH_ID_EXTRA: u64 = REQUIRED_EXTRA + 1;
const END_OF_BLOB_EXTRAS: u64 = 0;
const END_OF_EXTRAS: u64 = 1;

/// The state of a database after the edits so far.
#[derive(Clone, Debug)]
pub struct Manifest {
    families: BTreeMap<u64, Family>,
    /// The edits of an atomic group, which count only once its last has come.
    group: Vec<Edit>,
    has_next_file_number: bool,
}

/// A column family.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Family {
    /// The name that the application gave it.
    pub name: Vec<u8>,
    /// Its writes in the logs before this one are all in tables.
    pub log_number: u64,
    /// Its live tables, by the number in their names.
    pub tables: BTreeMap<u64, ListedTable>,
}

/// What the manifest says of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedTable {
    /// 0 holds the newest data.
    pub level: u64,
    /// The size of the file.
    pub bytes: u64,
    /// The table speaks for the user keys in `start..end` alone, in ascending order of bytes. Its
    /// range deletions may be stored with wider bounds, which do not count.
    pub start: Vec<u8>,
    /// See [`Self::start`].
    pub end: Vec<u8>,
    /// The sequence number of all its entries, if they have one in common. An ingested table may
    /// store zeros in its place.
    pub sequence: Option<u64>,
}

#[derive(Clone, Debug, Default)]
struct Edit {
    family: u64,
    adds_family: Option<Vec<u8>>,
    drops_family: bool,
    log_number: u64,
    deleted: Vec<u64>,
    added: Vec<(u64, ListedTable)>,
    has_next_file_number: bool,
    /// How many more edits belong to its atomic group.
    followers: u64,
}

impl Default for Manifest {
    fn default() -> Self {
        let default = Family { name: b"default".into(), ..Family::default() };
        Self { families: [(0, default)].into(), group: Vec::new(), has_next_file_number: false }
    }
}

impl Manifest {
    /// Takes the manifest's next record.
    pub fn apply(&mut self, record: &[u8]) -> Result<()> {
        let edit = Edit::decode(record)?;
        if self.group.last().is_some_and(|last| last.followers - 1 != edit.followers) {
            return Err(Error::corrupt("an edit is missing from an atomic group"));
        }
        if edit.followers >= MAX_TABLES as u64 {
            return Err(Error::unsupported(format!("a group of over {MAX_TABLES} edits")));
        }
        let is_last = edit.followers == 0;
        self.group.push(edit);
        if is_last {
            std::mem::take(&mut self.group).into_iter().try_for_each(|edit| self.commit(edit))?;
        }
        Ok(())
    }

    /// The column families, by their ids. An atomic group that has not ended does not count.
    pub fn finish(self) -> Result<BTreeMap<u64, Family>> {
        // Every manifest opens with a whole state, and that field comes at its end.
        if !self.has_next_file_number {
            return Err(Error::corrupt("it ends before it has described the database"));
        }
        Ok(self.families)
    }

    fn commit(&mut self, edit: Edit) -> Result<()> {
        self.has_next_file_number |= edit.has_next_file_number;
        if let Some(name) = edit.adds_family {
            self.families.insert(edit.family, Family { name, ..Family::default() });
        }
        if self.families.len() > MAX_FAMILIES {
            return Err(Error::unsupported(format!("over {MAX_FAMILIES} column families")));
        }
        let Some(family) = self.families.get_mut(&edit.family) else {
            return Err(Error::corrupt("an edit names a column family that does not exist"));
        };
        family.log_number = family.log_number.max(edit.log_number);
        // A table that moves to another level is deleted and added in one edit.
        for number in edit.deleted {
            family.tables.remove(&number);
        }
        family.tables.extend(edit.added);
        if family.tables.len() > MAX_TABLES {
            return Err(Error::unsupported(format!("over {MAX_TABLES} live tables")));
        }
        if edit.drops_family {
            self.families.remove(&edit.family);
        }
        Ok(())
    }
}

impl Edit {
    fn decode(mut record: &[u8]) -> Result<Self> {
        let (mut edit, input) = (Self::default(), &mut record);
        while !input.is_empty() {
            match take_varint(input)? {
                FAMILY => edit.family = take_varint(input)?,
                ADD_FAMILY => edit.adds_family = Some(take_field(input)?.to_vec()),
                DROP_FAMILY => edit.drops_family = true,
                LOG_NUMBER => edit.log_number = take_varint(input)?,
                ATOMIC_GROUP => edit.followers = take_varint(input)?,
                NEXT_FILE_NUMBER => {
                    skip(input, 1, 0)?;
                    edit.has_next_file_number = true;
                }
                DELETED_TABLE => {
                    skip(input, 1, 0)?;
                    edit.deleted.push(take_varint(input)?);
                }
                tag @ (NEW_TABLE_1 | NEW_TABLE_2 | NEW_TABLE_3 | NEW_TABLE_4) => {
                    edit.added.push(take_table(input, tag)?);
                }
                tag => skip_field(input, tag)?,
            }
        }
        Ok(edit)
    }
}

fn take_table(input: &mut &[u8], tag: u64) -> Result<(u64, ListedTable)> {
    let (level, number) = (take_varint(input)?, take_varint(input)?);
    skip(input, usize::from(tag == NEW_TABLE_3), 0)?;
    let bytes = take_varint(input)?;
    let start = InternalKey::parse(take_field(input)?)?.user.to_vec();
    let largest = InternalKey::parse(take_field(input)?)?;
    let mut end = largest.user.to_vec();
    // This pair marks the end of a range deletion, which is exclusive already.
    if (largest.sequence, largest.kind) != (MAX_SEQUENCE, Kind::RANGE_DELETE) {
        end.push(0);
    }
    let mut sequence = None;
    if tag != NEW_TABLE_1 {
        let (lowest, highest) = (take_varint(input)?, take_varint(input)?);
        sequence = (lowest == highest).then_some(highest);
    }
    if tag == NEW_TABLE_4 {
        skip_extras(input, END_OF_EXTRAS)?;
    }
    Ok((number, ListedTable { level, bytes, start, end, sequence }))
}

/// Passes over a field that has no bearing on which tables are live.
fn skip_field(input: &mut &[u8], tag: u64) -> Result<()> {
    match tag {
        COMPARATOR => skip(input, 0, 1),
        LAST_SEQUENCE | PREVIOUS_LOG_NUMBER | OLDEST_LOG_TO_KEEP | MAX_FAMILY | OLD_DELETED_LOG => {
            skip(input, 1, 0)
        }
        COMPACTION_CURSOR => skip(input, 1, 1),
        NEW_BLOB_FILE | OLD_NEW_BLOB_FILE => {
            skip(input, 3, 2).and_then(|()| skip_extras(input, END_OF_BLOB_EXTRAS))
        }
        BLOB_GARBAGE | OLD_BLOB_GARBAGE => {
            skip(input, 3, 0).and_then(|()| skip_extras(input, END_OF_BLOB_EXTRAS))
        }
        OLD_NEW_LOG => loop {
            skip(input, 1, 0)?;
            if take_varint(input)? == END_OF_EXTRAS {
                return Ok(());
            }
        },
        _ if tag & IGNORABLE != 0 => skip(input, 0, 1),
        _ => Err(Error::unsupported(format!("manifest tag {tag}"))),
    }
}

fn skip_extras(input: &mut &[u8], end: u64) -> Result<()> {
    loop {
        match take_varint(input)? {
            tag if tag == end => return Ok(()),
            tag if tag & REQUIRED_EXTRA == 0 || tag == PATH_ID_EXTRA => skip(input, 0, 1)?,
            tag => return Err(Error::unsupported(format!("file attribute {tag}"))),
        }
    }
}

fn skip(input: &mut &[u8], varints: usize, strings: usize) -> Result<()> {
    (0..varints).try_for_each(|_| take_varint(input).map(drop))?;
    (0..strings).try_for_each(|_| take_field(input).map(drop))
}
