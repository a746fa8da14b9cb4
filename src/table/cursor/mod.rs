//! A position among all the entries of a table: every version of every key, tombstones included.

mod moves;
mod read_ahead;

use std::sync::Arc;

use bytes::Bytes;
use futures_lite::future::block_on;
use nvtier_sst::block::{Cursor, Opaque, Values};
use nvtier_sst::coding::Handle;
use nvtier_sst::index::IndexCursor;
use nvtier_sst::key::{InternalKey, Kind, MAX_SEQUENCE, TAG_LEN};

pub(crate) use self::moves::Move;
use self::read_ahead::ReadAhead;
use super::file::Window;
use super::reader::Reader;
use crate::Result;
use crate::cache::Caller;

/// How a cursor gets its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reads {
    Cached,
    /// In large reads from flash that leave the cache as it is, for a pass over the whole table.
    Streamed,
}

/// The blocks that a cursor stands in, from the root down.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Index,
    Partition,
    Data,
}

/// A cursor that keeps its table open.
///
/// The accessors, [`Move::Next`] and [`Move::Previous`] need a current entry: the last move must
/// have returned `true`.
pub(crate) struct TableCursor {
    reader: Arc<Reader>,
    /// Present for [`Reads::Streamed`].
    window: Option<Window>,
    read_ahead: ReadAhead,
    index: Option<IndexCursor<Bytes>>,
    partition: Option<IndexCursor<Bytes>>,
    data: Option<Cursor<Bytes>>,
    /// Where the block of each [`Level`] lies.
    handles: [Handle; 3],
    sequence: u64,
    kind: Kind,
}

impl TableCursor {
    pub(super) fn new(reader: Arc<Reader>, reads: Reads) -> Self {
        Self {
            handles: [reader.index.handle; 3],
            reader,
            window: (reads == Reads::Streamed).then(Window::default),
            read_ahead: ReadAhead::default(),
            index: None,
            partition: None,
            data: None,
            sequence: 0,
            kind: Kind::DELETE,
        }
    }

    /// Returns whether there is an entry to land on.
    #[inline]
    pub(crate) fn go(&mut self, to: Move<'_>) -> Result<bool> {
        self.go_until(to, None)
    }

    /// Like [`Self::go`], but gives up rather than read a block that the index shows to lie beyond
    /// `limit`: at or after it when going forwards, before it when going backwards.
    #[inline]
    pub(crate) fn go_until(&mut self, to: Move<'_>, limit: Option<&[u8]>) -> Result<bool> {
        let stepped =
            matches!(to, Move::Next | Move::Previous) && self.move_within(Level::Data, to)?;
        if !stepped && !self.move_across(Level::Data, to, limit)? {
            return Ok(false);
        }
        let key =
            self.reader.file.locate(self.block(), self.reader.parse_key(self.encoded_key()))?;
        (self.sequence, self.kind) = (key.sequence, key.kind);
        Ok(true)
    }

