//! The file that says which tables and logs make up the store.

use super::tree::{LEVELS, Run, TableMeta, Tree};
use crate::encoding::{Decode, Encode};
use crate::sealed::Sealed;

#[derive(Debug, Default, Encode, Decode)]
pub(super) struct Manifest {
    pub logs: Logs,
    /// The runs of level 0, newest first.
    pub level0: Vec<Vec<TableMeta>>,
    pub levels: [Vec<TableMeta>; LEVELS],
}

/// The logs whose changes are not in tables. Their numbers are consecutive.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub(super) struct Logs {
    pub first: u64,
    /// How many are known to exist, so that their absence is damage. A log counts before it takes
    /// a write.
    pub started: u8,
}

impl Manifest {
    /// Newest first.
    pub(super) fn runs(&self) -> impl DoubleEndedIterator<Item = &Vec<TableMeta>> {
        self.level0.iter().chain(&self.levels)
    }

    pub(super) fn of(tree: &Tree, logs: Logs) -> Self {
        let list = |run: &Run| run.iter().map(|table| table.meta.clone()).collect();
        Self {
            logs,
            level0: tree.level0.iter().map(list).collect(),
            levels: tree.levels.each_ref().map(list),
        }
    }
}

impl Sealed for Manifest {
    const MAGIC: &[u8; 8] = b"nvtierKV";
    const VERSION: u32 = 1;
    const TOO_LARGE: &str = "use a larger memtable or shorter keys";

    fn is_sound(&self) -> bool {
        let in_order = |run: &Vec<TableMeta>| {
            run.iter().all(|table| table.first <= table.last)
                && run.is_sorted_by(|a, b| a.last < b.first)
        };
        self.logs.first < u64::MAX / 2 && self.runs().all(in_order)
    }
}
