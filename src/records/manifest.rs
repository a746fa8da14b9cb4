//! The checkpoint: which segments and logs make up the store, and which of their records are live.
//!
//! With a live bit for each record, segments need no tombstones and no sequence numbers, and nothing
//! in them can be a torn tail: whatever the manifest lists was synced before it.

use std::ops::Range;

use crate::device::PAGE;
use crate::encoding::{Decode, Encode};
use crate::sealed::Sealed;
use crate::wear::SavedBucket;

pub(super) const MAX_SEGMENT_BYTES: u32 = 8 << 20;

#[derive(Debug, Default, Encode, Decode)]
pub(super) struct Manifest {
    /// The NVM device's label repeats this.
    pub identity: u64,
    /// The logs to replay over the segments. All of them exist.
    pub logs: Range<u64>,
    pub nvm: Layout,
    pub flash: Layout,
    /// A copy of the token bucket in NVM's ledger, for a device that has no ledger.
    pub bucket: SavedBucket,
}

/// What a tier holds.
#[derive(Debug, Default, Encode, Decode)]
pub(super) struct Layout {
    /// It has no meaning without segments.
    pub segment_bytes: u32,
    /// Oldest first.
    pub segments: Vec<Listing>,
}

/// What the manifest says of a segment.
#[derive(Debug, Encode, Decode)]
pub(super) struct Listing {
    pub position: u32,
    pub salt: u64,
    pub len: u32,
    pub records: u32,
    pub live: Vec<u64>,
}

impl Layout {
    fn is_sound(&self) -> bool {
        let mut positions: Vec<_> = self.segments.iter().map(|it| it.position).collect();
        positions.sort_unstable();
        let fits = |segment: &Listing| {
            (1..=MAX_SEGMENT_BYTES).contains(&self.segment_bytes)
                && segment.len <= self.segment_bytes
                && (segment.len | self.segment_bytes).is_multiple_of(PAGE as u32)
                && segment.live.len() == segment.records.div_ceil(u64::BITS) as usize
        };
        self.segments.iter().all(fits) && positions.is_sorted_by(|one, next| one < next)
    }
}

impl Sealed for Manifest {
    const MAGIC: &[u8; 8] = b"nvtierRM";
    const VERSION: u32 = 1;
    const TOO_LARGE: &str = "spread the records over several stores";

    fn is_sound(&self) -> bool {
        self.logs.start <= self.logs.end
            && self.logs.end < u64::MAX / 2
            && self.nvm.is_sound()
            && self.flash.is_sound()
    }
}
