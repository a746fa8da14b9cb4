//! Turns stored blocks back into plain ones.

use std::fmt;

use bytes::Bytes;
use zstd::zstd_safe::DDict;

use super::contexts::with_context;
use super::{BZIP2, LZ4, LZ4_HC, MAX_BLOCK_SIZE, NONE, SNAPPY, ZLIB, ZSTD, ZSTD_OLD};

/// A zstd frame of no bytes.
const EMPTY_FRAME: [u8; 9] = [0x28, 0xb5, 0x2f, 0xfd, 0x20, 0, 1, 0, 0];

/// Why a block could not be decompressed. It displays as what follows "block at offset N".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecompressError {
    /// The type byte names Xpress or a custom codec.
    #[error("uses unsupported compression type {0}")]
    UnknownCodec(u8),
    /// The stated size is over [`MAX_BLOCK_SIZE`], or more than can be allocated.
    #[error("is too large to decompress ({0} bytes)")]
    TooLarge(usize),
    /// The stream is malformed, or yields another size than it states.
    #[error("does not decompress")]
    Damaged,
}

/// Decompresses the blocks of one table, from any number of threads.
///
/// A table's dictionary applies to its data blocks only: use [`Decompressor::default`] for the rest.
#[derive(Default)]
pub struct Decompressor {
    dictionary: Box<[u8]>,
    /// Absent if zstd rejects the dictionary, which may still suit the codec that the table uses.
    digested: Option<DDict<'static>>,
}

impl Decompressor {
    /// Digests `dictionary` once for all blocks. An empty one stands for none.
    pub fn new(dictionary: &[u8]) -> Self {
        let digested = if dictionary.is_empty() { None } else { DDict::try_create(dictionary) };
        Self { dictionary: dictionary.into(), digested }
    }

    /// The heap bytes that this holds.
    pub fn memory(&self) -> usize {
        self.dictionary.len() + self.digested.as_ref().map_or(0, DDict::sizeof)
    }

    /// Decodes `stored`, a block without its trailer, into one allocation of the exact size.
    pub fn decompress(&self, codec: u8, stored: &[u8]) -> Result<Bytes, DecompressError> {
        let decode = match codec {
            NONE => return Ok(Bytes::copy_from_slice(stored)),
            SNAPPY => Self::snappy,
            ZLIB => Self::zlib,
            BZIP2 => Self::bzip2,
            LZ4 | LZ4_HC => Self::lz4,
            ZSTD | ZSTD_OLD => Self::zstd,
            _ => return Err(DecompressError::UnknownCodec(codec)),
        };
        let (size, stream) = split_size(stored).ok_or(DecompressError::Damaged)?;
        let mut block = Vec::new();
        if size > MAX_BLOCK_SIZE || block.try_reserve_exact(size).is_err() {
            return Err(DecompressError::TooLarge(size));
        }
        match decode(self, if codec == SNAPPY { stored } else { stream }, size, &mut block) {
            Some(decoded) if decoded == size => Ok(block.into()),
            _ => Err(DecompressError::Damaged),
        }
    }

    fn snappy(&self, stream: &[u8], size: usize, block: &mut Vec<u8>) -> Option<usize> {
        snap::raw::Decoder::new().decompress(stream, zeroed(block, size, stream)?).ok()
    }

    fn lz4(&self, stream: &[u8], size: usize, block: &mut Vec<u8>) -> Option<usize> {
        let block = zeroed(block, size, stream)?;
        if self.dictionary.is_empty() {
            lz4_flex::block::decompress_into(stream, block).ok()
        } else {
            lz4_flex::block::decompress_into_with_dict(stream, block, &self.dictionary).ok()
        }
    }

    fn zlib(&self, stream: &[u8], _size: usize, block: &mut Vec<u8>) -> Option<usize> {
        let mut inflater = flate2::Decompress::new(false);
        if !self.dictionary.is_empty() {
            inflater.set_dictionary(&self.dictionary).ok()?;
        }
        let status =
            inflater.decompress_vec(stream, block, flate2::FlushDecompress::Finish).ok()?;
        (status == flate2::Status::StreamEnd).then_some(block.len())
    }

    fn bzip2(&self, stream: &[u8], _size: usize, block: &mut Vec<u8>) -> Option<usize> {
        let status = bzip2::Decompress::new(false).decompress_vec(stream, block).ok()?;
        (status == bzip2::Status::StreamEnd).then_some(block.len())
    }

