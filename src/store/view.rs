//! Everything that a read looks at. A view never changes, except that its memtable grows.

use std::sync::Arc;

use bytes::Bytes;
use nvtier_sst::key::MAX_SEQUENCE;

use super::memtable::Memtable;
use super::merge::Merge;
use super::source::{Direction, MemtableCursor, RunCursor};
use super::tree::Tree;
use crate::Result;
use crate::cache::Caller;
use crate::span::Span;
use crate::table::{Found, Reads};

#[derive(Clone)]
pub(super) struct View {
    pub active: Arc<Memtable>,
    /// The full memtable that is being flushed.
    pub frozen: Option<Arc<Memtable>>,
    pub tree: Arc<Tree>,
}

/// Each read is given its `watermark` in the active memtable.
impl View {
    #[inline]
    pub(super) fn get(&self, key: &[u8], watermark: usize) -> Result<Option<Bytes>> {
        let mut found = self.in_memtables(key, watermark);
        let mut runs = self.tree.runs();
        while matches!(found, Found::Absent)
            && let Some(run) = runs.next()
        {
            if let Some(position) = run.position(key) {
                found = run[position].lookup(key)?;
            }
        }
        Ok(found.into_value())
    }

    pub(super) async fn get_async(&self, key: &[u8], watermark: usize) -> Result<Option<Bytes>> {
        let mut found = self.in_memtables(key, watermark);
        for run in self.tree.runs() {
            if found != Found::Absent {
                break;
            } else if let Some(position) = run.position(key) {
                found = run[position].lookup_async(key).await?;
            }
        }
        Ok(found.into_value())
    }

    pub(super) async fn get_many(
        &self,
        keys: &[impl AsRef<[u8]>],
        watermark: usize,
        caller: Caller,
    ) -> Result<Vec<Option<Bytes>>> {
        let key = |at: usize| keys[at].as_ref();
        let mut found: Vec<_> =
            (0..keys.len()).map(|at| self.in_memtables(key(at), watermark)).collect();
        for run in self.tree.runs() {
            let open = (0..keys.len()).filter(|&at| found[at] == Found::Absent);
            let mut wanted: Vec<_> =
                open.filter_map(|at| Some((run.position(key(at))?, at))).collect();
            wanted.sort_unstable();
            let groups: Vec<_> = wanted.chunk_by(|a, b| a.0 == b.0).collect();
            for group in groups {
                let table = &run[group[0].0];
                if let [(_, at)] = *group {
                    found[at] = match caller {
                        Caller::Thread => table.lookup(key(at))?,
                        _ => table.lookup_async(key(at)).await?,
                    };
                    continue;
                }
                let keys: Vec<_> = group.iter().map(|&(_, at)| key(at)).collect();
                let answers = table.reader.lookup_many(&keys, MAX_SEQUENCE, caller).await?;
                for (&(_, at), answer) in group.iter().zip(answers) {
                    found[at] = answer;
                }
            }
        }
        Ok(found.into_iter().map(Found::into_value).collect())
    }

    pub(super) fn merge(
        &self,
        span: &Span,
        direction: Direction,
        watermark: usize,
    ) -> Result<Merge> {
        let mut sources = Vec::with_capacity(2);
        for (memtable, watermark) in self.memtables(watermark) {
            sources.extend(MemtableCursor::start(memtable, watermark, span, direction));
        }
        let mut runs = self.tree.runs().peekable();
        while let Some(run) = runs.next() {
            // The oldest run has most of what is looked for, and the largest filter.
            let filtered = runs.peek().is_some();
            sources.extend(RunCursor::start(run, span, direction, Reads::Cached, filtered)?);
        }
        Ok(Merge::new(sources, direction))
    }

    #[inline]
    pub(super) fn memtables(
        &self,
        watermark: usize,
    ) -> impl Iterator<Item = (&Arc<Memtable>, usize)> {
        [(&self.active, watermark)].into_iter().chain(self.frozen.iter().map(|it| (it, usize::MAX)))
    }

    #[inline]
    fn in_memtables(&self, key: &[u8], watermark: usize) -> Found {
        for (memtable, watermark) in self.memtables(watermark) {
            match memtable.find(key, watermark) {
                Some(node) if memtable.is_value(node) => {
                    return Found::Value(memtable.read(node).into());
                }
                Some(_) => return Found::Deleted,
                None => {}
            }
        }
        Found::Absent
    }
}
