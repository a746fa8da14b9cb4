//! Turns a trace's records into accesses of blocks.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use nvtier::{Access, AccessKind, Key};

use super::op::Op;
use super::options::{Options, Writes};
use super::tally::Tally;
use crate::size;

/// The size of a block, where neither the trace nor the user gives one.
const BLOCK_BYTES: u64 = 4096;
/// These limits keep one wrong number from becoming hours of accesses.
pub(super) const MAX_RANGE_BYTES: u64 = 1 << 30;
/// Linux discards up to this much in one request.
const MAX_DELETED_BYTES: u64 = 4 << 30;
const MAX_REPEATED_BYTES: u64 = 64 << 30;
pub(super) const MAX_REPEATS: u64 = 10_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) access: Access,
    /// Since the first step; `None` if the trace has no times.
    pub(crate) time: Option<Duration>,
    /// False in a recorded warm-up.
    pub(crate) measured: bool,
}

/// What a record of another program's trace says besides its address.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) time: Option<Duration>,
    pub(super) op: Op,
    /// How many times it was made.
    pub(super) repeats: u64,
    /// RocksDB was not to keep the block.
    pub(super) uncached: bool,
}

impl Default for Request {
    fn default() -> Self {
        Self { time: None, op: Op::Read, repeats: 1, uncached: false }
    }
}

impl Request {
    /// The `bytes` from `offset` on, if they are within the limits.
    #[inline]
    pub(super) fn extent(&self, offset: u64, bytes: u64) -> Result<Range<u64>, String> {
        let over = |limit| format!("asks for more than the limit of {}", size::format(limit));
        let limit = if self.op == Op::Delete { MAX_DELETED_BYTES } else { MAX_RANGE_BYTES };
        match offset.checked_add(bytes) {
            _ if self.op == Op::Skip => Ok(0..0),
            _ if bytes > limit => Err(over(limit)),
            _ if bytes.saturating_mul(self.repeats) > MAX_REPEATED_BYTES => {
                Err(over(MAX_REPEATED_BYTES) + ", with its repeats")
            }
            None | Some(u64::MAX) => Err("reaches past the limit of 16 EiB".into()),
            Some(end) => Ok(offset..end),
        }
    }
}

pub(super) trait Visit: FnMut(Step) -> Result<()> {}

impl<F: FnMut(Step) -> Result<()>> Visit for F {}

pub(super) struct Steps<'a, V> {
    options: &'a Options,
    writes: Writes,
    origin: Option<Duration>,
    any: bool,
    tally: Tally,
    visit: V,
}

impl<'a, V: Visit> Steps<'a, V> {
    pub(super) fn new(options: &'a Options, writes: Writes, visit: V) -> Self {
        Self { options, writes, origin: None, any: false, tally: Tally::default(), visit }
    }

    /// `None` if there was no step.
    pub(super) fn tally(&self) -> Option<Tally> {
        self.any.then_some(self.tally)
    }

    /// Takes a step whose time is on the trace's own clock.
    #[inline]
    pub(super) fn take(&mut self, mut step: Step) -> Result<()> {
        if let Some(bytes) = self.options.block_size {
            (step.access.block_bytes, step.access.stored_bytes) = (bytes as u32, bytes as u32);
        }
        if let Some(time) = &mut step.time {
            self.tally.clock(*time);
            *time = time.saturating_sub(*self.origin.get_or_insert(*time));
        }
        self.any = true;
        (self.visit)(step)
    }

    #[inline]
    pub(super) fn block(&mut self, id: u128, bytes: Option<u64>, request: Request) -> Result<()> {
        self.blocks(std::iter::once(id), 1, bytes.unwrap_or(BLOCK_BYTES), request)
    }

    /// Accesses each aligned block that the bytes touch.
    #[inline]
    pub(super) fn range(&mut self, volume: u64, bytes: Range<u64>, request: Request) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let size = self.options.block_size.unwrap_or(BLOCK_BYTES);
        let (first, end) = (bytes.start / size, bytes.end.div_ceil(size));
        let ids = (first..end).map(|block| u128::from(volume) << 64 | u128::from(block));
        self.blocks(ids, end - first, size, request)
    }

    #[inline]
    fn blocks(
        &mut self,
        ids: impl Iterator<Item = u128> + Clone,
        count: u64,
        bytes: u64,
        request: Request,
    ) -> Result<()> {
        if request.uncached && self.options.skip_uncached {
            return Ok(());
        }
        self.tally.count(request.op, count * request.repeats);
        let kind = match (request.op, self.writes) {
            (Op::Skip, _) | (Op::Write, Writes::Skip) => return Ok(()),
            (Op::Read, _) | (Op::Write, Writes::Read) => AccessKind::Read,
            (Op::Write, Writes::Insert) => AccessKind::Insert,
            (Op::Delete, _) | (Op::Write, Writes::Remove) => AccessKind::Remove,
        };
        for _ in 0..request.repeats {
            for id in ids.clone() {
                let key = match self.writes {
                    Writes::Read | Writes::Skip => Key::immutable(id),
                    Writes::Insert | Writes::Remove => Key::mutable(id),
                };
                let access = Access::new(kind, key, bytes as usize, bytes as usize);
                self.take(Step { access, time: request.time, measured: true })?;
            }
        }
        Ok(())
    }
}
