//! A check of a whole table: that every block is sound, and that a lookup would find every entry.

use std::sync::Arc;

use nvtier_sst::coding::Handle;
use nvtier_sst::key::InternalKey;
use nvtier_sst::properties;

use super::file::{Contents, TableFile};
use super::lookup::Verdict;
use super::reader::{Block, Reader};
use super::{Move, Reads, TableCursor};
use crate::Result;

pub(super) fn verify(reader: &Arc<Reader>) -> Result<()> {
    let Reader { file, order, range_deletions, .. } = &**reader;
    // Starting again from the footer finds damage done since the table was opened.
    let contents = TableFile::open(file.device.clone())?.contents()?;
    // The properties were checked above, by their own rule.
    for handle in reader
        .meta_blocks(&contents)?
        .into_iter()
        .filter(|&handle| handle != contents.properties_at)
    {
        file.read_sealed(handle, |sealed| {
            file.footer.checksum.unseal(sealed, handle.offset).map(drop)
        })?;
    }
    reader.for_each_lowest_index(|index| reader.handles_in(index).map(drop))?;

    let mut paths =
        Paths { reader, filter_partition: None, index_partition: None, buffer: Vec::new() };
    let mut cursor = TableCursor::new(reader.clone(), Reads::Streamed);
    let (mut entries, mut previous, mut previous_block) = (0, Vec::new(), None);
    while cursor.go(if entries == 0 { Move::First } else { Move::Next })? {
        let (key, block) = (cursor.key(), cursor.block());
        if let Some(previous_block) = previous_block {
            let previous = file.locate(previous_block, InternalKey::parse(&previous))?;
            if order.compare_internal(previous, key).is_ge() {
                return Err(file.damaged(block, "its keys are out of order"));
            }
            if previous_block != block {
                paths.check_index(previous, previous_block)?;
            }
        }
        if previous_block != Some(block) {
            cursor.check_restarts()?;
            paths.check_index(key, block)?;
        }
        paths.check_filter(key, block)?;
        previous.clear();
        key.put(&mut previous);
        (entries, previous_block) = (entries + 1, Some(block));
    }
    if let Some(block) = previous_block {
        paths.check_index(file.locate(block, InternalKey::parse(&previous))?, block)?;
    }

    let ranges = range_deletions.as_slice().len() as u64;
    // Early writers left range deletions out of their count of entries. The count of data blocks
    // goes unchecked, as RocksDB 11 misstates it in sound tables that have a dictionary.
    check_count(reader, &contents, properties::ENTRIES, &[entries + ranges, entries])?;
    check_count(reader, &contents, properties::RANGE_DELETIONS, &[ranges])
}

fn check_count(reader: &Reader, contents: &Contents, name: &str, accepted: &[u64]) -> Result<()> {
    let (file, at) = (&reader.file, contents.properties_at);
    match file.locate(at, contents.properties.number(name))? {
        Some(stated) if !accepted.contains(&stated) => Err(file.damaged(
            at,
            format!("it gives {name} as {stated}, but the table has {}", accepted[0]),
        )),
        _ => Ok(()),
    }
}

/// Retraces the steps of lookups, for keys that come in order.
struct Paths<'a> {
    reader: &'a Reader,
    filter_partition: Option<Block>,
    index_partition: Option<Block>,
    buffer: Vec<u8>,
}

impl Paths<'_> {
    /// If this holds for a block's first and last keys, it holds for those between.
    fn check_index(&mut self, key: InternalKey<'_>, block: Handle) -> Result<()> {
        let (reader, target) = (self.reader, InternalKey::seek(key.user, key.sequence));
        let mut routed = reader.route(&reader.index, target, &mut self.buffer)?;
        if let Some(handle) = routed.filter(|_| reader.has_index_partitions()) {
            routed = reader.route(
                hold(&mut self.index_partition, reader, handle)?,
                target,
                &mut self.buffer,
            )?;
        }
        if routed != Some(block) {
            return Err(reader.file.damaged(block, "the index does not lead to one of its keys"));
        }
        Ok(())
    }

    fn check_filter(&mut self, key: InternalKey<'_>, block: Handle) -> Result<()> {
        let possible = match self
            .reader
            .ask_filter(InternalKey::seek(key.user, key.sequence), &mut self.buffer)?
        {
            Verdict::Absent => false,
            Verdict::Possible => true,
            Verdict::AskPartition(handle, probe) => {
                probe.may_be_in(&hold(&mut self.filter_partition, self.reader, handle)?.bytes)
            }
        };
        if !possible {
            return Err(self.reader.file.damaged(block, "the filter rules out one of its keys"));
        }
        Ok(())
    }
}

/// The block at `handle`, which is read unless `slot` has it already.
fn hold<'a>(slot: &'a mut Option<Block>, reader: &Reader, handle: Handle) -> Result<&'a Block> {
    let block = match slot.take() {
        Some(block) if block.handle == handle => block,
        _ => Block { handle, bytes: reader.file.read(handle)? },
    };
    Ok(slot.insert(block))
}
