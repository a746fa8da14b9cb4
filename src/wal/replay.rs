//! Reading a log back.

use std::path::Path;

use super::format::{self, FRAME_BYTES, HEADER_BYTES, Header, MAGIC};
use crate::device::{Device, OpenMode, Volume, read_range};
use crate::{Error, ErrorKind, Result};

const READ_BYTES: u64 = 1 << 20;

/// What the caller knows about the end of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tail {
    /// A crash may have cut it anywhere after its last sync.
    MayBeTorn,
    /// It was synced to its end, so every byte must be sound.
    Whole,
}

/// Whether the file can be read, and starts as a log does.
pub(crate) fn is_log(volume: &dyn Volume, path: &Path) -> bool {
    volume.open(path, OpenMode::Read).is_ok_and(|file| {
        read_range(&*file, 0, MAGIC.len(), |start| start == MAGIC).unwrap_or(false)
    })
}

/// Hands each record to `apply`, in order, and returns the size of the torn tail that it dropped.
///
/// The log is left as it is, so what was only committed is no more durable than before. If `apply`
/// fails without naming a file, its error is given the log's path and the record's offset.
pub(crate) fn replay(
    volume: &dyn Volume,
    path: &Path,
    tail: Tail,
    mut apply: impl FnMut(&[u8]) -> Result<()>,
) -> Result<u64> {
    let locate = |error: Error, offset| match error.path() {
        Some(_) => error,
        None => error.in_file(path).at(offset),
    };
    let corrupt = |what, offset, fault| {
        let message = format!("{what} at offset {offset} {fault}");
        locate(Error::new(ErrorKind::Corrupt, message), offset)
    };

    let device = volume.open(path, OpenMode::Read)?;
    let size = device.size().map_err(|cause| Error::io(path, "read", cause))?;
    let mut window = Window { device: &*device, size, start: 0, bytes: Vec::new() };
    let header = window.get(0, HEADER_BYTES)?.and_then(<[u8]>::first_chunk);
    let header = header.ok_or_else(|| corrupt("header", 0, "is cut short"))?;
    let Header { salt, synced } = Header::decode(header).map_err(|error| locate(error, 0))?;

    let mut offset = HEADER_BYTES as u64;
    let fault = loop {
        let Some(frame) = window.get(offset, FRAME_BYTES)? else { break "is cut short" };
        let length = format::record_bytes(frame);
        let Some(record) = window.get(offset, length)? else { break "is cut short" };
        let Some(payload) = format::payload(record, salt, offset) else {
            break "fails its checksum";
        };
        apply(payload).map_err(|error| locate(error, offset))?;
        offset += length as u64;
    };
    if offset < synced || (offset < size && tail == Tail::Whole) {
        return Err(corrupt("record", offset, fault));
    }
    Ok(size - offset)
}

/// The part of a file that was read last. It only moves forward.
struct Window<'a> {
    device: &'a dyn Device,
    size: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl Window<'_> {
    /// `None` if the file ends too soon.
    fn get(&mut self, offset: u64, length: usize) -> Result<Option<&[u8]>> {
        let end = offset + length as u64;
        if end > self.size {
            return Ok(None);
        }
        if end > self.start + self.bytes.len() as u64 {
            let end = (offset + READ_BYTES).clamp(end, self.size);
            self.bytes = read_range(self.device, offset, (end - offset) as usize, <[u8]>::to_vec)
                .map_err(|cause| {
                let action = format_args!("read at offset {offset}");
                Error::io(self.device.path(), action, cause).at(offset)
            })?;
            self.start = offset;
        }
        Ok(Some(&self.bytes[(offset - self.start) as usize..][..length]))
    }
}
