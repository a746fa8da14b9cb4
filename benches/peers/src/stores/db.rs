//! What every store under test is given, and what is asked of it.

use std::path::Path;

use anyhow::Result;

use crate::workload::linkbench::Engine;

pub const MEMTABLE: u64 = 8 << 20;

/// How a store is opened.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub dir: &'a Path,
    /// For blocks, indexes and filters together.
    pub dram: u64,
    /// The file and size of nvtier's NVM tier.
    pub nvm: Option<(&'a Path, u64)>,
    /// The bytes that the keys of one scan share, or 0.
    pub prefix: usize,
}

/// What the rows ask of a store, beyond what LinkBench does.
pub trait Db: Engine<Error: std::error::Error + Send + Sync + 'static> + Clone {
    const NAME: &str;
    /// The name of its loaded graph.
    const DIR: &str;

    fn open(setup: Setup<'_>) -> Result<Self>;

    /// Flushes, and waits until no compaction is due.
    fn settle(&self) -> Result<()>;

    /// Rewrites everything into one run.
    fn compact(&self) -> Result<()>;

    /// Shows `look` the value, without a copy.
    fn peek<T>(&self, key: &[u8], look: impl FnOnce(&[u8]) -> T) -> Result<Option<T>>;

    /// The blocks that were read from flash since this thread last asked. Summed over the threads
    /// that read, it counts each block once.
    fn take_flash_reads(&self) -> u64;
}
