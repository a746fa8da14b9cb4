//! Builds a whole table from entries in order.
//!
//! ```text
//! data blocks | filter partitions, top level | index partitions, top level
//!             | dictionary | properties | metaindex | footer
//! ```
//!
//! Entries wait in `backlog` until `cutter` has enough of them to choose where a block ends. Data
//! blocks then go straight to the sink. Only the index and filter are held to the end, as RocksDB
//! reads the partitions of each as one range.

mod backlog;
mod cutter;
mod dictionary;
mod lookup;
mod options;
mod output;
mod tally;
#[cfg(test)]
mod tests;
mod trainer;

use std::io;

use bytes::Bytes;

use self::backlog::Backlog;
use self::cutter::Cutter;
use self::lookup::Lookup;
use self::output::Output;
use self::tally::Tally;
use crate::compression::{MAX_BLOCK_SIZE, NONE};
use crate::footer::Footer;
use crate::key::{InternalKey, MAX_SEQUENCE, Order};
use crate::metaindex::{self, Metaindex};
use crate::properties::{self, Properties};

pub use dictionary::Dictionary;
pub use options::{BLOCK_SIZES, Options};
pub use output::{DataBlock, HEADROOM, PAGE, Partition, Sink};

/// The most bytes that a key and its value may have together.
pub const MAX_ENTRY_SIZE: usize = MAX_BLOCK_SIZE - PAGE;

/// Why a table could not be built. A refused entry leaves the builder as it was.
#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    /// The block size is outside [`BLOCK_SIZES`].
    #[error("a block size of {0} bytes is out of range: use 64 bytes to 16 MiB")]
    BlockSize(usize),
    /// The key does not come after the one before it.
    #[error("keys must be added in order, each once")]
    OutOfOrder,
    /// The key and value are over [`MAX_ENTRY_SIZE`].
    #[error("a key and value of {0} bytes are over the limit of {MAX_ENTRY_SIZE}")]
    TooLarge(usize),
    /// The entry is no value or point deletion, or its sequence number is over [`MAX_SEQUENCE`].
    #[error("an entry's kind or sequence number is out of range")]
    BadTag,
    /// The sink or zstd failed, now or earlier. The table cannot be completed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A finished table.
#[derive(Debug)]
pub struct Built<S> {
    /// The sink, which has been given every byte.
    pub sink: S,
    /// The size of the table.
    pub file_bytes: u64,
    /// What the table says of itself, its [identity](Properties::identity) included.
    pub properties: Properties,
    /// The dictionary, for [`Builder::with_dictionary`]; empty if there is none.
    pub dictionary: Bytes,
}

/// Streams a table into a [`Sink`].
///
/// ```
/// use nvtier_sst::builder::{Builder, Options};
/// use nvtier_sst::key::{InternalKey, Kind};
///
/// let mut builder = Builder::new(Vec::new(), Options::default())?;
/// builder.add(InternalKey { user: b"key", sequence: 9, kind: Kind::DELETE }, b"")?;
/// builder.add(InternalKey { user: b"key", sequence: 4, kind: Kind::VALUE }, b"old")?;
/// let table = builder.finish()?;
/// assert_eq!(table.sink.len() as u64, table.file_bytes);
/// # Ok::<(), nvtier_sst::builder::BuildError>(())
/// ```
pub struct Builder<S> {
    options: Options,
    output: Output<S>,
    backlog: Backlog,
    /// Absent until the dictionary is settled.
    cutter: Option<Cutter>,
    dictionary: Bytes,
    lookup: Lookup,
    tally: Tally,
    identity: Option<u128>,
    broken: bool,
}

impl<S: Sink> Builder<S> {
    /// Starts a table.
    pub fn new(sink: S, options: Options) -> Result<Self, BuildError> {
        if !BLOCK_SIZES.contains(&options.block_size) {
            return Err(BuildError::BlockSize(options.block_size));
        }
        Ok(Self {
            options,
            output: Output::new(sink, options.aligned),
            backlog: Backlog::default(),
            cutter: None,
            dictionary: Bytes::new(),
            lookup: Lookup::new(options),
            tally: Tally::default(),
            identity: None,
            broken: false,
        })
    }

    /// Starts a table that takes the dictionary of an earlier one, and so trains none.
    pub fn with_dictionary(
        sink: S,
        options: Options,
        dictionary: Bytes,
    ) -> Result<Self, BuildError> {
        let cutter = Some(Cutter::new(options, &dictionary)?);
        Ok(Self { cutter, dictionary, ..Self::new(sink, options)? })
    }

    /// Fixes the table's [identity](Properties::identity), which must be random, so that its blocks
    /// can be cached before it is finished.
    #[must_use]
    pub fn identified_as(self, identity: u128) -> Self {
        Self { identity: Some(identity), ..self }
    }

