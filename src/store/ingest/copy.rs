//! Merges the inputs of an ingestion into a run, and puts that on top of the store.

use super::inputs::Ingestion;
use super::range_deletions;
use crate::Result;
use crate::span::Span;
use crate::store::engine::Engine;
use crate::store::output::Boundaries;
use crate::store::source::Direction;
use crate::store::tree::Run;
use crate::store::view::View;
use crate::table::{Heat, HotPartitions};

impl Engine {
    pub(in crate::store) fn ingest(&self, ingestion: &Ingestion) -> Result<()> {
        let directory = &self.factory.directory;
        ingestion.check_safe_from(&directory.path)?;
        // Earlier writes must get lower sequence numbers. This also fails if the store has, so that
        // copies which can only be refused do not fill the disk further.
        self.flush()?;

        let (tombstone_sequence, sequence) = (directory.new_sequence(), directory.new_sequence());
        let pairs = self.copy(ingestion, sequence)?;
        let deleted = range_deletions::union(&ingestion.range_deletions);
        self.put_on_top(|view| match self.tombstones(view, &deleted, tombstone_sequence) {
            Ok(tombstones) => Ok([tombstones, pairs]),
            Err(error) => {
                pairs.iter().for_each(|table| directory.discard(table));
                Err(error)
            }
        })
    }

    fn copy(&self, ingestion: &Ingestion, sequence: u64) -> Result<Run> {
        let tree = self.view.load().tree.clone();
        let mut output = self.factory.output(Boundaries::above(&tree), HotPartitions::default());
        ingestion.for_each_newest(&self.factory.directory.cache, |key, value| {
            output.add(key, sequence, value, Heat::Cold)
        })?;
        output.finish()
    }

    /// A store has no range deletions, so each of its keys within `spans` gets a tombstone.
    fn tombstones(&self, view: &View, spans: &[Span], sequence: u64) -> Result<Run> {
        let mut output =
            self.factory.output(Boundaries::above(&view.tree), HotPartitions::default());
        for span in spans {
            let mut merge = view.merge(span, Direction::Forwards, view.active.watermark())?;
            while let Some(source) = merge.next(span)? {
                if source.read()?.is_some() {
                    output.add(source.key(), sequence, None, Heat::Cold)?;
                }
            }
        }
        output.finish()
    }
}
