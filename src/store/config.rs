//! A store's settings, and the sizes that follow from them.

use crate::TableOptions;

/// Each level is meant to be this many times smaller than the next.
pub(super) const FANOUT: u64 = 10;
/// The runs in level 0 at which they are compacted, and at which writers wait for that.
pub(super) const COMPACT_RUNS: usize = 3;
pub(super) const STALL_RUNS: usize = 12;

#[derive(Clone, Debug)]
pub(super) struct Config {
    pub memtable_bytes: u64,
    pub tables: TableOptions,
    pub prefix_len: Option<usize>,
    pub sync: bool,
}

impl Config {
    /// Where a table is ended.
    pub(super) fn table_bytes(&self) -> u64 {
        self.memtable_bytes.min(64 << 20)
    }

    /// The keys and values that make it worth ending a table early, at a gap.
    pub(super) fn min_split_bytes(&self) -> u64 {
        self.table_bytes() / 32
    }

    /// A level that would be smaller than this is left empty: it would cost reads a run.
    pub(super) fn min_level_bytes(&self) -> u64 {
        self.memtable_bytes
    }
}
