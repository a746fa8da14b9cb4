//! Point reads: filter, index, data block. One key takes the steps in turn; many keys take each
//! step together, so that its misses go out as one batch.
//!
//! A thread's read of one key is the hottest path, and so is not a future as the others are.

use std::cell::Cell;

use bytes::{Buf, Bytes};
use nvtier_sst::block::{Cursor, Opaque};
use nvtier_sst::coding::Handle;
use nvtier_sst::filter::Probe;
use nvtier_sst::key::{InternalKey, MAX_SEQUENCE};

use super::blocks::Blocks;
use super::reader::{Block, Reader};
use crate::Result;
use crate::cache::Caller;

/// The most keys that take the steps together. It fills a device's queue several times over, and
/// bounds the blocks held and the loads that other threads may have to wait for.
const BATCH: usize = 256;

thread_local! {
    /// Where cursors put keys together, kept so that a lookup allocates nothing.
    static KEY_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// What one table knows of a key, as of some sequence number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Value(Bytes),
    /// A deletion or range deletion hides the key, in older tables too.
    Deleted,
    Absent,
}

impl Found {
    pub(crate) fn into_value(self) -> Option<Bytes> {
        match self {
            Self::Value(value) => Some(value),
            Self::Deleted | Self::Absent => None,
        }
    }
}

/// What the pinned part of the filter says about a key.
pub(super) enum Verdict<'a> {
    Absent,
    Possible,
    AskPartition(Handle, Probe<'a>),
}

impl Reader {
    pub(super) fn lookup(&self, key: &[u8], snapshot: u64, filtered: bool) -> Result<Found> {
        let target = InternalKey::seek(key, snapshot);
        with_key_buffer(|buffer| match self.data_block_for(target, filtered, buffer)? {
            Some(handle) => self.search(
                Block { handle, bytes: self.data.get(&self.file, handle)? },
                target,
                buffer,
            ),
            None => Ok(self.without_entry(target)),
        })
    }

    /// [`Self::lookup`] of the newest version, for a task.
    pub(super) async fn lookup_async(&self, key: &[u8], filtered: bool) -> Result<Found> {
        let target = InternalKey::seek(key, MAX_SEQUENCE);
        let route = |index: &Block| with_key_buffer(|buffer| self.route(index, target, buffer));
        let passes_filter = !filtered
            || match with_key_buffer(|buffer| self.ask_filter(target, buffer))? {
                Verdict::Absent => false,
                Verdict::Possible => true,
                Verdict::AskPartition(handle, probe) => {
                    probe.may_be_in(&self.partitions.get_async(&self.file, handle).await?)
                }
            };
        let mut routed = if passes_filter { route(&self.index)? } else { None };
        if let Some(handle) = routed.filter(|_| self.has_index_partitions()) {
            let bytes = self.partitions.get_async(&self.file, handle).await?;
            routed = route(&Block { handle, bytes })?;
        }
        let Some(handle) = routed else { return Ok(self.without_entry(target)) };
        let bytes = self.data.get_async(&self.file, handle).await?;
        with_key_buffer(|buffer| self.search(Block { handle, bytes }, target, buffer))
    }

    pub(super) fn may_hold_prefix(&self, prefix: &[u8]) -> Result<bool> {
        let len = self.filter.as_ref().and_then(|filter| filter.prefix_len);
        let Some(prefix) = len.and_then(|len| prefix.get(..len)) else { return Ok(true) };
        with_key_buffer(|buffer| {
            self.passes_filter(InternalKey::seek(prefix, MAX_SEQUENCE), buffer)
        })
    }

    #[inline]
    fn passes_filter(&self, target: InternalKey<'_>, buffer: &mut Vec<u8>) -> Result<bool> {
        Ok(match self.ask_filter(target, buffer)? {
            Verdict::Absent => false,
            Verdict::Possible => true,
            Verdict::AskPartition(handle, probe) => {
                probe.may_be_in(&self.partitions.get(&self.file, handle)?)
            }
        })
    }

