//! Full caches of any size, in sparse files.
//!
//! The library formats the file. This then gives every segment the summary and the seal of
//! `docs/formats.md`, for as many mutable keys as it would have blocks of a page each.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nvtier::Cache;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::PAGE;

const SEED: u64 = 1;
const SEGMENT_BYTES: u64 = 8 << 20;
const FOOTER_BYTES: usize = 7 * PAGE;
pub(crate) const SEGMENT_KEYS: u64 = (SEGMENT_BYTES - FOOTER_BYTES as u64) / PAGE as u64;
/// The length of the values. With its header, an entry takes 64 bytes.
pub(crate) const VALUE_BYTES: usize = 32;

/// Which entries an image really has.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entries {
    /// All, side by side, which takes a 50th of the device's size on the disk.
    All,
    /// Those of the newest segment. Each entry has a page.
    Newest,
}

/// Creates an empty cache that takes no room on the disk.
pub(crate) fn format_sparse(path: &Path, bytes: u64) {
    File::create_new(path).unwrap().set_len(bytes).unwrap();
    Cache::builder().nvm_whole(path).force(true).seed(SEED).open().unwrap();
}

/// Creates a full cache of 1 GiB or more. Its keys count up from zero, and their number is returned.
pub(crate) fn write(path: &Path, bytes: u64, entries: Entries) -> u64 {
    format_sparse(path, bytes);
    let file = File::options().read(true).write(true).open(path).unwrap();
    let first = super::first_segment(bytes);
    let segments = (bytes - first) / SEGMENT_BYTES;
    let stride = if entries == Entries::All { 64 } else { PAGE };
    let used_bytes = (SEGMENT_KEYS as usize * stride).next_multiple_of(PAGE);
    for segment in 0..segments {
        let (start, stamp) = (first + segment * SEGMENT_BYTES, fastrand::u64(1..));
        let ids = segment * SEGMENT_KEYS..(segment + 1) * SEGMENT_KEYS;
        if entries == Entries::All || segment == segments - 1 {
            let mut data = vec![0; used_bytes];
            for (id, at) in ids.clone().zip((0..).step_by(stride)) {
                data[at..at + 64].copy_from_slice(&entry(id, stamp, start + at as u64));
            }
            file.write_all_at(&data, start).unwrap();
        }
        let mut footer = Vec::with_capacity(FOOTER_BYTES);
        for (id, at) in ids.zip((0u32..).step_by(stride)) {
            let hash = xxh3_64_with_seed(&u128::from(id).to_be_bytes(), SEED) | 1;
            footer.extend(hash.to_le_bytes());
            footer.extend(((at / 64) << 6).to_le_bytes());
        }
        let longs = [segment + 1, stamp, xxh3_64(&footer)].map(u64::to_le_bytes);
        let words = [SEGMENT_KEYS as u32, used_bytes as u32, 1].map(u32::to_le_bytes);
        let seal = [longs.concat(), words.concat()].concat();
        footer.resize(FOOTER_BYTES - PAGE, 0);
        footer.extend(xxh3_64_with_seed(&seal, SEED + segment).to_le_bytes());
        footer.extend(seal);
        footer.resize(FOOTER_BYTES, 0);
        file.write_all_at(&footer, start + SEGMENT_BYTES - FOOTER_BYTES as u64).unwrap();
    }
    set_segments_begun(&file, segments as u32);
    file.sync_all().unwrap();
    segments * SEGMENT_KEYS
}

/// A key's value. Those in an image are of version zero.
pub(crate) fn value(id: u64, version: u64, bytes: usize) -> Vec<u8> {
    let mut value = [id, version].map(u64::to_le_bytes).as_flattened().repeat(bytes.div_ceil(16));
    value.truncate(bytes);
    value
}

fn entry(id: u64, stamp: u64, offset: u64) -> [u8; 64] {
    let mut entry = [0; 64];
    entry[8..24].copy_from_slice(&u128::from(id).to_le_bytes());
    (entry[24], entry[29]) = (VALUE_BYTES as u8, 1);
    entry[32..].copy_from_slice(&value(id, 0, VALUE_BYTES));
    let checksum = xxh3_64(&entry[8..]) ^ stamp.wrapping_add(offset);
    entry[..8].copy_from_slice(&checksum.to_le_bytes());
    entry
}

fn set_segments_begun(file: &File, segments: u32) {
    for offset in [0, 64 << 10] {
        let mut page = [0; PAGE];
        file.read_exact_at(&mut page, offset).unwrap();
        page[56..60].copy_from_slice(&segments.to_le_bytes());
        let length = u32::from_le_bytes(page[12..16].try_into().unwrap()) as usize;
        let checksum = xxh3_64(&page[..16]) ^ xxh3_64(&page[24..24 + length]);
        page[16..24].copy_from_slice(&checksum.to_le_bytes());
        file.write_all_at(&page, offset).unwrap();
    }
}
