//! The blocks of a simulated NVM tier, by segment and by hash.
//!
//! A replay spends its time waiting for memory. So the blocks lie in the order of the log, where
//! writing and evicting them is sequential, and the table that is read at random only points there.

use hashbrown::HashTable;

use super::index::MAX_HITS;
use crate::cache::key::KeyHash;

pub(super) struct Contents {
    /// The live blocks.
    table: HashTable<Position>,
    /// What each segment was given, dead blocks too.
    segments: Vec<Vec<Block>>,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) hash: KeyHash,
    pub(super) stored_bytes: u32,
    pub(super) hits: u8,
    live: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Position {
    segment: u32,
    number: u32,
}

impl Block {
    pub(super) fn new(hash: KeyHash, stored_bytes: u32, hits: u8) -> Self {
        Self { hash, stored_bytes, hits, live: true }
    }
}

impl Position {
    #[inline]
    pub(super) fn segment(self) -> usize {
        self.segment as usize
    }

    #[inline]
    fn among(self, segments: &[Vec<Block>]) -> &Block {
        &segments[self.segment()][self.number as usize]
    }
}

impl Contents {
    pub(super) fn new(segments: usize) -> Self {
        Self { table: HashTable::new(), segments: vec![Vec::new(); segments] }
    }

    pub(super) fn live_blocks(&self) -> usize {
        self.table.len()
    }

    /// The blocks that a segment was given, dead ones too.
    pub(super) fn entries(&self, segment: usize) -> usize {
        self.segments[segment].len()
    }

    #[inline]
    pub(super) fn find(&self, hash: KeyHash) -> Option<Position> {
        self.table.find(spread(hash), |at| at.among(&self.segments).hash == hash).copied()
    }

    /// Counts a hit, and returns the block with it.
    #[inline]
    pub(super) fn hit(&mut self, at: Position) -> Block {
        let block = self.block_mut(at);
        block.hits = (block.hits + 1).min(MAX_HITS);
        *block
    }

    /// Adds an absent block.
    #[inline]
    pub(super) fn push(&mut self, segment: usize, block: Block) {
        let at = Position { segment: segment as u32, number: self.entries(segment) as u32 };
        self.segments[segment].push(block);
        let hash_of = |at: &Position| spread(at.among(&self.segments).hash);
        if self.table.len() == self.table.capacity() {
            // Searches of a crowded table are long, and its removals leave tombstones.
            self.table.reserve(self.table.len() * 3 / 2, hash_of);
        }
        self.table.insert_unique(spread(block.hash), at, hash_of);
    }

    #[inline]
    pub(super) fn remove(&mut self, at: Position) {
        let block = self.block_mut(at);
        block.live = false;
        let hash = block.hash;
        forget(&mut self.table, hash, at);
    }

    /// A segment's live blocks, the oldest first.
    pub(super) fn of(&self, segment: usize) -> impl Iterator<Item = (Position, Block)> {
        live(segment, &self.segments[segment])
    }

    /// Empties a segment, and passes its live blocks to `evicted`.
    pub(super) fn clear(&mut self, segment: usize, mut evicted: impl FnMut(Block)) {
        for (at, block) in live(segment, &self.segments[segment]) {
            forget(&mut self.table, block.hash, at);
            evicted(block);
        }
        self.segments[segment].clear();
    }

    #[inline]
    fn block_mut(&mut self, at: Position) -> &mut Block {
        &mut self.segments[at.segment()][at.number as usize]
    }
}

fn live(segment: usize, blocks: &[Block]) -> impl Iterator<Item = (Position, Block)> {
    let placed = move |(number, &block)| (Position { segment: segment as u32, number }, block);
    (0..).zip(blocks).map(placed).filter(|(_, block)| block.live)
}

#[inline]
fn forget(table: &mut HashTable<Position>, hash: KeyHash, at: Position) {
    if let Ok(entry) = table.find_entry(spread(hash), |&it| it == at) {
        entry.remove();
    }
}

/// A table needs its lowest bit to vary, and a hash has the key's kind there.
#[inline]
fn spread(hash: KeyHash) -> u64 {
    hash.0.rotate_right(8)
}