    fn zstd(&self, stream: &[u8], _size: usize, block: &mut Vec<u8>) -> Option<usize> {
        with_context(|context| match &self.digested {
            Some(dictionary) => {
                // After a change of dictionary zstd decodes one frame with prefetching, which is a
                // quarter slower for a dictionary as small as a table's. Let that frame be empty.
                context.decompress_using_ddict(&mut [0u8; 0][..], &EMPTY_FRAME, dictionary).ok()?;
                context.decompress_using_ddict(block, stream, dictionary).ok()
            }
            None if self.dictionary.is_empty() => context.decompress(block, stream).ok(),
            None => None,
        })
    }
}

impl fmt::Debug for Decompressor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decompressor").field("dictionary_bytes", &self.dictionary.len()).finish()
    }
}

fn split_size(stored: &[u8]) -> Option<(usize, &[u8])> {
    let (prefix, stream) =
        stored.split_at(stored.iter().take(5).position(|byte| *byte < 0x80)? + 1);
    Some((prefix.iter().rfold(0, |size, byte| size << 7 | usize::from(byte & 0x7f)), stream))
}

/// Snappy and LZ4 want initialised output. Neither expands more than 255 times, so a larger
/// claim is refused before any memory is touched.
fn zeroed<'a>(block: &'a mut Vec<u8>, size: usize, stream: &[u8]) -> Option<&'a mut [u8]> {
    (size / 256 <= stream.len()).then(|| {
        block.resize(size, 0);
        block.as_mut_slice()
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    const TEXT: &[u8] = b"a block that says what the dictionary says, and what the dictionary says";

    fn streams(dictionary: &[u8]) -> Vec<(u8, Vec<u8>)> {
        let mut deflater = flate2::Compress::new(flate2::Compression::default(), false);
        deflater.set_dictionary(dictionary).unwrap();
        let mut zlib = Vec::with_capacity(256);
        deflater.compress_vec(TEXT, &mut zlib, flate2::FlushCompress::Finish).unwrap();
        let mut bzip2 = Vec::new();
        bzip2::read::BzEncoder::new(TEXT, bzip2::Compression::fast())
            .read_to_end(&mut bzip2)
            .unwrap();
        let mut zstd = zstd::bulk::Compressor::with_dictionary(3, dictionary).unwrap();
        let sized = |stream: Vec<u8>| [vec![TEXT.len() as u8], stream].concat();
        vec![
            (SNAPPY, snap::raw::Encoder::new().compress_vec(TEXT).unwrap()),
            (ZLIB, sized(zlib)),
            (BZIP2, sized(bzip2)),
            (LZ4, sized(lz4_flex::block::compress_with_dict(TEXT, dictionary))),
            (ZSTD, sized(zstd.compress(TEXT).unwrap())),
        ]
    }

    #[test]
    fn every_codec_decodes_with_and_without_a_dictionary() {
        for dictionary in [b"", TEXT] {
            for (codec, stored) in streams(dictionary) {
                let block = Decompressor::new(dictionary).decompress(codec, &stored);
                assert_eq!(block.as_deref(), Ok(TEXT), "codec {codec}");
            }
        }
    }

    #[test]
    fn a_wrong_size_or_a_cut_stream_is_damage() {
        let plain = Decompressor::default();
        for (codec, stored) in streams(b"") {
            for size in [0, stored[0] - 1, stored[0] + 1] {
                let resized = [&[size], &stored[1..]].concat();
                assert_eq!(plain.decompress(codec, &resized), Err(DecompressError::Damaged));
            }
            for cut in 0..stored.len() {
                assert_eq!(plain.decompress(codec, &stored[..cut]), Err(DecompressError::Damaged));
            }
        }
    }

    #[test]
    fn huge_sizes_and_unknown_codecs_are_refused_by_name() {
        let plain = Decompressor::default();
        let huge = [0xff, 0xff, 0xff, 0xff, 0x0f, 0];
        assert_eq!(plain.decompress(ZSTD, &huge), Err(DecompressError::TooLarge(0xffff_ffff)));
        assert_eq!(plain.decompress(6, TEXT), Err(DecompressError::UnknownCodec(6)));
    }
}
