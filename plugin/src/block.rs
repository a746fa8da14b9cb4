//! A block with its caller's tag, and its compression.
//!
//! ```text
//! in the cache:  | data | tag |
//! on NVM:        that as it is,
//!                or (encoding 1) one zstd frame of it, which states its size,
//!                or (encoding 2) its size as 4 bytes, little-endian, and one LZ4 block of it
//! ```

use std::cell::RefCell;

use nvtier::{Bytes, Codec};
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe;

/// The tag of a block that its caller has not compressed.
const UNCOMPRESSED: u8 = 0;
const ZSTD: u8 = 1;
const LZ4: u8 = 2;
const ZSTD_LEVEL: i32 = 1;
/// No larger block is compressed, which bounds what a stored one can ask for.
const MAX_COMPRESSED_BLOCK: usize = 64 << 20;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> =
        RefCell::new(Compressor::new(ZSTD_LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub(crate) fn join(data: &[u8], tag: u8) -> Bytes {
    [data, &[tag]].concat().into()
}

pub(crate) fn split(block: &[u8]) -> Option<(&[u8], u8)> {
    block.split_last().map(|(&tag, data)| (data, tag))
}

/// How new blocks are stored. Each choice reads the blocks of the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    #[default]
    Lz4,
    Zstd,
}

impl Codec for Compression {
    fn decode(&self, encoding: u8, stored: &[u8]) -> Option<Bytes> {
        match encoding {
            ZSTD => decode_zstd(stored),
            LZ4 => decode_lz4(stored),
            _ => None,
        }
        .map(Bytes::from)
    }

    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        if block.last() != Some(&UNCOMPRESSED) || block.len() > MAX_COMPRESSED_BLOCK {
            return None;
        }
        let (encoding, stored) = match self {
            Self::None => return None,
            Self::Lz4 => (LZ4, lz4_flex::compress_prepend_size(block)),
            Self::Zstd => {
                (ZSTD, COMPRESSOR.with_borrow_mut(|it| it.as_mut()?.compress(block).ok())?)
            }
        };
        // A smaller gain is not worth decompressing at every hit, unless it saves a page: blocks
        // are often a few bytes longer than one.
        let pages = |bytes: usize| (bytes + 64).div_ceil(4096);
        let pays = stored.len() <= block.len() / 8 * 7 || pages(stored.len()) < pages(block.len());
        pays.then_some((encoding, stored))
    }
}

fn decode_zstd(stored: &[u8]) -> Option<Vec<u8>> {
    let size = zstd_safe::get_frame_content_size(stored).ok()??;
    let size = usize::try_from(size).ok().filter(|&size| size <= MAX_COMPRESSED_BLOCK)?;
    // A host may still read while its thread's locals are being destroyed.
    DECOMPRESSOR
        .try_with(|it| it.borrow_mut().decompress(stored, size))
        .unwrap_or_else(|_| zstd::bulk::decompress(stored, size))
        .ok()
}

fn decode_lz4(stored: &[u8]) -> Option<Vec<u8>> {
    let (size, compressed) = lz4_flex::block::uncompressed_size(stored).ok()?;
    if size > MAX_COMPRESSED_BLOCK {
        return None;
    }
    lz4_flex::decompress(compressed, size).ok().filter(|block| block.len() == size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_that_came_uncompressed_and_shrink_are_compressed() {
        let text = b"a block of much the same words ".repeat(100);
        let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(3000).collect();
        let block = join(&text, UNCOMPRESSED);
        for codec in [Compression::Lz4, Compression::Zstd] {
            let (encoding, stored) = codec.encode(&block).unwrap();
            assert!(stored.len() < 100);
            assert_eq!(Compression::None.decode(encoding, &stored), Some(block.clone()));
            assert_eq!(codec.encode(&join(&text, 7)), None);
            assert_eq!(codec.encode(&join(&noise, UNCOMPRESSED)), None);
        }
        assert_eq!(Compression::None.encode(&block), None);
    }

    #[test]
    fn a_stored_block_keeps_its_meaning() {
        let (codec, frame) = (Compression::default(), b"\x28\xb5\x2f\xfd\x20\x03\x19\0\0hi\0");
        assert_eq!(split(&codec.decode(1, frame).unwrap()), Some((&b"hi"[..], 0)));
        assert_eq!(split(&codec.decode(2, b"\x03\0\0\0\x30hi\0").unwrap()), Some((&b"hi"[..], 0)));
        assert_eq!(codec.decode(3, frame), None);
    }

    #[test]
    fn a_block_that_lies_about_its_size_is_a_miss() {
        let frame = [&b"\x28\xb5\x2f\xfd\xe0"[..], &(1u64 << 40).to_le_bytes(), b"\x01\0\0"];
        assert_eq!(Compression::default().decode(ZSTD, &frame.concat()), None);
        for stored in
            [&b"\xff\xff\xff\xff\x30hi\0"[..], b"\x04\0\0\0\x30hi\0", b"\x02\0\0\0\x30hi\0"]
        {
            assert_eq!(Compression::default().decode(LZ4, stored), None);
        }
    }
}
