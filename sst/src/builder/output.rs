//! Where a table's bytes go, and how blocks are kept on the fewest pages.

use std::io;
use std::ops::RangeInclusive;

use crate::checksum::{TRAILER_LEN, trailer};
use crate::coding::Handle;
use crate::compression::{MAX_BLOCK_SIZE, NONE};
use crate::key::InternalKey;

/// The unit that aligned tables are laid out in.
pub const PAGE: usize = 4096;

/// The bytes that an aligned block leaves free on its pages, so that it needs no more of them when
/// a cache stores it with a header in place of its trailer.
pub const HEADROOM: usize = 32;

/// Receives a table from front to back.
pub trait Sink {
    /// Appends `bytes`. Most calls are a page or less, so a file wants a buffer.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Describes the data block that was just written.
    fn data_block(&mut self, _block: DataBlock<'_>) {}

    /// Describes the partition that was just written, which is not compressed.
    fn partition(&mut self, _of: Partition, _offset: u64, _stored: &[u8]) {}
}

/// What a partition is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partition {
    /// The index.
    Index,
    /// The filter.
    Filter,
}

impl Sink for Vec<u8> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.extend_from_slice(bytes);
        Ok(())
    }
}

/// A data block, with what it takes to put it in a cache.
#[derive(Clone, Debug)]
pub struct DataBlock<'a> {
    /// Where it starts in the table.
    pub offset: u64,
    /// Its first and last key.
    pub keys: RangeInclusive<InternalKey<'a>>,
    /// How many entries it has.
    pub entries: usize,
    /// The type byte of its trailer.
    pub compression: u8,
    /// Its bytes without the trailer.
    pub stored: &'a [u8],
}

pub(super) struct Output<S> {
    pub(super) sink: S,
    offset: u64,
    aligned: bool,
}

impl<S: Sink> Output<S> {
    pub(super) fn new(sink: S, aligned: bool) -> Self {
        Self { sink, offset: 0, aligned }
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// The largest block that could go next and end within `pages`, counting the current one.
    pub(super) fn room(&self, pages: usize) -> usize {
        (pages * PAGE).saturating_sub(HEADROOM.max(self.used() + TRAILER_LEN))
    }

    /// Whether a block of `len` bytes would touch more pages here than at the start of one.
    pub(super) fn would_straddle(&self, len: usize) -> bool {
        let len = len + TRAILER_LEN;
        (self.used() + len).div_ceil(PAGE) > len.div_ceil(PAGE)
    }

    pub(super) fn pad_page(&mut self) -> io::Result<()> {
        self.write(&[0; PAGE][..(PAGE - self.used()) % PAGE])
    }

    /// Writes a block that lookups read, on the fewest pages if the table is aligned.
    pub(super) fn place(&mut self, stored: &[u8], compression: u8) -> io::Result<Handle> {
        if self.aligned && self.would_straddle(stored.len()) {
            self.pad_page()?;
        }
        self.append(stored, compression)
    }

    pub(super) fn place_partition(&mut self, of: Partition, stored: &[u8]) -> io::Result<Handle> {
        let handle = self.place(stored, NONE)?;
        self.sink.partition(of, handle.offset, stored);
        Ok(handle)
    }

    /// Writes a block directly after the last.
    pub(super) fn append(&mut self, stored: &[u8], compression: u8) -> io::Result<Handle> {
        if stored.len() > MAX_BLOCK_SIZE {
            return Err(io::Error::other("the index or filter is over 1 GiB: split the table"));
        }
        let handle = Handle { offset: self.offset, size: stored.len() as u64 };
        self.write(stored)?;
        self.write(&trailer(stored, compression))?;
        Ok(handle)
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.offset += bytes.len() as u64;
        self.sink.write(bytes)
    }

    fn used(&self) -> usize {
        (self.offset % PAGE as u64) as usize
    }
}
