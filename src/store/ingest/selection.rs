//! From the paths that a user names to the tables of one column family.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use nvtier_sst::database::manifest::ListedTable;

use super::rocksdb::{self, Database};
use crate::device::{self, OpenMode, Volume};
use crate::{Cache, Error, Result, Table};

pub(super) struct Selection {
    /// In the order that settles equal sequence numbers: the last wins.
    pub tables: Vec<Candidate>,
    pub warnings: Vec<String>,
}

pub(super) struct Candidate {
    pub path: PathBuf,
    /// What its database's manifest says of it.
    pub listed: Option<ListedTable>,
    /// `None` if it suits any.
    pub family: Option<Vec<u8>>,
}

struct Selector<'a> {
    volume: &'a dyn Volume,
    cache: &'a Cache,
    wanted: Option<&'a [u8]>,
    /// The column families that were met, and whether each has tables.
    families: BTreeMap<Vec<u8>, bool>,
    /// The databases around single files, by directory.
    databases: BTreeMap<PathBuf, Option<Database>>,
    /// The directories of the databases whose warnings have been given.
    warned: BTreeSet<PathBuf>,
    selection: Selection,
}

pub(super) fn select(
    volume: &dyn Volume,
    cache: &Cache,
    paths: &[impl AsRef<Path>],
    wanted: Option<&[u8]>,
) -> Result<Selection> {
    let mut selector = Selector {
        volume,
        cache,
        wanted,
        families: BTreeMap::new(),
        databases: BTreeMap::new(),
        warned: BTreeSet::new(),
        selection: Selection { tables: Vec::new(), warnings: Vec::new() },
    };
    for path in paths.iter().map(AsRef::as_ref) {
        if volume.list(path).is_ok_and(|entries| !entries.is_empty()) {
            selector.add_database(path)?;
        } else {
            selector.add_file(path)?;
        }
    }
    selector.finish()
}

impl Selector<'_> {
    fn add_database(&mut self, dir: &Path) -> Result<()> {
        let Some(database) = Database::read(self.volume, dir)? else {
            let message = "has no file CURRENT, so it is not a RocksDB database: name its tables";
            return Err(Error::invalid(message).in_file(dir));
        };
        for family in database.families.values() {
            self.families.entry(family.name.clone()).or_default();
            for (path, table) in rocksdb::tables_of(dir, family) {
                let (listed, family) = (Some(table.clone()), Some(family.name.clone()));
                self.add(Candidate { path, listed, family });
            }
        }
        if self.warned.insert(self.volume.resolve(dir).unwrap_or_else(|_| dir.to_owned())) {
            self.selection.warnings.extend(database.warnings(self.volume, self.wanted));
        }
        Ok(())
    }

    /// A table alone may not show its sequence number, nor how far its range deletions reach. So
    /// the manifest beside it is asked, if there is one.
    fn add_file(&mut self, path: &Path) -> Result<()> {
        let file = self.volume.open(path, OpenMode::Read)?;
        let bytes = file.size().map_err(|cause| Error::io(path, "find its size", cause))?;
        let full_path = self.volume.resolve(path)?;
        let (dir, warnings) = (device::parent(&full_path), &mut self.selection.warnings);
        let database = self.databases.entry(dir.to_owned()).or_insert_with(|| {
            Database::read(self.volume, dir)
                .map_err(|error| warnings.push(format!("{error}; the tables were read without it")))
                .unwrap_or_default()
        });
        let found = database.as_ref().and_then(|database| database.find(&full_path));
        let (listed, family) = match found.filter(|(_, table)| table.bytes == bytes) {
            Some((family, table)) => (Some(table.clone()), Some(family.name.clone())),
            None => {
                (None, Table::open_on(self.volume, path, self.cache)?.properties()?.column_family())
            }
        };
        if let Some(database) = database
            && listed.is_some()
            && self.warned.insert(dir.to_owned())
        {
            warnings.extend(database.warnings(self.volume, self.wanted.or(family.as_deref())));
        }
        if database.is_some() && listed.is_none() && family.is_some() {
            warnings.push(format!(
                "{}: is not live in its database, so it may bring back deleted pairs; \
                 name the directory to take only the live tables",
                path.display()
            ));
        }
        self.add(Candidate { path: path.to_owned(), listed, family });
        Ok(())
    }

    fn add(&mut self, table: Candidate) {
        self.families.extend(table.family.clone().map(|family| (family, true)));
        if self.wanted.zip(table.family.as_deref()).is_none_or(|(wanted, family)| wanted == family)
        {
            self.selection.tables.push(table);
        }
    }

    fn finish(mut self) -> Result<Selection> {
        self.families.retain(|_, has_tables| *has_tables || self.wanted.is_some());
        let quote = |name: &[u8]| format!("{:?}", String::from_utf8_lossy(name));
        let names = Vec::from_iter(self.families.keys().map(|name| quote(name))).join(", ");
        match self.wanted {
            None if self.families.len() > 1 => Err(Error::invalid(format!(
                "the tables belong to several column families ({names}), and a store has one: \
                 pick one with --column-family"
            ))),
            Some(wanted) if !self.families.contains_key(wanted) => Err(Error::invalid(format!(
                "no input has the column family {}: they have {}",
                quote(wanted),
                if names.is_empty() { "none" } else { &names }
            ))),
            _ => Ok(self.selection),
        }
    }
}
