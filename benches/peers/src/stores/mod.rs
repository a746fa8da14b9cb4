//! The rows that compare key-value stores.

pub mod linkbench;
mod ours;
pub mod point_reads;
#[cfg(feature = "rocksdb")]
mod rocks;

use std::path::Path;

use anyhow::Result;

use crate::workload::linkbench::Engine;

const MEMTABLE: u64 = 8 << 20;

/// How a store is opened.
#[derive(Clone, Copy)]
struct Setup<'a> {
    dir: &'a Path,
    /// For blocks, indexes and filters together.
    dram: u64,
    /// The file and size of nvtier's NVM tier.
    nvm: Option<(&'a Path, u64)>,
    /// The bytes that the keys of one scan share, or 0.
    prefix: usize,
}

/// What the rows ask of a store, beyond what LinkBench does.
trait Db: Engine<Error: std::error::Error + Send + Sync + 'static> + Clone {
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

/// An array of what a generic function returns for each layout of RocksDB that is built.
macro_rules! each_peer {
    ($function:ident($($argument:expr),*)) => {
        [
            #[cfg(feature = "rocksdb")]
            $function::<$crate::stores::rocks::Rocks<16>>($($argument),*),
            #[cfg(feature = "rocksdb")]
            $function::<$crate::stores::rocks::Rocks<6>>($($argument),*),
        ]
    };
}
use each_peer;
