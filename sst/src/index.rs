//! Index blocks: one entry for each block below, whose key is at or after that block's last key and
//! before the next block's first.
//!
//! The same encoding serves a whole index, its partitions, and the top levels of a partitioned
//! index and filter. The table's properties, not its version, say which variant is in use:
//!
//! - Keys are user keys, or internal keys if some user key spans two blocks.
//! - With delta encoding an entry has no value length. Its value is a handle if its key is whole,
//!   and otherwise the zigzag change in size from the block before, which it directly follows.
//! - In a first-key index the handle is followed by the block's first key, with a length.

use std::borrow::BorrowMut;

use crate::block::{BlockBuilder, Cursor, Values};
use crate::coding::{Handle, put_varint, take_bytes, take_len, take_varint};
use crate::key::{InternalKey, Order};
use crate::{Error, Result};

/// The shape of a table's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexKind {
    /// One block.
    Plain = 0,
    /// A top-level block over partitions.
    Partitioned = 2,
    /// One block, which also has the first key of each data block.
    FirstKey = 3,
}

/// How a table's index blocks are encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexFormat {
    /// The shape of the index.
    pub kind: IndexKind,
    /// Whether keys are user keys, as opposed to internal keys.
    pub user_keys: bool,
    /// Whether handles are delta-encoded.
    pub delta: bool,
}

/// A position in an index block.
pub type IndexCursor<B, K = Vec<u8>> = Cursor<B, Handles, K>;

/// The values of an index block.
#[derive(Clone, Copy, Debug)]
pub struct Handles {
    format: IndexFormat,
    current: Handle,
}

impl Values for Handles {
    #[inline]
    fn have_lengths(&self) -> bool {
        !self.format.delta
    }

    #[inline]
    fn decode(&mut self, bytes: &[u8], key_is_whole: bool) -> Result<usize> {
        let mut input = bytes;
        self.current = if key_is_whole || !self.format.delta {
            Handle::take(&mut input)?
        } else {
            let zigzag = take_varint(&mut input)?;
            let change = (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
            let size = self.current.size.checked_add_signed(change);
            Handle {
                offset: self.current.end(),
                size: size.ok_or_else(|| Error::corrupt("a size is negative"))?,
            }
        };
        if !self.format.delta {
            return Ok(bytes.len());
        }
        if self.format.kind == IndexKind::FirstKey {
            let len = take_len(&mut input)?;
            take_bytes(&mut input, len)?;
        }
        Ok(bytes.len() - input.len())
    }
}

impl IndexFormat {
    /// A cursor before the first entry of `block`, which builds keys in `buffer`.
    #[inline]
    pub fn cursor<B: AsRef<[u8]>, K: BorrowMut<Vec<u8>>>(
        self,
        block: B,
        buffer: K,
    ) -> Result<IndexCursor<B, K>> {
        Cursor::with(block, Handles { format: self, current: Handle::default() }, buffer)
    }

    /// Whether the block that has `separator` as its index key lies wholly before `target`.
    #[inline]
    pub fn is_before(
        self,
        order: Order,
        separator: &[u8],
        target: InternalKey<'_>,
    ) -> Result<bool> {
        Ok(if self.user_keys {
            order.compare(separator, target.user).is_lt()
        } else {
            order.compare_internal(InternalKey::parse(separator)?, target).is_lt()
        })
    }
}

impl<B: AsRef<[u8]>, K: BorrowMut<Vec<u8>>> IndexCursor<B, K> {
    /// The block that the current entry points to.
    #[inline]
    pub fn handle(&self) -> Handle {
        self.values().current
    }

    /// Moves to the first block that does not lie wholly before `target`.
    #[inline]
    pub fn seek_block(&mut self, order: Order, target: InternalKey<'_>) -> Result<bool> {
        let format = self.values().format;
        self.seek(|separator| format.is_before(order, separator, target))
    }
}

/// Builds delta-encoded index blocks without first keys.
#[derive(Clone, Debug)]
pub struct IndexBuilder {
    block: BlockBuilder,
    previous: Handle,
}

impl IndexBuilder {
    /// A builder that stores every `restart_interval`th key and handle whole.
    pub fn new(restart_interval: usize) -> Self {
        Self { block: BlockBuilder::new(restart_interval), previous: Handle::default() }
    }

    /// Appends an entry. A block that follows padding gets a whole key, and so a whole handle.
    pub fn add(&mut self, separator: &[u8], handle: Handle) {
        let (shares, out) =
            self.block.add_key(separator, handle.offset == self.previous.end(), None);
        if shares {
            let change = handle.size.wrapping_sub(self.previous.size) as i64;
            put_varint(out, (change << 1 ^ change >> 63) as u64);
        } else {
            handle.put(out);
        }
        self.previous = handle;
    }

    /// Whether no entry has been added.
    pub fn is_empty(&self) -> bool {
        self.block.is_empty()
    }

    /// The size that the block would have if it were finished now.
    pub fn size(&self) -> usize {
        self.block.size()
    }

    /// Returns the block, and starts a new one.
    pub fn finish(&mut self) -> Vec<u8> {
        let block = self.block.finish().to_vec();
        self.block.reset();
        block
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delta_handles_survive_padding_between_blocks() {
        let handles = [(0, 100), (105, 90), (200, 300), (4096, 50), (4151, 50), (8192, 7)];
        let handles = handles.map(|(offset, size)| Handle { offset, size });
        let mut builder = IndexBuilder::new(16);
        (0..).zip(handles).for_each(|(number, handle)| builder.add(&[b'k', number], handle));

        let format = IndexFormat { kind: IndexKind::Plain, user_keys: true, delta: true };
        let mut cursor = format.cursor(builder.finish(), Vec::new()).unwrap();
        for (number, handle) in (0..).zip(handles) {
            assert!(
                cursor.seek_block(Order::Bytewise, InternalKey::seek(&[b'k', number], 0)).unwrap()
            );
            assert_eq!(cursor.handle(), handle);
        }
    }
}
