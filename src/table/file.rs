//! A table's bytes on flash: reads that are checked against the file's size and checksums, and
//! errors that name the file and offset.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use nvtier_sst::checksum::TRAILER_LEN;
use nvtier_sst::coding::Handle;
use nvtier_sst::compression::{Decompressor, MAX_BLOCK_SIZE};
use nvtier_sst::footer::Footer;
use nvtier_sst::foreign;
use nvtier_sst::metaindex::{self, Metaindex};
use nvtier_sst::properties::Properties;
use nvtier_sst::{Error as FormatError, Result as FormatResult};

use crate::device::{self, Device, PendingRead};
use crate::{Error, ErrorKind, Result};

/// How much a walk over the whole table reads at once.
const READ_AHEAD: u64 = 256 << 10;

pub(super) struct TableFile {
    pub device: Arc<dyn Device>,
    pub size: u64,
    pub footer: Footer,
}

/// What a table says about itself. An open table keeps only what its reads need.
pub(super) struct Contents {
    pub metaindex: Metaindex,
    pub properties: Properties,
    pub properties_at: Handle,
    pub index: Handle,
}

impl TableFile {
    pub(super) fn open(device: Arc<dyn Device>) -> Result<Self> {
        let path = device.path();
        let size = device.size().map_err(|cause| Error::io(path, "find its size", cause))?;
        let offset = size.saturating_sub(Footer::LEN as u64);
        let footer = device::read_range(&*device, offset, (size - offset) as usize, |tail| {
            Footer::decode(tail, offset)
        })
        .map_err(|cause| read_error(path, "footer", offset, cause))?
        .map_err(|cause| format_error(path, "footer", offset, by_name(path).unwrap_or(cause)))?;
        Ok(Self { device, size, footer })
    }

    pub(super) fn contents(&self) -> Result<Contents> {
        let at = self.footer.metaindex;
        let metaindex = self.locate(at, Metaindex::decode(&self.read(at)?))?;
        // The metaindex has passed its checksum, so this is how the table was written.
        let named = |handle: Option<Handle>, what| {
            let layout = || FormatError::unsupported(format!("a layout with no {what} block"));
            self.locate(at, handle.ok_or_else(layout))
        };
        let index = named(self.footer.index.or(metaindex.get(metaindex::INDEX)), "index")?;
        let properties_at = named(metaindex.get(metaindex::PROPERTIES), "properties")?;
        let properties = self.read_sealed(properties_at, |sealed| {
            Properties::unseal(sealed, properties_at.offset, self.footer.checksum)
        })?;
        self.locate(properties_at, foreign::check_properties(&properties))?;
        Ok(Contents { metaindex, properties, properties_at, index })
    }

    /// Reads a block that is not a data block, past the cache.
    pub(super) fn read(&self, handle: Handle) -> Result<Bytes> {
        self.read_sealed(handle, |sealed| self.decode(handle, sealed, &Decompressor::default()))
    }

    /// Hands a block and its trailer, not yet checked, to `decode`.
    pub(super) fn read_sealed<T>(
        &self,
        handle: Handle,
        decode: impl FnOnce(&[u8]) -> FormatResult<T>,
    ) -> Result<T> {
        let (offset, len) = self.extent(handle)?;
        let decoded = device::read_range(&*self.device, offset, len, decode);
        self.locate(handle, decoded.map_err(|cause| self.unreadable(handle, cause))?)
    }

    /// Begins [`Self::read_sealed`] for a task.
    pub(super) fn start_read(&self, handle: Handle) -> Result<PendingRead> {
        let (offset, len) = self.extent(handle)?;
        Ok(device::start_read(&self.device, offset, len))
    }

    pub(super) async fn finish_read<T>(
        &self,
        handle: Handle,
        read: PendingRead,
        decode: impl FnOnce(&[u8]) -> FormatResult<T>,
    ) -> Result<T> {
        let sealed = read.finish().await.map_err(|cause| self.unreadable(handle, cause))?;
        self.locate(handle, decode(&sealed))
    }

