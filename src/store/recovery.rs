//! From the files that the last owner left to a store with an empty log, or, on a full disk, to one
//! that can only be read.

use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::ops::Range;
use std::sync::Arc;

use super::batch::Record;
use super::config::Config;
use super::directory::Directory;
use super::engine::Engine;
use super::manifest::{Logs, Manifest};
use super::memtable::{Memtable, Memtables};
use super::output::Workshop;
use super::tree::Tree;
use crate::wal::{self, Tail};
use crate::{Error, ErrorKind, Result};

struct Recovery {
    workshop: Workshop,
    memtables: Arc<Memtables>,
    tree: Tree,
    /// The logs whose changes may be missing from `tree`.
    logs: Range<u64>,
}

pub(super) fn recover(directory: Directory, manifest: Manifest, config: Config) -> Result<Engine> {
    let recorded = manifest.logs;
    let mut recovery = Recovery {
        logs: directory.live_logs(recorded)?,
        tree: directory.open_tree(manifest)?,
        memtables: Memtables::new(config.memtable_bytes, config.prefix_len),
        workshop: Workshop::new(directory, config),
    };
    let writer = match recovery.restart(recorded) {
        Err(error) if !is_lack_of_space(&error) => return Err(error),
        writer => writer,
    };
    let memtable = recovery.hold_logs()?;
    let Recovery { workshop, memtables, tree, logs } = recovery;
    let logs = Logs { first: logs.start, started: 1 };
    Ok(Engine::new(workshop, memtables, memtable, tree, logs, writer))
}

impl Recovery {
    fn restart(&mut self, recorded: Logs) -> Result<wal::Writer> {
        // What an unfinished compaction left may be all that keeps the disk full.
        self.workshop.directory.sweep(&self.tree, recorded)?;
        self.flush_logs()?;
        self.start_log()
    }

    fn flush_logs(&mut self) -> Result<()> {
        let Self { workshop, memtables, tree, logs } = self;
        let mut memtable = memtables.make(0)?;
        replay(&workshop.directory, logs, |record| {
            let room = Memtable::room_for(record);
            if room > memtable.room() {
                tree.push(workshop.flush(&memtable, tree)?);
                memtable = memtables.make(room)?;
            }
            memtable.insert(record);
            Ok(())
        })?;
        tree.push(workshop.flush(&memtable, tree)?);
        logs.start = logs.end;
        Ok(())
    }

    /// The old logs must be retired before a new one follows a torn tail, and the new one must exist
    /// before the manifest insists on it.
    fn start_log(&self) -> Result<wal::Writer> {
        let directory = &self.workshop.directory;
        let logs = Logs { first: self.logs.end, started: 0 };
        directory.record(&self.tree, logs)?;
        directory.sweep(&self.tree, logs)?;
        let writer = wal::Writer::create(&*directory.volume, &directory.log_path(logs.first))?;
        directory.record(&self.tree, Logs { started: 1, ..logs })?;
        Ok(writer)
    }

    /// The first memtable, with the logs that could not be flushed. It does no harm that the tree
    /// may have their first changes too.
    fn hold_logs(&self) -> Result<Arc<Memtable>> {
        let mut room = 0;
        replay(&self.workshop.directory, &self.logs, |record| {
            room += Memtable::room_for(record);
            Ok(())
        })?;
        let memtable = self.memtables.make(room)?;
        replay(&self.workshop.directory, &self.logs, |record| {
            memtable.insert(record);
            memtable.publish(memtable.end());
            Ok(())
        })?;
        Ok(memtable)
    }
}

fn replay(
    directory: &Directory,
    logs: &Range<u64>,
    mut apply: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<()> {
    let malformed = || Error::new(ErrorKind::Corrupt, "holds a malformed batch");
    for number in logs.clone() {
        // A log is synced before the next one is made.
        let tail = if number + 1 == logs.end { Tail::MayBeTorn } else { Tail::Whole };
        let path = directory.log_path(number);
        let dropped = wal::replay(&*directory.volume, &path, tail, |bytes| {
            apply(Record::parse(bytes).ok_or_else(malformed)?)
        })?;
        if dropped > 0 {
            tracing::info!(path = %path.display(), bytes = dropped, "dropped the torn tail of a log");
        }
    }
    Ok(())
}

fn is_lack_of_space(error: &Error) -> bool {
    error
        .io_error()
        .is_some_and(|it| matches!(it.kind(), StorageFull | QuotaExceeded | FileTooLarge))
}
