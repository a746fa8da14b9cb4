//! Checks each of a store's files, and writes a manifest for what is sound.
//!
//! The manifest comes last and no file is changed before it, so a repair that is cut short can be
//! run again.

use std::path::Path;
use std::sync::Arc;

use super::{order, salvage};
use crate::device::Volume;
use crate::store::batch::Record;
use crate::store::config::Config;
use crate::store::directory::Directory;
use crate::store::files::{self, MANIFEST, Name};
use crate::store::manifest::{Logs, Manifest};
use crate::store::memtable::Memtables;
use crate::store::output::TableFactory;
use crate::store::recovery::{LogFlush, replay_log};
use crate::store::tree::{LiveTable, TableMeta, Tree};
use crate::table::{Move, Reads};
use crate::wal::Tail;
use crate::{Cache, Error, ErrorKind, Result, Table};

/// What [`StoreBuilder::repair`](crate::StoreBuilder::repair) found and did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair {
    /// Whether a new manifest was written. If not, the store was sound and nothing was changed.
    pub rebuilt: bool,
    /// The tables that were read, whole or in part.
    pub tables: usize,
    /// The logs that were read, whole or in part.
    pub logs: usize,
    /// What is lost, and what the repair cannot vouch for, one line each.
    pub warnings: Vec<String>,
}

struct Rebuild {
    factory: TableFactory,
    report: Repair,
}

pub(in crate::store) fn repair(
    volume: Arc<dyn Volume>,
    dir: &Path,
    cache: Cache,
    config: Config,
) -> Result<Repair> {
    let read_manifest = || match files::find_manifest(&*volume, dir, &cache) {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
        found => found?.ok_or_else(|| files::no_store(dir)).map(Some),
    };
    // A directory that holds no store must not get a lock file.
    read_manifest()?;
    let directory = Directory::own(volume.clone(), dir, cache.clone())?;
    let manifest = read_manifest()?;
    let factory = TableFactory::new(directory, config);
    Rebuild { factory, report: Repair::default() }.run(manifest.as_ref())
}

impl Rebuild {
    fn run(mut self, manifest: Option<&Manifest>) -> Result<Repair> {
        let mut names = self.factory.directory.names()?;
        names.sort_unstable();
        let mut tree = match manifest {
            Some(manifest) => self.listed_tables(manifest)?,
            None => self.unlisted_tables(&names)?,
        };
        let recorded = manifest.map(|manifest| manifest.logs);
        let mut logs = Vec::from_iter(names.iter().filter_map(|name| name.log()));
        logs.retain(|&number| recorded.is_none_or(|recorded| number >= recorded.first));
        let next_log = self.check_logs(&logs, recorded)?;
        if manifest.is_some() && self.report.warnings.is_empty() {
            return Ok(self.report);
        }
        self.flush_logs(&logs, &mut tree)?;

        let directory = &self.factory.directory;
        if manifest.is_none() {
            if names.contains(&Name::Manifest) {
                let path = directory.path.join(MANIFEST);
                let copy = salvage::keep_copy(&*directory.volume, &path)?;
                let warning = format!("{}: was damaged; {}", path.display(), kept_as(&copy));
                self.report.warnings.push(warning);
            }
            self.report.warnings.push(
                "without the old manifest, nothing shows whether other files were lost with it, \
                 or whether a crash left a table behind; either can bring back old or deleted values"
                    .into(),
            );
        }
        directory.record(&tree, Logs { first: next_log, started: 0 })?;
        Ok(Repair { rebuilt: true, ..self.report })
    }

    fn listed_tables(&mut self, manifest: &Manifest) -> Result<Tree> {
        let mut tables = Vec::new();
        for meta in manifest.runs().rev().flatten() {
            tables.extend(self.recover_table(meta.number, Some(meta))?);
        }
        Ok(order::stack(tables))
    }

    fn unlisted_tables(&mut self, names: &[Name]) -> Result<Tree> {
        let mut tables = Vec::new();
        for number in names.iter().filter_map(|name| name.table()) {
            tables.extend(self.recover_table(number, None)?);
        }
        self.warn_of_copies(&tables);
        let (corrections, ties) = order::corrections(&self.factory, &tables)?;
        if ties > 0 {
            self.report.warnings.push(format!(
                "for {ties} of the keys, the tables do not show which value is the newest; \
                 that of the table written last was taken"
            ));
        }
        let mut tree = order::stack(tables);
        tree.push(corrections);
        Ok(tree)
    }