    #[inline]
    pub(crate) fn key(&self) -> InternalKey<'_> {
        let encoded = self.encoded_key();
        InternalKey {
            user: &encoded[..encoded.len().saturating_sub(TAG_LEN)],
            sequence: self.sequence,
            kind: self.kind,
        }
    }

    /// The current value, as a share of its block.
    #[inline]
    pub(crate) fn value(&self) -> Bytes {
        self.data.as_ref().map_or_else(Bytes::new, |data| data.block().slice(data.value_range()))
    }

    #[inline]
    pub(crate) fn value_slice(&self) -> &[u8] {
        self.data.as_ref().map_or(&[], Cursor::value)
    }

    /// Whether the current entry is a value rather than a deletion.
    #[inline]
    pub(crate) fn is_value(&self) -> Result<bool> {
        self.reader.file.locate(self.block(), self.kind.is_value())
    }

    /// Whether the cache has the current data block.
    pub(crate) fn may_contain(&self) -> bool {
        self.reader.data.may_contain(self.block())
    }

    /// The data block that holds the current entry.
    #[inline]
    pub(crate) fn block(&self) -> Handle {
        self.handles[Level::Data as usize]
    }

    /// Checks the current data block's restart points, which only seeks and backward moves read.
    pub(super) fn check_restarts(&self) -> Result<()> {
        let checked =
            self.data.iter().try_for_each(|data| Cursor::new(data.block())?.check_restarts());
        self.reader.file.locate(self.block(), checked)
    }

    #[inline]
    fn encoded_key(&self) -> &[u8] {
        self.data.as_ref().map_or(&[], Cursor::key)
    }

    /// Has the level above pick a block, and then its neighbours, until one has an entry to land on.
    fn move_across(
        &mut self,
        level: Level,
        mut to: Move<'_>,
        limit: Option<&[u8]>,
    ) -> Result<bool> {
        loop {
            if let (Move::Next, Some(limit)) = (to, limit)
                && !self.block_ends_before(limit)?
            {
                return Ok(false);
            }
            let picked = match to {
                Move::Before(target) => match self.pick_block(level, Move::Seek(target))? {
                    None => self.pick_block(level, Move::Last)?,
                    found => found,
                },
                _ => self.pick_block(level, to)?,
            };
            let Some(handle) = picked else { return Ok(false) };
            if let (Move::Previous, Some(limit)) = (to, limit)
                && self.block_ends_before(limit)?
            {
                return Ok(false);
            }
            let early = self.fetched_early(level, handle, to, limit);
            self.enter(level, handle, early)?;
            if self.move_within(level, to.on_entering())? {
                return Ok(true);
            }
            to = to.onward();
        }
    }

    /// Whether the index puts all of the data block that it last picked before `key`.
    fn block_ends_before(&self, key: &[u8]) -> Result<bool> {
        let (lowest, level) = self.lowest_index();
        let before = self.is_before(lowest.map_or(&[], Cursor::key), key);
        self.reader.file.locate(self.handles[level as usize], before)
    }

    fn lowest_index(&self) -> (Option<&IndexCursor<Bytes>>, Level) {
        match &self.partition {
            None => (self.index.as_ref(), Level::Index),
            partition => (partition.as_ref(), Level::Partition),
        }
    }

    fn is_before(&self, separator: &[u8], key: &[u8]) -> nvtier_sst::Result<bool> {
        let Reader { index_format, order, .. } = &*self.reader;
        index_format.is_before(*order, separator, InternalKey::seek(key, MAX_SEQUENCE))
    }

    fn pick_block(&mut self, level: Level, to: Move<'_>) -> Result<Option<Handle>> {
        if level == Level::Data && self.reader.has_index_partitions() {
            let stepped = matches!(to, Move::Next | Move::Previous)
                && self.move_within(Level::Partition, to)?;
            let landed = stepped || self.move_across(Level::Partition, to, None)?;
            return Ok(self.partition.as_ref().filter(|_| landed).map(IndexCursor::handle));
        }
        if self.index.is_none() {
            self.enter(Level::Index, self.reader.index.handle, None)?;
        }
        let landed = self.move_within(Level::Index, to)?;
        Ok(self.index.as_ref().filter(|_| landed).map(IndexCursor::handle))
    }

    #[inline(always)]
    fn move_within(&mut self, level: Level, to: Move<'_>) -> Result<bool> {
        let reader = &*self.reader;
        let landed = match (level, &mut self.index, &mut self.partition, &mut self.data) {
            (Level::Data, _, _, Some(data)) => {
                to.within(data, |key, target| reader.is_before(key, target))
            }
            (Level::Index, Some(index), ..) | (Level::Partition, _, Some(index), _) => to
                .within(index, |key, target| {
                    reader.index_format.is_before(reader.order, key, target)
                }),
            _ => Ok(false),
        };
        reader.file.locate(self.handles[level as usize], landed)
    }

    fn enter(&mut self, level: Level, handle: Handle, early: Option<Bytes>) -> Result<()> {
        let Reader { file, index, index_format, data, partitions, .. } = &*self.reader;
        let block = match (level, &mut self.window) {
            (Level::Index, _) => index.bytes.clone(),
            (Level::Partition, None) => partitions.get(file, handle)?,
            (Level::Partition, Some(_)) => file.read(handle)?,
            (Level::Data, None) => early.map_or_else(|| data.get(file, handle), Ok)?,
            (Level::Data, Some(window)) => window.read(file, handle, data.decompressor())?,
        };
        self.handles[level as usize] = handle;
        if level == Level::Data {
            self.data = Some(
                file.locate(handle, Cursor::with(block, Opaque, key_buffer_of(&mut self.data)))?,
            );
        } else {
            let slot = if level == Level::Index { &mut self.index } else { &mut self.partition };
            *slot = Some(file.locate(handle, index_format.cursor(block, key_buffer_of(slot)))?);
        }
        Ok(())
    }
}

fn key_buffer_of<V: Values>(cursor: &mut Option<Cursor<Bytes, V>>) -> Vec<u8> {
    cursor.take().map(Cursor::into_buffer).unwrap_or_default()
}

impl TableCursor {
    /// The data block at `handle`, if the scan is long enough to get its blocks in batches.
    ///
    /// Errors are left for the single read that follows them: a block that the scan never comes to
    /// must not fail it.
    fn fetched_early(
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
        let blocks =
            block_on(self.reader.data.get_many(&self.reader.file, &handles, Caller::Thread))
                .ok()?;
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
