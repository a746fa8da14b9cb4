//! What every cache under test is given, and what is asked of it.

use std::time::Duration;

use anyhow::Result;
use nvtier::Bytes;

use super::tasks::Tally;

/// With its header, such a block takes one page on either side.
pub const BLOCK_BYTES: usize = 3500;
pub const PAGE: u64 = 4096;
/// Enough that each NVM hit also pays for a promotion and an eviction.
pub const SMALL_DRAM: u64 = 1 << 20;
pub const LARGE_DRAM: u64 = 128 << 20;
/// foyer's default. Both sides skip blocks when it is full, so a fill pauses when half of it is.
pub const WRITE_BUFFER: u64 = 16 << 20;
pub const PAUSE: Duration = Duration::from_micros(100);
/// The blocks that hits are spread over.
pub const BLOCKS: u64 = 20_000;

/// A cache with [`SMALL_DRAM`] over an NVM tier that admits every block.
pub trait Hybrid {
    /// Inserts the blocks, none of which may be skipped, and waits until they are written.
    fn fill(&self, ids: std::ops::Range<u64>) -> Result<()>;

    /// For a cache whose [`fill`](Self::fill) ends with a sync, the same without it.
    fn fill_without_sync(&self, ids: std::ops::Range<u64>) -> Result<()> {
        self.fill(ids)
    }

    /// Gets the blocks one at a time, and returns how many were found.
    fn get_each(&self, ids: Vec<u64>) -> Result<u64>;

    /// Gets each list of blocks in a task of its own, on tokio with a worker for each core.
    fn get_in_tasks(&self, lists: Vec<Vec<u64>>) -> Result<Tally>;

    fn nvm_hits(&self) -> u64;

    /// The cache as a user would run it, with all the DRAM that it then takes.
    fn in_service(self: Box<Self>, blocks: u64) -> Result<Box<dyn Hybrid>>;
}

pub fn block(id: u64) -> Bytes {
    vec![id as u8; BLOCK_BYTES].into()
}

/// A string key for each of the [`BLOCKS`].
pub fn names() -> Vec<String> {
    (0..BLOCKS).map(|id| format!("tables/orders/part-{id:08}.parquet")).collect()
}

pub fn is_block(id: u64, bytes: &[u8]) -> bool {
    bytes.len() == BLOCK_BYTES && bytes[0] == id as u8
}
