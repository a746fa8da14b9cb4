//! Takes in the pairs of other people's tables.
//!
//! They are rewritten, not linked: that checks every block, gives them the store's layout and
//! filters, and leaves the store with one entry for each key and no tie to the source.

use std::path::Path;

use nvtier_sst::key::Order;

use super::batch::check_key_len;
use super::engine::Engine;
use super::output::Cuts;
use super::tree::Run;
use crate::table::{Heat, HotPartitions, Move, Reads};
use crate::{Error, ErrorKind, Result, Table};

impl Engine {
    pub(super) fn ingest(&self, paths: &[impl AsRef<Path>]) -> Result<()> {
        // Copies that can only be refused would fill the disk further.
        self.check_unfailed()?;
        let mut runs: Vec<Run> = Vec::new();
        for path in paths {
            let run = self.copy(path.as_ref()).inspect_err(|_| {
                let copied = runs.iter().flat_map(|run| run.iter());
                copied.for_each(|member| self.workshop.directory.discard(member));
            })?;
            // The usual files do not overlap, and make one run.
            match runs.last_mut() {
                Some(older) if run.iter().all(|it| older.overlapping(it).is_empty()) => {
                    older.0.extend(run.0);
                    older.0.sort_by(|a, b| a.first().cmp(b.first()));
                }
                _ => runs.push(run),
            }
        }
        self.put_on_top(runs)
    }

    fn copy(&self, path: &Path) -> Result<Run> {
        let directory = &self.workshop.directory;
        let table = Table::open_on(&*directory.volume, path, &directory.cache)?;
        let refuse = |kind, why: &str| {
            Err(Error::new(kind, format!("cannot be ingested: {why}")).in_file(path))
        };
        if table.order() != Order::Bytewise {
            return refuse(
                ErrorKind::Unsupported,
                "it has a reversed comparator, and a store's keys ascend",
            );
        }
        if !table.range_deletions().as_slice().is_empty() {
            return refuse(
                ErrorKind::Unsupported,
                "it has range deletions; compact them away first",
            );
        }

        let tree = self.view.load().tree.clone();
        let mut output = self.workshop.output(Cuts::above(&tree), HotPartitions::default());
        let (mut cursor, mut previous) = (table.cursor(Reads::Streamed), None::<Vec<u8>>);
        while cursor.go(if previous.is_none() { Move::First } else { Move::Next })? {
            let key = cursor.key().user;
            if previous.as_deref() > Some(key) {
                return refuse(ErrorKind::Corrupt, "its keys are out of order");
            }
            // The newest version of a key comes first.
            if previous.as_deref() != Some(key) {
                check_key_len(key.len()).map_err(|error| error.in_file(path))?;
                output.add(key, cursor.is_value()?.then(|| cursor.value_slice()), Heat::Cold)?;
                key.clone_into(previous.get_or_insert_default());
            }
        }
        output.finish()
    }
}