    #[inline]
    fn data_block_for(
        &self,
        target: InternalKey<'_>,
        filtered: bool,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<Handle>> {
        if filtered && !self.passes_filter(target, buffer)? {
            return Ok(None);
        }
        match self.route(&self.index, target, buffer)? {
            Some(handle) if self.has_index_partitions() => self.route(
                &Block { handle, bytes: self.partitions.get(&self.file, handle)? },
                target,
                buffer,
            ),
            handle => Ok(handle),
        }
    }

    pub(super) async fn lookup_many(
        &self,
        keys: &[&[u8]],
        snapshot: u64,
        caller: Caller,
    ) -> Result<Vec<Found>> {
        let mut found = Vec::with_capacity(keys.len());
        for batch in keys.chunks(BATCH) {
            found.append(&mut self.lookup_batch(batch, snapshot, caller).await?);
        }
        Ok(found)
    }

    async fn lookup_batch(
        &self,
        keys: &[&[u8]],
        snapshot: u64,
        caller: Caller,
    ) -> Result<Vec<Found>> {
        let target = |position: usize| InternalKey::seek(keys[position], snapshot);
        let buffer = &mut Vec::new();
        let (mut possible, mut to_ask) = (Vec::new(), Vec::new());
        for position in 0..keys.len() {
            match self.ask_filter(target(position), buffer)? {
                Verdict::Absent => {}
                Verdict::Possible => possible.push(position),
                Verdict::AskPartition(handle, probe) => to_ask.push((handle, (position, probe))),
            }
        }
        for (partition, (position, probe)) in self.fetch(&self.partitions, to_ask, caller).await? {
            possible.extend(probe.may_be_in(&partition.bytes).then_some(position));
        }

        let mut routed = Vec::with_capacity(possible.len());
        for position in possible {
            routed.extend(self.route(&self.index, target(position), buffer)?.zip(Some(position)));
        }
        if self.has_index_partitions() {
            let partitions = std::mem::take(&mut routed);
            for (partition, position) in self.fetch(&self.partitions, partitions, caller).await? {
                routed
                    .extend(self.route(&partition, target(position), buffer)?.zip(Some(position)));
            }
        }

        let mut found: Vec<_> =
            (0..keys.len()).map(|position| self.without_entry(target(position))).collect();
        for (block, position) in self.fetch(&self.data, routed, caller).await? {
            found[position] = self.search(block, target(position), buffer)?;
        }
        Ok(found)
    }

    /// Turns each handle into its block.
    async fn fetch<T>(
        &self,
        from: &Blocks,
        wanted: Vec<(Handle, T)>,
        caller: Caller,
    ) -> Result<impl Iterator<Item = (Block, T)> + use<T>> {
        let handles: Vec<_> = wanted.iter().map(|&(handle, _)| handle).collect();
        let blocks = from.get_many(&self.file, &handles, caller).await?;
        Ok(blocks
            .into_iter()
            .zip(wanted)
            .map(|(bytes, (handle, with))| (Block { handle, bytes }, with)))
    }

    #[inline]
    pub(super) fn ask_filter<'a>(
        &self,
        target: InternalKey<'a>,
        buffer: &mut Vec<u8>,
    ) -> Result<Verdict<'a>> {
        let Some(filter) = &self.filter else { return Ok(Verdict::Possible) };
        let Some(probe) = filter.holds.part_of(target.user).map(Probe::new) else {
            return Ok(Verdict::Possible);
        };
        Ok(if filter.partitioned {
            // Past the last partition the index has the last word, and gives it without a read.
            let partition = self.route(&filter.block, target, buffer)?;
            partition.map_or(Verdict::Possible, |handle| Verdict::AskPartition(handle, probe))
        } else if probe.may_be_in(&filter.block.bytes) {
            Verdict::Possible
        } else {
            Verdict::Absent
        })
    }

    /// Finds `target` in the one data block that can hold it. A value is cut out of the block in
    /// place, which takes no further reference to it.
    #[inline]
    fn search(&self, block: Block, target: InternalKey<'_>, buffer: &mut Vec<u8>) -> Result<Found> {
        let Block { handle, mut bytes } = block;
        let entry = Cursor::with(&bytes[..], Opaque, buffer).and_then(|mut cursor| {
            if !cursor.seek(|key| self.is_before(key, target))? {
                return Ok(None);
            }
            let key = self.parse_key(cursor.key())?;
            Ok((key.user == target.user).then(|| (key.sequence, key.kind, cursor.value_range())))
        });
        let Some((sequence, kind, value)) = self.file.locate(handle, entry)? else {
            return Ok(self.without_entry(target));
        };
        let hidden =
            self.range_deletions.newest_over(target.user, target.sequence) > Some(sequence);
        if hidden || !self.file.locate(handle, kind.is_value())? {
            return Ok(Found::Deleted);
        }
        bytes.truncate(value.end);
        bytes.advance(value.start);
        Ok(Found::Value(bytes))
    }

    fn without_entry(&self, target: InternalKey<'_>) -> Found {
        match self.range_deletions.newest_over(target.user, target.sequence) {
            Some(_) => Found::Deleted,
            None => Found::Absent,
        }
    }
}

#[inline]
fn with_key_buffer<T>(work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    // `try_with`, as a read may come from the destructor of another thread-local.
    let mut buffer = KEY_BUFFER.try_with(Cell::take).unwrap_or_default();
    let result = work(&mut buffer);
    let _ = KEY_BUFFER.try_with(|kept| kept.set(buffer));
    result
}
