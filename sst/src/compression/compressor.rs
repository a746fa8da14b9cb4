//! Compresses data blocks with zstd.

use std::cell::RefCell;
use std::io;

use zstd::zstd_safe::{self, CCtx, CParameter};

use super::{NONE, ZSTD};
use crate::coding::put_varint;

/// The default of both zstd and RocksDB.
pub(crate) const LEVEL: i32 = 3;

/// One context and one digested dictionary for all the blocks of a table.
pub(crate) struct Compressor(CCtx<'static>);

impl Compressor {
    /// An empty `dictionary` stands for none.
    pub(crate) fn new(dictionary: &[u8]) -> io::Result<Self> {
        let mut context = CCtx::try_create().ok_or(io::ErrorKind::OutOfMemory)?;
        context.set_parameter(CParameter::CompressionLevel(LEVEL)).map_err(failure)?;
        // A table has one dictionary, so no block needs to name it.
        context.set_parameter(CParameter::DictIdFlag(false)).map_err(failure)?;
        context.load_dictionary(dictionary).map_err(failure)?;
        Ok(Self(context))
    }

    /// Replaces `stored` with the smaller of `block` and its compressed form; returns the type byte.
    ///
    /// RocksDB wants an eighth saved. Here any saving counts, as it may keep a block on one page.
    pub(crate) fn compress(&mut self, block: &[u8], stored: &mut Vec<u8>) -> io::Result<u8> {
        stored.clear();
        put_varint(stored, block.len() as u64);
        stored.reserve(zstd_safe::compress_bound(block.len()));
        let prefix = stored.len() as u64;
        let mut frame = io::Cursor::new(&mut *stored);
        frame.set_position(prefix);
        self.0.compress2(&mut frame, block).map_err(failure)?;
        if stored.len() < block.len() {
            return Ok(ZSTD);
        }
        block.clone_into(stored);
        Ok(NONE)
    }
}

/// The [`ZSTD`] form of a block, without a dictionary, if that is smaller. Each thread keeps a context.
pub fn compress_alone(block: &[u8]) -> Option<Vec<u8>> {
    thread_local!(static PLAIN: RefCell<Option<Compressor>> = RefCell::new(Compressor::new(&[]).ok()));
    let mut stored = Vec::new();
    let kind = PLAIN.with_borrow_mut(|plain| plain.as_mut()?.compress(block, &mut stored).ok())?;
    (kind == ZSTD).then_some(stored)
}

fn failure(code: zstd_safe::ErrorCode) -> io::Error {
    io::Error::other(format!("zstd: {}", zstd_safe::get_error_name(code)))
}
