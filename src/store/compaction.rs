//! The two background threads: one flushes memtables, the other compacts and deletes tables.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::engine::Engine;
use super::merge::Merge;
use super::output::Boundaries;
use super::plan::{self, Job, Rewrite};
use super::source::{Direction, RunCursor};
use super::tree::{LAST, Run, Tree};
use crate::Result;
use crate::span::Span;
use crate::table::{HotPartitions, Reads};

/// How often to look whether readers have let go of replaced tables.
const REAP_INTERVAL: Duration = Duration::from_millis(200);

impl Engine {
    pub(super) fn run_flushes(&self) -> Result<()> {
        loop {
            drop(self.wait_until(|_| self.is_closing() || self.view.load().frozen.is_some())?);
            let view = self.view.load_full();
            let Some(frozen) = &view.frozen else { return Ok(()) };
            let run = self.factory.flush(frozen, &view.tree)?;
            drop(view);
            self.install_flush(run)?;
        }
    }

    pub(super) fn run_compactions(&self) -> Result<()> {
        while let Some((tree, job, request)) = self.next_job() {
            match job {
                Job::Move { tables, level } => {
                    self.install(|tree| tree.replace(tables.iter(), &tables, level))?
                }
                Job::Rewrite(job) => {
                    let Some(run) = self.rewrite(&job, &tree)? else { break };
                    let old = job.inputs.iter().flat_map(|run| run.iter());
                    self.install(|tree| tree.replace(old.clone(), &run, job.level))?;
                    self.state.lock().totals.compacted_bytes += run.bytes();
                    self.replaced.lock().extend(old.cloned());
                }
            }
            drop(tree);
            self.delete_obsolete_tables();
            let mut state = self.state.lock();
            (state.compacting, state.full_compactions) = (false, request);
            self.changed.notify_all();
        }
        Ok(())
    }

    /// Waits for a job, and says how many requests for a full compaction are granted once it is done.
    fn next_job(&self) -> Option<(Arc<Tree>, Job, u64)> {
        loop {
            let any_replaced = self.delete_obsolete_tables();
            let mut state = self.state.lock();
            if self.is_closing() || state.failure.is_some() {
                return None;
            }
            let tree = self.view.load().tree.clone();
            let job = if state.full_compactions < state.full_compactions_requested {
                Some(plan::everything(&tree))
            } else {
                plan::next(&tree, &self.factory.config)
            };
            if let Some(job) = job {
                state.compacting = true;
                return Some((tree, job, state.full_compactions_requested));
            }
            drop(tree);
            if any_replaced {
                self.changed.wait_for(&mut state, REAP_INTERVAL);
            } else {
                self.changed.wait(&mut state);
            }
        }
    }

    /// Merges the inputs, past the cache. `None` if the store closes first.
    fn rewrite(&self, job: &Rewrite, tree: &Tree) -> Result<Option<Run>> {
        let inputs = job.inputs.iter().flat_map(|run| run.iter());
        let mut untouched = Tree::default();
        untouched.levels[job.level] = tree.levels[job.level].clone();
        untouched.replace(inputs.clone(), &[], job.level);
        let deeper = &tree.levels[job.level + 1..];
        let boundaries = Boundaries {
            around: &untouched.levels[job.level],
            gaps_over: (!job.joining).then_some(if job.level == LAST { &[] } else { &deeper[0] }),
            on_top_of: None,
        };
        let mut output =
            self.factory.output(boundaries, HotPartitions::of(inputs.map(|it| &it.reader))?);

        let (all, mut sources, mut buffer) = (Span::default(), Vec::new(), Vec::new());
        for run in &job.inputs {
            sources.extend(RunCursor::start(
                run,
                &all,
                Direction::Forwards,
                Reads::Streamed,
                false,
            )?);
        }
        let mut merge = Merge::new(sources, Direction::Forwards);
        while merge.next(&all)?.is_some()
            && let Some((source, heat)) = merge.hottest()
        {
            if self.is_closing() {
                return Ok(None);
            }
            let (key, value) = (source.key(), source.value(&mut buffer)?);
            // A tombstone goes once there is nothing left for it to hide.
            if value.is_some() || deeper.iter().any(|run| run.position(key).is_some()) {
                // Nothing is older than the last level, and zeros compress best.
                let sequence = if job.level == LAST { 0 } else { source.sequence() };
                output.add(key, sequence, value, heat)?;
            }
        }
        output.finish().map(Some)
    }

    /// Deletes the replaced tables that no reader holds, and returns whether any are left.
    pub(super) fn delete_obsolete_tables(&self) -> bool {
        let mut replaced = self.replaced.lock();
        for table in replaced.extract_if(.., |table| Arc::strong_count(table) == 1) {
            self.factory.directory.discard(&table);
        }
        !replaced.is_empty()
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Waits until no flush or compaction is due.
    pub(super) fn settle(&self) -> Result<()> {
        drop(self.wait_until(|state| {
            let view = self.view.load();
            !state.compacting
                && view.frozen.is_none()
                && plan::next(&view.tree, &self.factory.config).is_none()
        })?);
        self.delete_obsolete_tables();
        Ok(())
    }

    pub(super) fn compact(&self) -> Result<()> {
        self.flush()?;
        let request = {
            let mut state = self.state.lock();
            state.full_compactions_requested += 1;
            state.full_compactions_requested
        };
        self.changed.notify_all();
        self.wait_until(|state| state.full_compactions >= request).map(drop)
    }
}