    /// Has the filter also hold the first `len` bytes of each key. Call it before adding any.
    #[must_use]
    pub fn filtering_prefixes(mut self, len: Option<usize>) -> Self {
        self.lookup.prefix_len = len.filter(|_| self.options.order == Order::Bytewise);
        self
    }

    /// The sink, which has been given only the blocks that are complete.
    pub fn sink_mut(&mut self) -> &mut S {
        &mut self.output.sink
    }

    /// Appends an entry. Versions of one user key come newest first.
    pub fn add(&mut self, key: InternalKey<'_>, value: &[u8]) -> Result<(), BuildError> {
        self.check_unbroken()?;
        let size = key.user.len() + value.len();
        if size > MAX_ENTRY_SIZE {
            return Err(BuildError::TooLarge(size));
        }
        if key.sequence > MAX_SEQUENCE || key.kind.is_value().is_err() {
            return Err(BuildError::BadTag);
        }
        let previous = self.backlog.last_key();
        if previous.is_some_and(|last| self.options.order.compare_internal(last, key).is_ge()) {
            return Err(BuildError::OutOfOrder);
        }
        if previous.is_none_or(|last| last.user != key.user) {
            self.lookup.add_key(key.user, previous.map(|last| last.user));
        }
        self.tally.add(key, value);
        self.backlog.push(key, value);

        let lookahead = Cutter::lookahead(self.options);
        let window = if self.cutter.is_some() { 0 } else { self.options.dictionary.window() };
        // Cutting several blocks in a row spreads the cost of moving the rest of the backlog up.
        if self.backlog.weight() >= window.max(4 * lookahead) {
            self.write_blocks(Some(lookahead)).inspect_err(|_| self.broken = true)?;
        }
        Ok(())
    }

    /// The bytes given to the sink so far, by which a compaction can tell when to end a table.
    pub fn written(&self) -> u64 {
        self.output.offset()
    }

    /// Writes the rest of the table.
    pub fn finish(mut self) -> Result<Built<S>, BuildError> {
        self.check_unbroken()?;
        self.write_blocks(None)?;
        let mut properties = self.tally.properties(self.options.order, self.output.offset());
        if let Some(identity) = self.identity {
            properties.set(properties::IDENTITY, identity.to_le_bytes());
        }
        let mut meta = Metaindex::default();
        let index = self.lookup.write(&mut self.output, &mut meta, &mut properties)?;
        if self.tally.any_compressed && !self.dictionary.is_empty() {
            meta.insert(metaindex::DICTIONARY, self.output.append(&self.dictionary, NONE)?);
        }
        meta.insert(metaindex::PROPERTIES, self.output.append(&properties.encode(), NONE)?);
        let meta = self.output.append(&meta.encode(), NONE)?;
        self.output.write(&Footer::encode(meta, index))?;
        let file_bytes = self.output.offset();
        Ok(Built { sink: self.output.sink, file_bytes, properties, dictionary: self.dictionary })
    }

    /// Writes data blocks until at most `lookahead` is left of the backlog, or all of it.
    ///
    /// With a lookahead the newest entry always stays: it is the bound for the next key, and for
    /// the separator of the block before it.
    fn write_blocks(&mut self, lookahead: Option<usize>) -> io::Result<()> {
        let cutter = match &mut self.cutter {
            Some(cutter) => cutter,
            unsettled => {
                self.dictionary = self.options.dictionary.make(&self.backlog).into();
                unsettled.insert(Cutter::new(self.options, &self.dictionary)?)
            }
        };
        let kept = usize::from(lookahead.is_some());
        while self.backlog.len() > kept && self.backlog.weight() > lookahead.unwrap_or(0) {
            let block = cutter.cut(&self.backlog, self.backlog.len() - kept, &mut self.output)?;
            let handle = self.output.place(&block.stored, block.compression)?;
            let keys = self.backlog.key(0)..=self.backlog.key(block.entries - 1);
            let next =
                (block.entries < self.backlog.len()).then(|| self.backlog.key(block.entries));
            self.lookup.add_block(*keys.end(), next, handle);
            self.output.sink.data_block(DataBlock {
                offset: handle.offset,
                keys,
                entries: block.entries,
                compression: block.compression,
                stored: &block.stored,
            });
            self.tally.any_compressed |= block.compression != NONE;
            self.backlog.consume(block.entries);
        }
        self.backlog.compact();
        Ok(())
    }

    fn check_unbroken(&self) -> io::Result<()> {
        if self.broken { Err(io::Error::other("an earlier write failed")) } else { Ok(()) }
    }
}
