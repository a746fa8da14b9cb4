//! Several files, or a device that is mostly blank, as one short input.
//!
//! ```text
//! image: piece...
//! piece: "@@@@" | file: u8 | offset: u24 | bytes, up to the next piece
//! ```
//!
//! So a mutation that adds or drops bytes moves only the rest of its piece.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use memchr::memmem;

const MARK: &[u8] = b"@@@@";
/// A file of this size or more is a device: it keeps its size, and its blanks are left out.
const DEVICE_BYTES: u64 = 1 << 20;
const LINE: usize = 64;

/// The files of a directory at one moment.
pub struct Sample {
    /// Each name, with the size that the file has before any piece is written.
    files: Vec<(String, u64)>,
    pub image: Vec<u8>,
}

impl Sample {
    pub fn of(dir: &Path) -> Self {
        let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
        let mut names = Vec::from_iter(fs::read_dir(dir).unwrap().flatten().map(name));
        names.sort();
        let mut sample = Self { files: Vec::new(), image: Vec::new() };
        for name in names {
            let bytes = fs::read(dir.join(&name)).unwrap();
            let size = Some(bytes.len() as u64).filter(|&size| size >= DEVICE_BYTES);
            let mut end = None;
            for (offset, line) in (0u32..).step_by(LINE).zip(bytes.chunks(LINE)) {
                if size.is_some() && line == [0; LINE] {
                    continue;
                }
                if end.replace(offset + LINE as u32) != Some(offset) {
                    let [low, middle, high, _] = offset.to_le_bytes();
                    sample.image.extend(MARK);
                    sample.image.extend([sample.files.len() as u8, low, middle, high]);
                }
                sample.image.extend(line);
            }
            sample.files.push((name, size.unwrap_or(0)));
        }
        sample
    }

    /// The one name that ends so.
    pub fn name(&self, ending: &str) -> &str {
        &self.files.iter().find(|(name, _)| name.ends_with(ending)).unwrap().0
    }

    /// Makes the sample's files in `dir`, with the contents that `image` gives them.
    pub fn unpack(&self, image: &[u8], dir: &Path) {
        let create = |(name, size): &(String, u64)| {
            File::create(dir.join(name)).and_then(|file| file.set_len(*size).map(|()| file))
        };
        let files: Vec<_> = self.files.iter().map(create).collect::<Result<_, _>>().unwrap();
        let starts = Vec::from_iter(memmem::find_iter(image, MARK).chain([image.len()]));
        for piece in starts.windows(2).map(|pair| &image[pair[0] + MARK.len()..pair[1]]) {
            let Some((&[file, low, middle, high], bytes)) = piece.split_first_chunk() else {
                continue;
            };
            let file = usize::from(file) % files.len();
            let offset = u64::from(u32::from_le_bytes([low, middle, high, 0]));
            files[file].write_all_at(bytes, offset % self.files[file].1.max(64 << 10)).unwrap();
        }
    }
}
