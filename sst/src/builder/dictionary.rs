//! Makes a table's zstd dictionary from its first entries.
//!
//! Small blocks compress worse than large ones, as each must spell out what they all have in
//! common. A dictionary says it once.

use std::fmt;
use std::str::FromStr;

use super::backlog::{Backlog, RESTART_INTERVAL};
use super::trainer;
use crate::block::BlockBuilder;

/// The weight of the entries that are held back for a dictionary to be made from.
const WINDOW: usize = 2 << 20;
const MAX_SIZE: usize = 16 << 10;
/// A dictionary is kept to this fraction of the entries seen, so that it pays in a small table.
const SIZE_DIVISOR: usize = 64;
const MIN_SIZE: usize = 1 << 10;
/// Training takes time in proportion to its input, which is this many pieces of the window.
const TRAINING_PIECES: usize = 96;
const TRAINING_PIECE: usize = 4 << 10;
const SAMPLE: usize = 64;

/// How a table gets the zstd dictionary that its data blocks share.
///
/// It is made from the first 2 MiB of entries. A table under 64 KiB has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dictionary {
    /// The strings that many blocks share, with entropy tables to suit.
    #[default]
    Trained,
    /// Evenly spaced samples of 64 bytes, as in the MyNVM paper.
    Sampled,
    /// Each block is compressed alone.
    None,
}

impl Dictionary {
    pub(super) fn window(self) -> usize {
        if self == Self::None { 0 } else { WINDOW }
    }

    /// Empty if there is too little to learn from.
    pub(super) fn make(self, backlog: &Backlog) -> Vec<u8> {
        let size = MAX_SIZE.min(backlog.weight() / SIZE_DIVISOR);
        match self {
            Self::Trained if size >= MIN_SIZE => {
                let count = TRAINING_PIECES.min(backlog.weight() / TRAINING_PIECE);
                let pieces = pieces(backlog, count, TRAINING_PIECE);
                trainer::train(&pieces, size).unwrap_or_default()
            }
            Self::Sampled if size >= MIN_SIZE => {
                let mut encoder = BlockBuilder::new(RESTART_INTERVAL);
                let plain = backlog.encode(0..backlog.len(), &mut encoder);
                // The first sample starts with a zero, so zstd never takes it for its magic number.
                let stretches = plain.chunks_exact(plain.len() / (size / SAMPLE));
                stretches.flat_map(|stretch| stretch.iter().take(SAMPLE)).copied().collect()
            }
            _ => Vec::new(),
        }
    }
}

/// `count` evenly spaced blocks of at most `len` bytes.
fn pieces(backlog: &Backlog, count: usize, len: usize) -> Vec<Vec<u8>> {
    let mut encoder = BlockBuilder::new(RESTART_INTERVAL);
    let stride = backlog.weight() / count;
    let mut starts: Vec<_> = (0..count).map(|piece| backlog.count_within(piece * stride)).collect();
    starts.dedup();
    let piece = |start: usize| {
        let end = backlog.count_within(backlog.weight_of(start) + len).max(start + 1);
        let block = backlog.encode(start..end, &mut encoder);
        block[..block.len().min(len)].to_vec()
    };
    starts.into_iter().map(piece).collect()
}

impl fmt::Display for Dictionary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Trained => "trained",
            Self::Sampled => "sampled",
            Self::None => "none",
        })
    }
}

impl FromStr for Dictionary {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        [Self::Trained, Self::Sampled, Self::None]
            .into_iter()
            .find(|dictionary| dictionary.to_string().eq_ignore_ascii_case(name.trim()))
            .ok_or("expected trained, sampled or none")
    }
}
