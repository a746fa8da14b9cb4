//! The file that says which tables and logs make up the store.

use super::tree::{LEVELS, Run, Tree};
use crate::encoding::{Decode, Encode};
use crate::sealed::Sealed;

#[derive(Debug, Default, Encode, Decode)]
pub(super) struct Manifest {
    pub logs: Logs,
    /// The runs of level 0, newest first.
    pub fresh: Vec<Vec<Listing>>,
    pub levels: [Vec<Listing>; LEVELS],
}

/// The logs whose changes are not in tables. Their numbers are consecutive.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub(super) struct Logs {
    pub first: u64,
    /// How many are known to exist, so that their absence is damage. A log counts before it takes
    /// a write.
    pub started: u8,
}

/// What the manifest says of a table.
#[derive(Clone, Debug, Encode, Decode)]
pub(super) struct Listing {
    pub number: u64,
    pub bytes: u64,
    pub first: Vec<u8>,
    pub last: Vec<u8>,
}

impl Manifest {
    pub(super) fn of(tree: &Tree, logs: Logs) -> Self {
        let list = |run: &Run| run.iter().map(|member| member.listing.clone()).collect();
        Self {
            logs,
            fresh: tree.fresh.iter().map(list).collect(),
            levels: tree.levels.each_ref().map(list),
        }
    }
}

impl Sealed for Manifest {
    const MAGIC: &[u8; 8] = b"nvtierKV";
    const VERSION: u32 = 1;
    const TOO_LARGE: &str = "use a larger memtable or shorter keys";

    fn is_sound(&self) -> bool {
        let in_order = |run: &Vec<Listing>| {
            run.iter().all(|table| table.first <= table.last)
                && run.is_sorted_by(|a, b| a.last < b.first)
        };
        self.logs.first < u64::MAX / 2 && self.fresh.iter().chain(&self.levels).all(in_order)
    }
}
