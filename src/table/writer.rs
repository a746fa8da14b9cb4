//! Writes a table to a file.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use nvtier_sst::builder::{BuildError, Builder, DataBlock, Options, Partition, Sink};
use nvtier_sst::key::{InternalKey, Kind};

use super::heat::{Heat, Heir, HotPartitions};
use crate::device::{Disk, Draft, Volume};
use crate::{Cache, Error, Result};

pub use nvtier_sst::builder::Dictionary;

const WRITE_SIZE: usize = 256 << 10;

// A block that is cut to fit a page of flash must fit a page of NVM too.
const _: () = assert!(nvtier_sst::builder::HEADROOM >= crate::cache::ENTRY_HEADER);

/// How a [`TableWriter`] lays out its table. The defaults are MyNVM's, and each choice is
/// independent of the others.
///
/// ```
/// use nvtier::{Dictionary, TableOptions};
///
/// // The layout that a RocksDB server typically has.
/// let plain = TableOptions::default()
///     .block_size(16 << 10)
///     .aligned(false)
///     .partitioned(false)
///     .dictionary(Dictionary::None);
/// assert_ne!(plain, TableOptions::default());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct TableOptions(Options);

impl TableOptions {
    /// The size before compression that data blocks aim at: 64 bytes to 16 MiB, by default 6 KiB.
    pub fn block_size(self, block_size: usize) -> Self {
        Self(Options { block_size, ..self.0 })
    }

    /// Whether blocks are cut after compression to lie on the fewest 4 KiB pages. On by default.
    pub fn aligned(self, aligned: bool) -> Self {
        Self(Options { aligned, ..self.0 })
    }

    /// Whether index and filter are split into pages that are cached like data, instead of staying
    /// in memory whole while the table is open. On by default.
    pub fn partitioned(self, partitioned: bool) -> Self {
        Self(Options { partitioned, ..self.0 })
    }

    pub(crate) fn check(&self) -> Result<()> {
        Builder::new(Vec::new(), self.0)
            .map(drop)
            .map_err(|error| Error::invalid(error.to_string()))
    }

    /// How the table gets its zstd dictionary; [`Dictionary::Trained`] by default.
    pub fn dictionary(self, dictionary: Dictionary) -> Self {
        Self(Options { dictionary, ..self.0 })
    }
}

/// Streams pairs into a new table, which RocksDB can read and ingest.
///
/// The file appears, whole and durable, on [`finish`](Self::finish). Dropping the writer before
/// that leaves nothing behind.
///
/// ```
/// use nvtier::{TableOptions, TableWriter};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("fruit.sst");
/// let mut writer = TableWriter::create(&path, &TableOptions::default())?;
/// writer.put("apple", "red")?;
/// writer.put("banana", "yellow")?;
/// let bytes = writer.finish()?;
/// assert_eq!(bytes, path.metadata()?.len());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct TableWriter {
    path: PathBuf,
    builder: Builder<FileSink>,
}

impl TableWriter {
    /// Starts a table that will replace any file at `path`.
    pub fn create(path: impl AsRef<Path>, options: &TableOptions) -> Result<Self> {
        Self::create_on(&Disk, path.as_ref(), options)
    }

    pub(crate) fn create_on(
        volume: &dyn Volume,
        path: &Path,
        options: &TableOptions,
    ) -> Result<Self> {
        let sink = FileSink::new(volume.draft(path)?, None);
        let builder = Builder::new(sink, options.0).map_err(|error| describe(error, path))?;
        Ok(Self { path: path.to_owned(), builder })
    }

    /// Starts a table that takes over from others in a store.
    pub(crate) fn succeeding(
        volume: &dyn Volume,
        path: &Path,
        options: &TableOptions,
        succession: Succession<'_>,
    ) -> Result<Self> {
        let Succession { identity, cache, partitions, dictionary, prefix_len } = succession;
        let sink = FileSink::new(volume.draft(path)?, Some(Heir::new(cache, identity, partitions)));
        let builder = match dictionary {
            Some(dictionary) => Builder::with_dictionary(sink, options.0, dictionary),
            None => Builder::new(sink, options.0),
        };
        let builder = builder.map_err(|error| describe(error, path))?;
        Ok(Self {
            path: path.to_owned(),
            builder: builder.identified_as(identity).filtering_prefixes(prefix_len),
        })
    }

    /// Appends the one entry that a store's table has for `key`: a value, or else a tombstone.
    pub(crate) fn carry(
        &mut self,
        key: &[u8],
        sequence: u64,
        value: Option<&[u8]>,
        heat: Heat,
    ) -> Result<()> {
        if let Some(heir) = &mut self.builder.sink_mut().heir {
            heir.expect(heat);
        }
        let kind = if value.is_some() { Kind::VALUE } else { Kind::DELETE };
        self.add(InternalKey { user: key, sequence, kind }, value.unwrap_or_default())
    }

