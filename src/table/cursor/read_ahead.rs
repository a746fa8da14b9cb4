//! Fetching the next blocks of a long scan as one batch.

use std::collections::VecDeque;

use bytes::Bytes;
use nvtier_sst::coding::Handle;
use nvtier_sst::index::IndexCursor;

use super::{Level, Move, TableCursor};

/// A scan has to step over this many blocks before any is read for it in advance.
const PATIENCE: usize = 3;
const MAX_BLOCKS: usize = 32;

#[derive(Default)]
pub(super) struct ReadAhead {
    /// The blocks entered by stepping since the last seek.
    steps: usize,
    ready: VecDeque<(Handle, Bytes)>,
}

impl ReadAhead {
    fn restart(&mut self) {
        self.steps = 0;
        self.ready.clear();
    }

    /// Counts a step to the block at `handle`. Returns that block if it is ready, or else how many
    /// more to fetch with it: half as many as the scan has had, so at most a third are wasted.
    fn step(&mut self, handle: Handle) -> Result<Bytes, usize> {
        self.steps += 1;
        match self.ready.pop_front() {
            Some((ready, block)) if ready == handle => return Ok(block),
            _ => self.ready.clear(),
        }
        Err(if self.steps < PATIENCE { 0 } else { (self.steps / 2).min(MAX_BLOCKS - 1) })
    }

    /// Takes a batch, and returns its first block.
    fn refill(&mut self, handles: Vec<Handle>, blocks: Vec<Bytes>) -> Option<Bytes> {
        self.ready.extend(handles.into_iter().zip(blocks));
        self.ready.pop_front().map(|(_, block)| block)
    }
}

impl TableCursor {
    /// The data block at `handle`, if the scan is long enough to get its blocks in batches.
    ///
    /// Errors are left for the single read that follows them: a block that the scan never comes to
    /// must not fail it.
    pub(super) fn fetched_early(
        &mut self,
        level: Level,
        handle: Handle,
        to: Move<'_>,
        limit: Option<&[u8]>,
    ) -> Option<Bytes> {
        if level != Level::Data || self.window.is_some() {
            return None;
        }
        if !matches!(to, Move::Next | Move::Previous) {
            self.read_ahead.restart();
            return None;
        }
        let handles = match self.read_ahead.step(handle) {
            Ok(block) => return Some(block),
            Err(0) => return None,
            Err(more) => self.coming_blocks(more, matches!(to, Move::Next), limit).ok()?,
        };
        let blocks = self.reader.data.get_many(&self.reader.file, &handles).ok()?;
        self.read_ahead.refill(handles, blocks)
    }

    /// The block that the index last picked and up to `more` after it, within its partition and `limit`.
    fn coming_blocks(
        &self,
        more: usize,
        forwards: bool,
        limit: Option<&[u8]>,
    ) -> nvtier_sst::Result<Vec<Handle>> {
        let Some(mut index) = self.lowest_index().0.cloned() else { return Ok(Vec::new()) };
        let ends_before_limit = |index: &IndexCursor<Bytes>| {
            limit.map(|limit| self.is_before(index.key(), limit)).transpose()
        };
        let mut handles = vec![index.handle()];
        while handles.len() <= more {
            let goes_on = if forwards {
                ends_before_limit(&index)? != Some(false) && index.advance()?
            } else {
                index.retreat()? && ends_before_limit(&index)? != Some(true)
            };
            if !goes_on {
                break;
            }
            handles.push(index.handle());
        }
        Ok(handles)
    }
}
