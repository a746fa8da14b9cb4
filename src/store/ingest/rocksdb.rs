//! A RocksDB directory: its live tables, and the writes that are only in its logs. It is only read.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nvtier_sst::database::batch::for_each_write;
use nvtier_sst::database::log::{BLOCK_LEN, LogReader};
use nvtier_sst::database::manifest::{Family, ListedTable, Manifest};

use crate::device::{OpenMode, Volume, read_range};
use crate::store::files::{self, Name, is_not_found};
use crate::{Error, ErrorKind, Result};

/// The most that is read of `CURRENT` and of the options, where those of the database come first.
const MAX_TEXT_BYTES: u64 = 64 << 10;

pub(super) struct Database {
    pub dir: PathBuf,
    /// By their ids.
    pub families: BTreeMap<u64, Family>,
    /// The manifest, if it ends within an edit.
    torn_manifest: Option<PathBuf>,
}

impl Database {
    /// `None` if `dir` has no file named `CURRENT`.
    pub(super) fn read(volume: &dyn Volume, dir: &Path) -> Result<Option<Self>> {
        let current = dir.join("CURRENT");
        let text = match read_text(volume, &current) {
            Err(error) if is_not_found(&error) => return Ok(None),
            text => text?,
        };
        let name = str::from_utf8(text.trim_ascii()).unwrap_or_default();
        let Some(number) = number_after(name, "MANIFEST-") else {
            return Err(Error::new(ErrorKind::Corrupt, "names no manifest").in_file(&current));
        };
        let (path, mut manifest) = (dir.join(name), Manifest::default());
        let is_torn = read_log(volume, &path, number, |record| manifest.apply(record))?;
        let families = manifest.finish().map_err(|cause| describe(&path, "the manifest", cause))?;
        Ok(Some(Self { dir: dir.to_owned(), families, torn_manifest: is_torn.then_some(path) }))
    }

    /// The column family and the description of the live table that has this file's name.
    pub(super) fn find(&self, path: &Path) -> Option<(&Family, &ListedTable)> {
        let number = Name::of(path).table()?;
        self.families.values().find_map(|family| Some((family, family.tables.get(&number)?)))
    }

    /// Says what the live tables may lack, of the column family `name` or else of any.
    pub(super) fn warnings(&self, volume: &dyn Volume, name: Option<&[u8]>) -> Vec<String> {
        let torn = self.torn_manifest.iter().map(|path| {
            format!("{}: its last edit is incomplete, and was left out", path.display())
        });
        torn.chain(self.log_warnings(volume, name)).collect()
    }

    /// Says what the logs hold that no table has.
    fn log_warnings(&self, volume: &dyn Volume, name: Option<&[u8]>) -> Vec<String> {
        let mut families: BTreeMap<_, _> = self.families.iter().collect();
        families.retain(|_, family| name.is_none_or(|name| family.name == name));
        let oldest = families.values().map(|family| family.log_number).min().unwrap_or(u64::MAX);
        let unknown =
            |error| format!("{error}; the write-ahead log may hold writes that were not ingested");
        let logs = match self.logs(volume) {
            Ok(logs) => logs,
            Err(error) => return vec![unknown(error)],
        };

        let (mut writes, mut warnings) = (0u64, Vec::new());
        for (number, path) in logs.into_iter().filter(|&(number, _)| number >= oldest) {
            let mut count = |id| {
                writes += u64::from(families.get(&id).is_some_and(|it| it.log_number <= number));
            };
            let read = read_log(volume, &path, number, |batch| for_each_write(batch, &mut count));
            warnings.extend(read.err().map(unknown));
        }
        if writes > 0 {
            let (writes, were) = match writes {
                1 => ("1 write that is".into(), "was"),
                _ => (format!("{writes} writes that are"), "were"),
            };
            warnings.push(format!(
                "{}: the write-ahead log holds {writes} in no table, and {were} not ingested; \
                 have RocksDB flush its memtables, and ingest again",
                self.dir.display()
            ));
        }
        warnings
    }

    /// The logs in the directory, or else in the `wal_dir` of the newest options.
    fn logs(&self, volume: &dyn Volume) -> Result<Vec<(u64, PathBuf)>> {
        let logs_among = |paths: &[PathBuf]| {
            Vec::from_iter(paths.iter().filter_map(|it| Some((Name::of(it).log()?, it.clone()))))
        };
        let paths = volume.list(&self.dir)?;
        let options = paths.iter().filter_map(|path| {
            Some((number_after(path.file_name()?.to_str()?, "OPTIONS-")?, path))
        });
        let (logs, options) = (logs_among(&paths), options.max());
        let Some((_, options)) = options.filter(|_| logs.is_empty()) else { return Ok(logs) };
        let text = read_text(volume, options)?;
        let mut lines = text.split(|byte| b"\r\n".contains(byte));
        match lines.find_map(|line| line.trim_ascii().strip_prefix(b"wal_dir=")) {
            None | Some([]) => Ok(logs),
            Some(dir) => Ok(logs_among(&volume.list(Path::new(OsStr::from_bytes(dir)))?)),
        }
    }
}

/// The live tables of a column family, from the oldest level to the newest.
pub(super) fn tables_of<'a>(dir: &Path, family: &'a Family) -> Vec<(PathBuf, &'a ListedTable)> {
    let mut tables = Vec::from_iter(&family.tables);
    tables.sort_by_key(|(_, table)| std::cmp::Reverse(table.level));
    tables.into_iter().map(|(&number, table)| (files::table_path(dir, number), table)).collect()
}

fn number_after(name: &str, prefix: &str) -> Option<u64> {
    name.strip_prefix(prefix)?.parse().ok()
}

fn read_text(volume: &dyn Volume, path: &Path) -> Result<Vec<u8>> {
    let file = volume.open(path, OpenMode::Read)?;
    file.size()
        .and_then(|size| read_range(&*file, 0, size.min(MAX_TEXT_BYTES) as usize, <[u8]>::to_vec))
        .map_err(|cause| Error::io(path, "read", cause))
}

/// Visits each whole record, and returns whether a part of one follows them.
fn read_log(
    volume: &dyn Volume,
    path: &Path,
    number: u64,
    mut visit: impl FnMut(&[u8]) -> nvtier_sst::Result<()>,
) -> Result<bool> {
    let (file, mut reader) = (volume.open(path, OpenMode::Read)?, LogReader::new(number));
    let unreadable = |cause| Error::io(path, "read", cause);
    let size = file.size().map_err(unreadable)?;
    for offset in (0..size).step_by(BLOCK_LEN) {
        let len = (size - offset).min(BLOCK_LEN as u64) as usize;
        read_range(&*file, offset, len, |block| reader.read(block, &mut visit))
            .map_err(unreadable)?
            .map_err(|cause| {
                describe(path, &format!("block at offset {offset}"), cause).at(offset)
            })?;
    }
    Ok(reader.is_cut_short())
}

fn describe(path: &Path, what: &str, cause: nvtier_sst::Error) -> Error {
    let kind = match cause {
        nvtier_sst::Error::Checksum | nvtier_sst::Error::Corrupt(_) => ErrorKind::Corrupt,
        _ => ErrorKind::Unsupported,
    };
    Error::new(kind, format!("{what} {cause}")).in_file(path)
}
