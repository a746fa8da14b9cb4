//! A trace's bytes, decompressed, as often as they are asked for.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use flate2::bufread::MultiGzDecoder;
use liblzma::bufread::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

use crate::progress;
use crate::text::lines;

/// How much of a trace its format is told by. It is a whole number of binary records.
const HEAD_BYTES: usize = 48 << 10;
/// Four times what `xz -9` needs. zstd has a limit of its own, of 128 MiB.
const MAX_XZ_MEMORY: u64 = 256 << 20;

pub(super) type Reader = Box<dyn Read>;

pub(super) struct Source {
    name: String,
    from_start: Box<dyn Fn() -> Reader + Send + Sync>,
}

impl Source {
    pub(super) fn new<R: Read + 'static>(
        name: String,
        from_start: impl Fn() -> R + Send + Sync + 'static,
    ) -> Self {
        Self { name, from_start: Box::new(move || Box::new(from_start())) }
    }

    /// What can be read only once, such as a pipe, is copied to a temporary file without a name.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let (stream, name, size) = lines::open(path)?;
        let file = match size {
            Some(_) => File::open(path).with_context(|| format!("{name}: cannot open"))?,
            None if path.is_dir() => bail!("{name}: is a directory; give one trace file"),
            None => spool(stream)
                .with_context(|| format!("{name}: cannot copy to a temporary file in TMPDIR"))?,
        };
        let file = Arc::new(file);
        Ok(Self::new(name, move || Pass { file: Arc::clone(&file), offset: 0 }))
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn reader(&self) -> Result<Reader> {
        decompress((self.from_start)()).with_context(|| format!("{}: cannot read", self.name))
    }

    /// The first [`HEAD_BYTES`], or all there are.
    pub(super) fn head(&self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        let read = self.reader()?.take(HEAD_BYTES as u64).read_to_end(&mut head);
        read.with_context(|| format!("{}: cannot read", self.name))?;
        Ok(head)
    }
}

fn spool(stream: Reader) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut progress::bytes("reading", None).wrap_read(stream), &mut file)?;
    Ok(file)
}

fn decompress(stored: Reader) -> Result<Reader> {
    let mut stored = BufReader::with_capacity(64 << 10, stored);
    Ok(match stored.fill_buf()? {
        // The second is a skippable frame, which pzstd starts with.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(stored)?)
        }
        [0x1f, 0x8b, 0x08, ..] => Box::new(MultiGzDecoder::new(stored)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY, CONCATENATED)?;
            Box::new(XzDecoder::new_stream(stored, stream))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..]
        | [b'P', b'K', 3, 4, ..]
        | [0x04, 0x22, 0x4d, 0x18, ..] => {
            bail!("it is packed with bzip2, zip or lz4; unpack it, or use zstd, gzip or xz")
        }
        _ => Box::new(stored),
    })
}

/// Has a position of its own, so that passes can share a file.
struct Pass {
    file: Arc<File>,
    offset: u64,
}

impl Read for Pass {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}
