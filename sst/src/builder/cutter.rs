//! Decides where each data block ends.
//!
//! A block's compressed size is known only once it is compressed. So the room left on the page is
//! turned into a weight by the ratio of recent blocks, and divided into a whole number of blocks
//! near the block size. All but the last of those are taken as they come. The last is compressed
//! again, shorter if it overshoots and longer if it leaves too much of the page empty.

use std::{io, mem};

use super::backlog::{Backlog, RESTART_INTERVAL};
use super::options::Options;
use super::output::{Output, PAGE, Sink};
use crate::block::BlockBuilder;
use crate::compression::Compressor;

/// Less room than this is padded: a block in it would be mostly framing and index entry.
const MIN_ROOM: usize = 256;
/// A gap up to this size is not worth another compression.
const TOLERATED_GAP: usize = 256;
/// After this many compressions, the best block that fits is taken.
const ATTEMPTS: u32 = 2;
/// The share of the room to aim at: falling a little short is cheaper than trying again.
const AIM: f64 = 0.98;
/// The share that the newest block has in the running ratio.
const RATIO_GAIN: f64 = 0.125;

/// The oldest entries of the backlog, compressed.
#[derive(Default)]
pub(super) struct Block {
    pub(super) entries: usize,
    pub(super) compression: u8,
    pub(super) stored: Vec<u8>,
}

pub(super) struct Cutter {
    options: Options,
    compressor: Compressor,
    encoder: BlockBuilder,
    /// Stored bytes per unit of weight, in recent blocks.
    ratio: f64,
    trial: Block,
    best: Block,
}

impl Cutter {
    pub(super) fn new(options: Options, dictionary: &[u8]) -> io::Result<Self> {
        Ok(Self {
            options,
            compressor: Compressor::new(dictionary)?,
            encoder: BlockBuilder::new(RESTART_INTERVAL),
            ratio: 0.5,
            trial: Block::default(),
            best: Block::default(),
        })
    }

    /// The most that a block of several entries weighs.
    pub(super) fn lookahead(options: Options) -> usize {
        options.block_size * 3 / 2
    }

    /// Makes the next block from at most `available` entries, padding the page if none fits on it.
    pub(super) fn cut(
        &mut self,
        backlog: &Backlog,
        available: usize,
        output: &mut Output<impl Sink>,
    ) -> io::Result<&Block> {
        if !self.options.aligned {
            self.compress(
                backlog,
                backlog.count_within(self.options.block_size).clamp(1, available),
            )?;
            return Ok(&self.trial);
        }
        let expected = self.options.block_size as f64 * self.ratio;
        let pages = ((expected / PAGE as f64).round() as usize).max(1);
        if output.room(pages) < MIN_ROOM.min(expected as usize) {
            output.pad_page()?;
        }
        if !self.fit(backlog, available, output.room(pages))? {
            if !output.would_straddle(self.trial.stored.len()) {
                return Ok(&self.trial);
            }
            output.pad_page()?;
            let room = output.room(pages);
            if self.trial.stored.len() > room || !self.fit(backlog, available, room)? {
                return Ok(&self.trial);
            }
        }
        // A short block is mostly framing, and says little about the data.
        let weight = backlog.weight_of(self.best.entries) as f64;
        let gain = RATIO_GAIN * (weight / self.options.block_size as f64).min(1.0);
        self.ratio += gain * (self.best.stored.len() as f64 / weight - self.ratio);
        Ok(&self.best)
    }

    /// Leaves a block of at most `room` bytes in `best`. If even one entry is too large, leaves
    /// that in `trial` and returns false.
    fn fit(&mut self, backlog: &Backlog, available: usize, room: usize) -> io::Result<bool> {
        let weight = AIM * room as f64 / self.ratio;
        let blocks = (weight / self.options.block_size as f64).round().max(1.0);
        let mut most = backlog.count_within(Self::lookahead(self.options)).clamp(1, available);
        let mut count = backlog.count_within((weight / blocks) as usize).clamp(1, most);
        self.best.entries = 0;
        for attempt in 1u32.. {
            let size = self.compress(backlog, count)?;
            let mut target = backlog.weight_of(count) * room / size;
            if size <= room {
                mem::swap(&mut self.best, &mut self.trial);
                if blocks > 1.0 || room - size <= TOLERATED_GAP {
                    break;
                }
            } else {
                most = count - 1;
                // Where the ratio varies within the block, proportional steps could take long.
                target = (target as f64 * if attempt > 2 * ATTEMPTS { 0.5 } else { AIM }) as usize;
            }
            count = backlog.count_within(target).max(1).min(most);
            if count <= self.best.entries || (attempt >= ATTEMPTS && self.best.entries > 0) {
                break;
            }
        }
        Ok(self.best.entries > 0)
    }

    /// Puts the oldest `count` entries in `trial`, and returns its size.
    fn compress(&mut self, backlog: &Backlog, count: usize) -> io::Result<usize> {
        let plain = backlog.encode(0..count, &mut self.encoder);
        self.trial.entries = count;
        self.trial.compression = self.compressor.compress(plain, &mut self.trial.stored)?;
        Ok(self.trial.stored.len())
    }
}
