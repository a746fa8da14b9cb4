//! Turns a trace's records into accesses of blocks.

use std::time::Duration;

use anyhow::Result;
use nvtier::{Access, AccessKind, Key};

use super::args::Options;

/// The size of a block, where neither the trace nor the user gives one.
const BLOCK_BYTES: u64 = 4096;
/// Keeps one wrong number from becoming hours of accesses.
pub(super) const MAX_RANGE_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) access: Access,
    /// Since the first step; `None` if the trace has no times.
    pub(crate) time: Option<Duration>,
    /// False in a recorded warm-up.
    pub(crate) measured: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Writes {
    /// It counts as a read, as in most published results
    #[default]
    Read,
    /// It replaces the cached block
    Insert,
    /// It drops the cached block
    Remove,
    /// It is left out
    Skip,
}

/// What a record of another program's trace says besides its address.
#[derive(Clone, Copy, Default)]
pub(super) struct Request {
    pub(super) time: Option<Duration>,
    pub(super) write: bool,
    /// RocksDB was not to keep the block.
    pub(super) uncached: bool,
}

pub(super) trait Visit: FnMut(Step) -> Result<()> {}

impl<F: FnMut(Step) -> Result<()>> Visit for F {}

pub(super) struct Steps<'a, V> {
    options: &'a Options,
    origin: Option<Duration>,
    any: bool,
    visit: V,
}

impl<'a, V: Visit> Steps<'a, V> {
    pub(super) fn new(options: &'a Options, visit: V) -> Self {
        Self { options, origin: None, any: false, visit }
    }

    pub(super) fn any(&self) -> bool {
        self.any
    }

    /// Takes a step whose time is on the trace's own clock.
    #[inline]
    pub(super) fn take(&mut self, mut step: Step) -> Result<()> {
        if let Some(bytes) = self.options.block_size {
            (step.access.block_bytes, step.access.stored_bytes) = (bytes as u32, bytes as u32);
        }
        step.time = step.time.map(|time| time.saturating_sub(*self.origin.get_or_insert(time)));
        self.any = true;
        (self.visit)(step)
    }

    #[inline]
    pub(super) fn block(&mut self, id: u128, bytes: Option<u64>, request: Request) -> Result<()> {
        let kind = match self.options.writes {
            _ if request.uncached && self.options.skip_uncached => return Ok(()),
            Writes::Skip if request.write => return Ok(()),
            Writes::Insert if request.write => AccessKind::Insert,
            Writes::Remove if request.write => AccessKind::Remove,
            _ => AccessKind::Read,
        };
        let key = match self.options.writes {
            Writes::Read | Writes::Skip => Key::immutable(id),
            Writes::Insert | Writes::Remove => Key::mutable(id),
        };
        let bytes = bytes.unwrap_or(BLOCK_BYTES) as usize;
        let access = Access::new(kind, key, bytes, bytes);
        self.take(Step { access, time: request.time, measured: true })
    }

    /// Accesses each aligned block that the bytes touch.
    #[inline]
    pub(super) fn range(
        &mut self,
        volume: u64,
        bytes: std::ops::Range<u64>,
        request: Request,
    ) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let size = self.options.block_size.unwrap_or(BLOCK_BYTES);
        (bytes.start / size..bytes.end.div_ceil(size)).try_for_each(|block| {
            self.block(u128::from(volume) << 64 | u128::from(block), Some(size), request)
        })
    }
}
