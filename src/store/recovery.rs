//! From the files that the last owner left to a store with an empty log.

use super::batch::Record;
use super::config::Config;
use super::directory::Directory;
use super::engine::Engine;
use super::manifest::{Logs, Manifest};
use super::memtable::{Memtable, Memtables};
use super::output::Workshop;
use crate::wal::{self, Tail};
use crate::{Error, ErrorKind, Result};

pub(super) fn recover(directory: Directory, manifest: Manifest, config: Config) -> Result<Engine> {
    let logs = directory.live_logs(manifest.logs)?;
    let mut tree = directory.open_tree(manifest)?;
    let memtables = Memtables::new(config.memtable_bytes, config.prefix_len);
    let workshop = Workshop::new(directory, config);
    let directory = &workshop.directory;

    let mut memtable = memtables.make(0)?;
    for number in logs.clone() {
        // A log is synced before the next one is made.
        let tail = if number + 1 == logs.end { Tail::MayBeTorn } else { Tail::Whole };
        let path = directory.log_path(number);
        let dropped = wal::replay(&*directory.volume, &path, tail, |bytes| {
            let record = Record::parse(bytes)
                .ok_or_else(|| Error::new(ErrorKind::Corrupt, "holds a malformed batch"))?;
            let room = Memtable::room_for(record);
            if room > memtable.room() {
                tree.push(workshop.flush(&memtable, &tree)?);
                memtable = memtables.make(room)?;
            }
            memtable.insert(record);
            Ok(())
        })?;
        if dropped > 0 {
            tracing::info!(path = %path.display(), bytes = dropped, "dropped the torn tail of a log");
        }
    }
    tree.push(workshop.flush(&memtable, &tree)?);
    drop(memtable);

    // The old logs must be retired before a new one follows a torn tail, and the new one must exist
    // before the manifest insists on it.
    let logs = Logs { first: logs.end, started: false };
    directory.record(&tree, logs)?;
    directory.sweep(&tree, logs)?;
    let log = wal::Writer::create(&*directory.volume, &directory.log_path(logs.first))?;
    let logs = Logs { started: true, ..logs };
    directory.record(&tree, logs)?;
    Engine::new(workshop, memtables, tree, logs, log)
}