    /// Does [`Self::read_sealed`] for many blocks, as a batch.
    pub(super) fn read_many_sealed<T>(
        &self,
        handles: &[Handle],
        decode: impl Fn(Handle, &[u8]) -> FormatResult<T>,
    ) -> Result<Vec<T>> {
        let extents =
            handles.iter().map(|&handle| self.extent(handle)).collect::<Result<Vec<_>>>()?;
        let mut blocks = Vec::with_capacity(handles.len());
        device::read_ranges(&*self.device, &extents, |position, sealed| {
            let handle = handles[position];
            blocks.push(match sealed {
                Ok(sealed) => self.locate(handle, decode(handle, sealed)),
                Err(cause) => Err(self.unreadable(handle, cause)),
            });
        });
        blocks.into_iter().collect()
    }

    fn decode(
        &self,
        handle: Handle,
        sealed: &[u8],
        decompressor: &Decompressor,
    ) -> FormatResult<Bytes> {
        let (stored, codec) = self.footer.checksum.unseal(sealed, handle.offset)?;
        Ok(decompressor.decompress(codec, stored)?)
    }

    /// The offset and length of a block with its trailer, if that is a sane thing to read.
    fn extent(&self, handle: Handle) -> Result<(u64, usize)> {
        if handle.end() > self.size {
            return Err(
                self.damaged(handle, format!("it ends past the file's {} bytes", self.size))
            );
        }
        if handle.size > MAX_BLOCK_SIZE as u64 {
            let feature = format!("a size of over {MAX_BLOCK_SIZE} bytes");
            return self.locate(handle, Err(FormatError::unsupported(feature)));
        }
        Ok((handle.offset, handle.size as usize + TRAILER_LEN))
    }

    /// Blames a failure to decode on the block at `handle`.
    #[inline]
    pub(super) fn locate<T>(&self, handle: Handle, result: FormatResult<T>) -> Result<T> {
        result.map_err(|cause| format_error(self.device.path(), "block", handle.offset, cause))
    }

    pub(super) fn damaged(&self, handle: Handle, reason: impl Into<String>) -> Error {
        format_error(
            self.device.path(),
            "block",
            handle.offset,
            FormatError::corrupt(reason.into()),
        )
    }

    fn unreadable(&self, handle: Handle, cause: io::Error) -> Error {
        read_error(self.device.path(), "block", handle.offset, cause)
    }
}

/// A stretch of the file, so that a walk over its blocks makes few, large reads.
#[derive(Default)]
pub(super) struct Window {
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    pub(super) fn read(
        &mut self,
        file: &TableFile,
        handle: Handle,
        decompressor: &Decompressor,
    ) -> Result<Bytes> {
        let (offset, len) = file.extent(handle)?;
        if offset < self.start || handle.end() > self.start + self.bytes.len() as u64 {
            let span = READ_AHEAD.max(len as u64);
            let backwards = offset < self.start;
            self.start = if backwards { handle.end().saturating_sub(span) } else { offset };
            self.bytes.clear();
            let span = span.min(file.size - self.start) as usize;
            device::read_range(&*file.device, self.start, span, |bytes| {
                self.bytes.extend_from_slice(bytes)
            })
            .map_err(|cause| file.unreadable(handle, cause))?;
        }
        let sealed = &self.bytes[(offset - self.start) as usize..][..len];
        file.locate(handle, file.decode(handle, sealed, decompressor))
    }
}

/// YugabyteDB keeps the data blocks of `N.sst` in `N.sst.sblock.0`, which has no footer.
fn by_name(path: &Path) -> Option<FormatError> {
    let is_data_file = path.file_name()?.to_str()?.contains(".sst.sblock.");
    is_data_file.then(|| FormatError::unsupported(foreign::YUGABYTE))
}

#[cold]
fn format_error(path: &Path, what: &str, offset: u64, cause: FormatError) -> Error {
    let kind = match cause {
        FormatError::Unsupported(_) => ErrorKind::Unsupported,
        FormatError::Checksum | FormatError::Corrupt(_) => ErrorKind::Corrupt,
    };
    Error::new(kind, format!("{what} at offset {offset} {cause}")).in_file(path).at(offset)
}

#[cold]
fn read_error(path: &Path, what: &str, offset: u64, cause: io::Error) -> Error {
    if cause.kind() == io::ErrorKind::UnexpectedEof {
        return format_error(
            path,
            what,
            offset,
            FormatError::corrupt("the file was cut short while open"),
        );
    }
    Error::io(path, format_args!("read the {what} at offset {offset}"), cause).at(offset)
}