    /// The bytes of the blocks that are complete.
    pub(crate) fn written(&self) -> u64 {
        self.builder.written()
    }

    /// Appends a pair. Keys must ascend as bytes, and a pair must be under 1 GiB.
    ///
    /// After [`InvalidInput`](crate::ErrorKind::InvalidInput) the writer can go on without the
    /// pair. After any other error, every later call fails.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.add(InternalKey { user: key.as_ref(), sequence: 0, kind: Kind::VALUE }, value.as_ref())
    }

    /// Appends one version of a key, or its tombstone. The newest version comes first.
    pub(crate) fn add(&mut self, key: InternalKey<'_>, value: &[u8]) -> Result<()> {
        self.builder.add(key, value).map_err(|error| describe(error, &self.path))
    }

    /// Completes the table, gives it its name, and returns its size in bytes.
    pub fn finish(self) -> Result<u64> {
        self.finish_with_dictionary().map(|(bytes, _)| bytes)
    }

    pub(crate) fn finish_with_dictionary(self) -> Result<(u64, Bytes)> {
        let mut table = self.builder.finish().map_err(|error| describe(error, &self.path))?;
        table.sink.flush().map_err(|error| describe(error.into(), &self.path))?;
        table.sink.draft.publish()?;
        Ok((table.file_bytes, table.dictionary))
    }
}

/// What a store's new table gets from those before it.
pub(crate) struct Succession<'a> {
    /// What its blocks are cached under. No other table may have it.
    pub identity: u128,
    /// Where its hot blocks go as they are built.
    pub cache: &'a Cache,
    pub partitions: HotPartitions,
    /// Saves making one.
    pub dictionary: Option<Bytes>,
    pub prefix_len: Option<usize>,
}

impl fmt::Debug for TableWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableWriter").field("path", &self.path).finish_non_exhaustive()
    }
}

fn describe(error: BuildError, path: &Path) -> Error {
    match error {
        BuildError::Io(cause) => Error::io(path, "write the table", cause),
        refusal => Error::invalid(refusal.to_string()).in_file(path),
    }
}

/// Gathers blocks into large writes of whole pages.
struct FileSink {
    draft: Box<dyn Draft>,
    buffer: Vec<u8>,
    offset: u64,
    heir: Option<Heir>,
}

impl FileSink {
    fn new(draft: Box<dyn Draft>, heir: Option<Heir>) -> Self {
        Self { draft, buffer: Vec::with_capacity(WRITE_SIZE), offset: 0, heir }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.draft.device().write_at(&self.buffer, self.offset)?;
        self.offset += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}

impl Sink for FileSink {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while let Some(head) = bytes.split_off(..WRITE_SIZE - self.buffer.len()) {
            self.buffer.extend_from_slice(head);
            self.flush()?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    fn data_block(&mut self, block: DataBlock<'_>) {
        if let Some(heir) = &mut self.heir {
            heir.data_block(&block);
        }
    }

    fn partition(&mut self, of: Partition, offset: u64, stored: &[u8]) {
        if let Some(heir) = &self.heir {
            heir.partition(of, offset, stored);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;
    use crate::device::faulty::{Effect, Fault, FaultyVolume, Op};

    #[test]
    fn a_full_disk_is_reported_and_spares_the_old_file() {
        let (path, value) = (Path::new("t.sst"), &mut [0; 1000]);
        let options = TableOptions::default().dictionary(Dictionary::None);
        // The table takes three writes, of which `finish` makes the last.
        for failing in 0..3 {
            let volume = FaultyVolume::new(failing);
            volume.set_contents(path, b"old".into());
            volume.inject(Fault::on(Op::Write, Effect::NoSpace).nth(failing));
            let mut writer = TableWriter::create_on(&volume, path, &options).unwrap();
            for key in 0..600u64 {
                fastrand::Rng::with_seed(key).fill(value);
                // A caller that ignores an error must still not get a table with a hole.
                let _ = writer.put(key.to_be_bytes(), &value);
            }
            let error = writer.finish().unwrap_err();
            assert_eq!((error.kind(), error.path()), (ErrorKind::Io, Some(path)));
            assert_eq!(volume.contents(path).unwrap(), b"old");
        }
    }

    #[test]
    fn bad_input_is_refused_and_an_unfinished_table_leaves_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("t.sst");
        let error = TableWriter::create(&path, &TableOptions::default().block_size(0)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);

        let mut writer = TableWriter::create(&path, &TableOptions::default()).unwrap();
        writer.put("b", "").unwrap();
        assert_eq!(writer.put("a", "").unwrap_err().kind(), ErrorKind::InvalidInput);
        drop(writer);
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    }
}