    /// A table that was written elsewhere may have moved here with the store, or be another's.
    fn warn_of_copies(&mut self, tables: &[Arc<LiveTable>]) {
        let directory = &self.factory.directory;
        let mut copies = tables.iter().map(|it| it.meta.number).filter(|&it| !directory.wrote(it));
        let Some(first) = copies.next() else { return };
        let others = match copies.count() {
            0 => String::new(),
            count => format!(" (like {count} more)"),
        };
        self.report.warnings.push(format!(
            "{}{others}: was written at another path or by an earlier release, so it could be \
             another store's; it now counts as this store's own, and compaction may replace it",
            directory.table_path(first).display()
        ));
    }

    /// The table if it is sound, or else new ones with what can be read of it.
    fn recover_table(
        &mut self,
        number: u64,
        listed: Option<&TableMeta>,
    ) -> Result<Vec<Arc<LiveTable>>> {
        const LOST: &str = "so older values of its keys may show again";
        let (directory, Repair { tables, warnings, .. }) =
            (&self.factory.directory, &mut self.report);
        let path = directory.table_path(number);
        let table = match Table::open_on(&*directory.volume, &path, &directory.cache) {
            Err(error) if error.kind() != ErrorKind::Io || files::is_not_found(&error) => {
                warnings.push(format!("{error}; it was left out, {LOST}"));
                return Ok(Vec::new());
            }
            table => table?,
        };
        let is_ours = match listed {
            Some(meta) => table.file_bytes() == meta.bytes,
            None => table.properties()?.chosen_identity().is_some(),
        };
        if !is_ours {
            warnings.push(format!(
                "{}: is not a table of this store, and was left out",
                path.display()
            ));
            return Ok(Vec::new());
        }
        *tables += 1;
        match table.verify() {
            Ok(()) => Ok(vec![directory.open_table(describe(&table, number)?)?]),
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                let copy = salvage::keep_copy(&*directory.volume, &path)?;
                let (run, entries) = salvage::sound_entries(&self.factory, &table)?;
                warnings.push(format!(
                    "{error}; {entries} entries were saved and any others are lost, {LOST}; {}",
                    kept_as(&copy)
                ));
                Ok(run.0)
            }
            Err(error) => Err(error),
        }
    }

    /// Warns of the logs that are missing or damaged, and returns the number for the next one.
    fn check_logs(&mut self, logs: &[u64], recorded: Option<Logs>) -> Result<u64> {
        let (directory, warnings) = (&self.factory.directory, &mut self.report.warnings);
        let missing = |number| {
            format!(
                "{}: is missing, with the writes that it held",
                directory.log_path(number).display()
            )
        };
        let mut next = recorded.map_or(logs.first().copied().unwrap_or(0), |it| it.first);
        for &number in logs {
            warnings.extend((next < number).then(|| missing(next)));
            next = number + 1;
            if let Some(damage) = replay_until_damage(directory, logs, number, |_| Ok(()))? {
                let copy = salvage::keep_copy(&*directory.volume, &directory.log_path(number))?;
                warnings.push(format!(
                    "{damage}; its writes from there on are lost; {}",
                    kept_as(&copy)
                ));
            }
        }
        match recorded {
            Some(Logs { first, started }) if next < first + u64::from(started) => {
                warnings.push(missing(next));
            }
            None if logs.is_empty() => {
                warnings
                    .push("there is no log, so the writes since the last flush are lost".into());
            }
            _ => {}
        }
        self.report.logs = logs.len();
        Ok(next)
    }

    fn flush_logs(&self, logs: &[u64], tree: &mut Tree) -> Result<()> {
        let TableFactory { directory, config, .. } = &self.factory;
        let memtables = Memtables::new(config.memtable_bytes, config.prefix_len);
        let mut flush = LogFlush::new(&self.factory, &memtables, tree)?;
        for &number in logs {
            replay_until_damage(directory, logs, number, |record| flush.add(record))?;
        }
        flush.finish()
    }
}

/// Replays one of `logs`, and returns the damage that ended it early.
fn replay_until_damage(
    directory: &Directory,
    logs: &[u64],
    number: u64,
    apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<Option<Error>> {
    let tail = if logs.last() == Some(&number) { Tail::MayBeTorn } else { Tail::Whole };
    let path = directory.log_path(number);
    match replay_log(directory, number, tail, apply) {
        Err(error) if error.kind() == ErrorKind::Corrupt && error.path() == Some(&path) => {
            Ok(Some(error))
        }
        replayed => replayed.map(|()| None),
    }
}

fn describe(table: &Table, number: u64) -> Result<TableMeta> {
    let mut cursor = table.cursor(Reads::Streamed);
    let mut key_at = |end| cursor.go(end).map(|_| cursor.key().user.to_vec());
    Ok(TableMeta {
        number,
        bytes: table.file_bytes(),
        first: key_at(Move::First)?,
        last: key_at(Move::Last)?,
    })
}

fn kept_as(copy: &Path) -> String {
    format!("a copy is kept as {}", copy.display())
}
