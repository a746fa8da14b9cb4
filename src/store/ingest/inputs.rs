//! The inputs of an ingestion, opened and checked.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use nvtier_sst::key::Order;

use super::range_deletions::{RangeDeletion, Sweep};
use super::selection::{Candidate, Selection, select};
use crate::device::{Disk, Volume};
use crate::store::batch::check_key_len;
use crate::store::versions::{Input, Version, Versions};
use crate::store::{descriptors, files};
use crate::table::{Dictionaries, Move, Reads};
use crate::{Cache, Error, ErrorKind, Result, Table};

/// A running database may delete a table between the reading of its manifest and the opening.
const ATTEMPTS: usize = 10;

/// SST files and RocksDB directories, opened for [`Store::ingest_from`](crate::Store::ingest_from).
///
/// ```no_run
/// use nvtier::{Ingestion, Store};
///
/// let users = Ingestion::open(&["/backups/rocksdb"], Some(b"users"))?;
/// users.warnings().iter().for_each(|warning| eprintln!("{warning}"));
/// Store::builder().open("users")?.ingest_from(&users)?;
/// # Ok::<(), nvtier::Error>(())
/// ```
pub struct Ingestion {
    volume: Arc<dyn Volume>,
    cache: Cache,
    inputs: Vec<Input>,
    pub(super) range_deletions: Vec<RangeDeletion>,
    warnings: Vec<String>,
}

impl Ingestion {
    /// Opens each file, and the live tables of each directory. With a `column_family`, the tables of
    /// the others are left out.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](ErrorKind::InvalidInput) if the tables belong to several column families and
    /// none is picked. [`Unsupported`](ErrorKind::Unsupported) for a reversed comparator, and what a
    /// [`Table`] cannot open.
    pub fn open(paths: &[impl AsRef<Path>], column_family: Option<&[u8]>) -> Result<Self> {
        Self::open_on(
            &(Arc::new(Disk) as _),
            &Cache::builder().dram(0).open()?,
            paths,
            column_family,
        )
    }

    /// What the result may lack, one line each: for example, writes that are only in a write-ahead log.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Fails if a store in `dir` takes one of the inputs for a file of its own, which it may delete.
    /// Ingestion checks this too, but only a call before the store is opened can spare such a file.
    pub fn check_safe_from(&self, dir: impl AsRef<Path>) -> Result<()> {
        let mut paths = self.inputs.iter().map(|input| input.file.path());
        match paths.find(|path| files::is_managed(&*self.volume, dir.as_ref(), path, &self.cache)) {
            Some(path) => {
                let message =
                    "counts as one of the store's own files: ingest a copy from elsewhere";
                Err(Error::invalid(message).in_file(path))
            }
            None => Ok(()),
        }
    }

    /// Reads the inputs through, and fails where ingesting them would: at damage, or at a key whose
    /// newest version is unsupported. Call it to find that out before you create a store for them.
    pub fn verify(&self) -> Result<()> {
        self.for_each_newest(&self.cache, |_, _| Ok(()))
    }

    /// Visits the newest version of each key, unless a range deletion hides it. A tombstone has no value.
    pub(super) fn for_each_newest(
        &self,
        cache: &Cache,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut versions = Versions::new(&self.inputs, cache);
        let mut deletions = Sweep::new(&self.range_deletions);
        while let Some((entry, is_newest)) = versions.next()? {
            if is_newest && deletions.newest_over(entry.key()) <= Some(entry.version()) {
                check_key_len(entry.key().len()).map_err(|error| error.in_file(entry.path()))?;
                visit(entry.key(), entry.value()?)?;
            }
        }
        Ok(())
    }

    pub(in crate::store) fn open_on(
        volume: &Arc<dyn Volume>,
        cache: &Cache,
        paths: &[impl AsRef<Path>],
        column_family: Option<&[u8]>,
    ) -> Result<Self> {
        let attempt = || Self::of(volume, cache, select(&**volume, cache, paths, column_family)?);
        let is_final = |outcome: &Result<Self>| !outcome.as_ref().is_err_and(files::is_not_found);
        (1..ATTEMPTS).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)
    }

    fn of(volume: &Arc<dyn Volume>, cache: &Cache, selection: Selection) -> Result<Self> {
        let Selection { tables, warnings } = selection;
        // All are held open before any is read, which leaves a running database little time.
        let files = tables.iter().map(|table| descriptors::open(volume, &table.path));
        let files = files.collect::<Result<Vec<_>>>()?;
        let (volume, cache) = (volume.clone(), cache.clone());
        let mut all =
            Self { volume, cache, inputs: Vec::new(), range_deletions: Vec::new(), warnings };
        let mut unbounded = None;
        for (candidate, file) in tables.iter().zip(files) {
            let table = Table::open_among(file.clone(), &all.cache, &Dictionaries::default())?;
            check(&table, candidate).map_err(|error| error.in_file(&candidate.path))?;
            let mut cursor = table.cursor(Reads::Streamed);
            let first_key = cursor.go(Move::First)?.then(|| cursor.key().user.to_vec());
            let sequence = candidate.listed.as_ref().and_then(|listed| listed.sequence);
            if all.add_range_deletions(&table, candidate) && candidate.listed.is_none() {
                unbounded = unbounded.or(candidate.family.as_ref().and(Some(&candidate.path)));
            }
            all.inputs.push(Input { file, first_key, sequence });
        }
        all.range_deletions.sort_unstable_by(|a, b| a.start.cmp(&b.start));
        all.warnings.extend(unbounded.filter(|_| tables.len() > 1).map(|path| {
            format!(
                "{}: has range deletions, which may hide too much without the manifest that \
                 bounds them; name the database's directory if you have it",
                path.display()
            )
        }));
        Ok(all)
    }

    /// Adds those of the next input, and returns whether it has any.
    ///
    /// RocksDB may store a deletion whole in each table that it reaches into, and then zero the
    /// sequence number of a newer key in one of them. So it counts only within its table's bounds.
    fn add_range_deletions(&mut self, table: &Table, candidate: &Candidate) -> bool {
        let stored = table.range_deletions().as_slice();
        for range in stored {
            let (mut start, mut end, mut sequence) = (&*range.start, &*range.end, range.sequence);
            if let Some(listed) = &candidate.listed {
                (start, end) = (start.max(&listed.start), end.min(&listed.end));
                sequence = listed.sequence.unwrap_or(sequence);
            }
            if start < end {
                let version = Version { sequence, input: self.inputs.len() };
                self.range_deletions.push(RangeDeletion {
                    start: start.into(),
                    end: end.into(),
                    version,
                });
            }
        }
        !stored.is_empty()
    }
}

fn check(table: &Table, candidate: &Candidate) -> Result<()> {
    if table.order() != Order::Bytewise {
        let message = "cannot be ingested: it has a reversed comparator, and a store's keys ascend";
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    candidate.listed.iter().try_for_each(|listed| files::check_size(table, listed.bytes))
}

impl fmt::Debug for Ingestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ingestion").field("tables", &self.inputs.len()).finish_non_exhaustive()
    }
}
