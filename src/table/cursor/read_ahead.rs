//! Fetching the next blocks of a long scan as one batch.

use std::collections::VecDeque;

use bytes::Bytes;
use nvtier_sst::coding::Handle;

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
    pub(super) fn restart(&mut self) {
        self.steps = 0;
        self.ready.clear();
    }

    /// Counts a step to the block at `handle`. Returns that block if it is ready, or else how many
    /// more to fetch with it: half as many as the scan has had, so at most a third are wasted.
    pub(super) fn step(&mut self, handle: Handle) -> Result<Bytes, usize> {
        self.steps += 1;
        match self.ready.pop_front() {
            Some((ready, block)) if ready == handle => return Ok(block),
            _ => self.ready.clear(),
        }
        Err(if self.steps < PATIENCE { 0 } else { (self.steps / 2).min(MAX_BLOCKS - 1) })
    }

    /// Takes a batch, and returns its first block.
    pub(super) fn refill(&mut self, handles: Vec<Handle>, blocks: Vec<Bytes>) -> Option<Bytes> {
        self.ready.extend(handles.into_iter().zip(blocks));
        self.ready.pop_front().map(|(_, block)| block)
    }
}
