//! What a store reports.

use std::time::Duration;

/// A store's shape, and its work since it was opened. Reads are counted by its
/// [`Cache`](crate::Cache).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStats {
    /// The size of the live tables.
    pub table_bytes: u64,
    /// The number of tables in each level, from level 0 down. Levels fill from the last one up.
    pub tables: Vec<usize>,
    /// The sorted runs of tables that a read may have to look at.
    pub runs: usize,
    /// The memory that the memtables have filled.
    pub memtable_bytes: u64,
    /// The memtables that were written out.
    pub flushes: u64,
    /// The size of the tables that flushes wrote.
    pub flushed_bytes: u64,
    /// The size of the tables that compactions wrote.
    pub compacted_bytes: u64,
    /// How long writes were held up for flushes and compactions.
    pub stalled: Duration,
    /// Whether writes are refused: it was opened read-only, or a failure has ended them.
    pub read_only: bool,
}
