//! FastLocalBloom: all the bits of a key lie in one cache line.

use super::trailer::{BLOOM, TRAILER};
use super::xxph3;

const LINE: usize = 64;
const BITS_PER_KEY: usize = 10;
/// The best count for `BITS_PER_KEY`: about 1% of absent keys pass.
const PROBES: u8 = 6;

/// Builds filters of 10 bits per key.
#[derive(Debug, Default)]
pub struct BloomBuilder {
    hashes: Vec<u64>,
}

impl BloomBuilder {
    /// The most keys that a filter of at most `bytes` takes.
    pub const fn capacity(bytes: usize) -> usize {
        (bytes - TRAILER) / LINE * LINE * 8 / BITS_PER_KEY
    }

    /// Adds a key.
    pub fn add(&mut self, user_key: &[u8]) {
        self.hashes.push(xxph3::hash(user_key));
    }

    /// How many keys were added since the last [`finish`](Self::finish).
    pub fn keys(&self) -> usize {
        self.hashes.len()
    }

    /// Returns the filter, and starts an empty one.
    pub fn finish(&mut self) -> Vec<u8> {
        let lines = (self.hashes.len() * BITS_PER_KEY).div_ceil(LINE * 8);
        let mut filter = vec![0; lines * LINE + TRAILER];
        filter[lines * LINE..].copy_from_slice(&[BLOOM, 0, PROBES, 0, 0]);
        for hash in self.hashes.drain(..) {
            let line = &mut filter[line_of(hash, lines) * LINE..][..LINE];
            bits_of(hash, PROBES).for_each(|(byte, mask)| line[byte] |= mask);
        }
        filter
    }
}

pub(super) fn may_contain(data: &[u8], probes: u8, hash: u64) -> bool {
    let (lines, _) = data.as_chunks::<LINE>();
    lines
        .get(line_of(hash, lines.len()))
        .is_none_or(|line| bits_of(hash, probes).all(|(byte, mask)| line[byte] & mask != 0))
}

fn line_of(hash: u64, lines: usize) -> usize {
    (((hash & 0xffff_ffff) * lines as u64) >> 32) as usize
}

fn bits_of(hash: u64, probes: u8) -> impl Iterator<Item = (usize, u8)> {
    let mut state = (hash >> 32) as u32;
    (0..probes).map(move |_| {
        let bit = state >> 23;
        state = state.wrapping_mul(0x9e37_79b9);
        (bit as usize / 8, 1 << (bit % 8))
    })
}
