//! A block with its caller's tag, and its compression.
//!
//! ```text
//! in the cache:  | data | tag |
//! on NVM:        that as it is, or (encoding 1) one zstd frame of it, which states its size
//! ```

use std::cell::RefCell;

use nvtier::{Bytes, Codec};
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe;

/// The tag of a block that its caller has not compressed.
const UNCOMPRESSED: u8 = 0;
const ZSTD: u8 = 1;
const LEVEL: i32 = 1;
/// No larger block is compressed, which bounds what a stored frame can ask for.
const MAX_COMPRESSED_BLOCK: usize = 64 << 20;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> =
        RefCell::new(Compressor::new(LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub(crate) fn join(data: &[u8], tag: u8) -> Bytes {
    [data, &[tag]].concat().into()
}

pub(crate) fn split(block: &[u8]) -> Option<(&[u8], u8)> {
    block.split_last().map(|(&tag, data)| (data, tag))
}

pub(crate) struct Zstd;

impl Codec for Zstd {
    fn decode(&self, encoding: u8, stored: &[u8]) -> Option<Bytes> {
        let size = zstd_safe::get_frame_content_size(stored).ok()??;
        if encoding != ZSTD || size > MAX_COMPRESSED_BLOCK as u64 {
            return None;
        }
        // A host may still read while its thread's locals are being destroyed.
        DECOMPRESSOR
            .try_with(|it| it.borrow_mut().decompress(stored, size as usize))
            .unwrap_or_else(|_| zstd::bulk::decompress(stored, size as usize))
            .ok()
            .map(Bytes::from)
    }

    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        if block.last() != Some(&UNCOMPRESSED) || block.len() > MAX_COMPRESSED_BLOCK {
            return None;
        }
        let stored = COMPRESSOR.with_borrow_mut(|it| it.as_mut()?.compress(block).ok())?;
        // A smaller gain is not worth decompressing at every hit, unless it saves a page: blocks
        // are often a few bytes longer than one.
        let pages = |bytes: usize| (bytes + 64).div_ceil(4096);
        let pays = stored.len() <= block.len() / 8 * 7 || pages(stored.len()) < pages(block.len());
        pays.then_some((ZSTD, stored))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_that_came_uncompressed_and_shrink_are_compressed() {
        let text = b"a block of much the same words ".repeat(100);
        let block = join(&text, UNCOMPRESSED);
        let (encoding, stored) = Zstd.encode(&block).unwrap();
        assert!(stored.len() < 100);
        assert_eq!(Zstd.decode(encoding, &stored), Some(block));

        assert_eq!(Zstd.encode(&join(&text, 7)), None);
        let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(3000).collect();
        assert_eq!(Zstd.encode(&join(&noise, UNCOMPRESSED)), None);
    }

    #[test]
    fn a_stored_block_keeps_its_meaning() {
        let frame = b"\x28\xb5\x2f\xfd\x20\x03\x19\0\0hi\0";
        assert_eq!(split(&Zstd.decode(1, frame).unwrap()), Some((&b"hi"[..], 0)));
        assert_eq!(Zstd.decode(2, frame), None);
    }

    #[test]
    fn a_frame_that_claims_to_be_huge_is_a_miss() {
        let frame = [&b"\x28\xb5\x2f\xfd\xe0"[..], &(1u64 << 40).to_le_bytes(), b"\x01\0\0"];
        assert_eq!(Zstd.decode(ZSTD, &frame.concat()), None);
    }
}
