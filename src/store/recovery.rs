//! From the files that the last owner left to a store with an empty log, or to one that can only be
//! read: on request, or on a full disk.

use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::ops::Range;
use std::sync::Arc;

use super::batch::Record;
use super::config::Config;
use super::directory::Directory;
use super::engine::Engine;
use super::manifest::{Logs, Manifest};
use super::memtable::{Memtable, Memtables};
use super::output::TableFactory;
use super::tree::Tree;
use crate::wal::{self, Tail};
use crate::{Error, ErrorKind, Result};

struct Recovery {
    factory: TableFactory,
    memtables: Arc<Memtables>,
    tree: Tree,
    /// The logs whose changes may be missing from `tree`.
    logs: Range<u64>,
}

pub(super) fn recover(directory: Directory, manifest: Manifest, config: Config) -> Result<Engine> {
    let recorded = manifest.logs;
    let mut recovery = Recovery::new(directory, manifest, config)?;
    match recovery.restart(recorded) {
        Err(error) if !is_lack_of_space(&error) => Err(error),
        writer => recovery.finish(
            writer.inspect_err(|error| tracing::error!(%error, "the store takes no writes")),
        ),
    }
}

/// Changes no file: the logs are replayed into memory.
pub(super) fn recover_read_only(
    directory: Directory,
    manifest: Manifest,
    config: Config,
) -> Result<Engine> {
    let refusal = Error::invalid("was opened read-only").in_file(&directory.path);
    Recovery::new(directory, manifest, config)?.finish(Err(refusal))
}

impl Recovery {
    fn new(directory: Directory, manifest: Manifest, config: Config) -> Result<Self> {
        Ok(Self {
            logs: directory.live_logs(manifest.logs)?,
            tree: directory.open_tree(manifest)?,
            memtables: Memtables::new(config.memtable_bytes, config.prefix_len),
            factory: TableFactory::new(directory, config),
        })
    }

    fn finish(self, writer: Result<wal::Writer>) -> Result<Engine> {
        let memtable = self.hold_logs()?;
        let Self { factory, memtables, tree, logs } = self;
        let logs = Logs { first: logs.start, started: 1 };
        Ok(Engine::new(factory, memtables, memtable, tree, logs, writer))
    }

    fn restart(&mut self, recorded: Logs) -> Result<wal::Writer> {
        // What an unfinished compaction left may be all that keeps the disk full.
        self.factory.directory.delete_obsolete_files(&self.tree, recorded)?;
        self.flush_logs()?;
        self.start_log()
    }

    fn flush_logs(&mut self) -> Result<()> {
        let Self { factory, memtables, tree, logs } = self;
        let mut flush = LogFlush::new(factory, memtables, tree)?;
        replay(&factory.directory, logs, |record| flush.add(record))?;
        flush.finish()?;
        logs.start = logs.end;
        Ok(())
    }

    /// The old logs must be retired before a new one follows a torn tail, and the new one must exist
    /// before the manifest insists on it.
    fn start_log(&self) -> Result<wal::Writer> {
        let directory = &self.factory.directory;
        let logs = Logs { first: self.logs.end, started: 0 };
        directory.record(&self.tree, logs)?;
        directory.delete_obsolete_files(&self.tree, logs)?;
        let writer = wal::Writer::create(&*directory.volume, &directory.log_path(logs.first))?;
        directory.record(&self.tree, Logs { started: 1, ..logs })?;
        Ok(writer)
    }

    /// The first memtable, with the logs that were not flushed. It does no harm that the tree
    /// may have their first changes too.
    fn hold_logs(&self) -> Result<Arc<Memtable>> {
        let mut room = 0;
        replay(&self.factory.directory, &self.logs, |record| {
            room += Memtable::room_for(record);
            Ok(())
        })?;
        let memtable = self.memtables.make(room)?;
        replay(&self.factory.directory, &self.logs, |record| {
            memtable.insert(record);
            memtable.publish(memtable.end());
            Ok(())
        })?;
        Ok(memtable)
    }
}

/// Turns the records of logs into runs on top of a tree, a memtable at a time.
pub(super) struct LogFlush<'a> {
    factory: &'a TableFactory,
    memtables: &'a Arc<Memtables>,
    tree: &'a mut Tree,
    memtable: Arc<Memtable>,
}

impl<'a> LogFlush<'a> {
    pub(super) fn new(
        factory: &'a TableFactory,
        memtables: &'a Arc<Memtables>,
        tree: &'a mut Tree,
    ) -> Result<Self> {
        Ok(Self { factory, memtables, tree, memtable: memtables.make(0)? })
    }

    pub(super) fn add(&mut self, record: Record<'_>) -> Result<()> {
        let room = Memtable::room_for(record);
        if room > self.memtable.room() {
            self.flush()?;
            self.memtable = self.memtables.make(room)?;
        }
        self.memtable.insert(record);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        self.factory.flush(&self.memtable, self.tree).map(|run| self.tree.push(run))
    }
}

fn replay(
    directory: &Directory,
    logs: &Range<u64>,
    mut apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<()> {
    logs.clone().try_for_each(|number| {
        // A log is synced before the next one is made.
        let tail = if number + 1 == logs.end { Tail::MayBeTorn } else { Tail::Whole };
        replay_log(directory, number, tail, &mut apply)
    })
}

pub(super) fn replay_log(
    directory: &Directory,
    number: u64,
    tail: Tail,
    mut apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<()> {
    let malformed = || Error::new(ErrorKind::Corrupt, "holds a malformed batch");
    let path = directory.log_path(number);
    let dropped = wal::replay(&*directory.volume, &path, tail, |bytes| {
        apply(Record::parse(bytes).ok_or_else(malformed)?)
    })?;
    if dropped > 0 {
        tracing::info!(path = %path.display(), bytes = dropped, "dropped the torn tail of a log");
    }
    Ok(())
}

fn is_lack_of_space(error: &Error) -> bool {
    error
        .io_error()
        .is_some_and(|it| matches!(it.kind(), StorageFull | QuotaExceeded | FileTooLarge))
}
