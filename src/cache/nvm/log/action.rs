//! What passes between the log and its driver.

use std::ops::Range;
use std::sync::Arc;

use super::restore::{Restore, Restored};
use super::shared::{Change, Fetch, Shared};
use crate::Result;
use crate::cache::codec::Payload;
use crate::cache::key::HashedKey;
use crate::cache::nvm::format::{
    Footer, Item, JournalPage, Location, Membership, Seal, Superblock,
};
use crate::cache::nvm::index::{QUEUED_OVERHEAD, Queued};

/// What a caller wants of the log, and waits for.
#[derive(Debug)]
pub(crate) enum Request {
    /// Ensure that no restart undoes the change.
    Record(Change),
    /// Store the superblock that the log began with.
    Store,
    /// Store that the device now serves in this set.
    Join(Membership),
    /// The same, after changes that were not recorded: it also disowns all mutable entries so far.
    Rejoin(Membership),
    Flush,
    /// Drop all blocks, durably. [Hold offers](Shared::hold_offers) until it is answered.
    Clear,
    /// Disown all segments, and those that this process has yet to write, for the next opening.
    ClearAtRestart,
    /// Flush for the last time.
    Close,
}

/// Names a request until it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ticket(pub(super) u64);

/// Work for the driver. Any number may be carried out at once and in any order, and each is answered
/// by one [`Event`].
pub(crate) enum Action {
    WriteSuperblock(Box<Superblock>),
    Sync,
    /// Write these in order, so that they outlive the process. Stop at the first failure.
    WriteJournal(Vec<JournalPage>),
    /// Run the codecs of these blocks.
    Encode(Vec<Arc<Queued>>),
    Append(Append),
    WriteFooter(usize, Footer),
    ReadSeals(Range<usize>),
    ReadSummary(usize, Seal),
    /// Read the summaries, and [apply](Restore::apply) them.
    Restore(Restore),
    /// Read these in order, and keep those for which there is [room](Rescue::take_room).
    ReadEntries(Rescue),
    Discard(usize),
    /// [Run](IndexWork::run) it. It is slow, so it must not hold up the machine.
    Index(IndexWork),
}

/// The outcome of an [`Action`].
pub(crate) enum Event {
    SuperblockWritten(Result<()>),
    Synced(Result<()>),
    JournalWritten(Result<()>),
    /// A block has no payload if its encoding has failed or panicked.
    Encoded(Vec<(Arc<Queued>, Option<Payload>)>),
    Appended(Append, Result<()>),
    FooterWritten(usize, Result<()>),
    /// `None` is for what is unreadable or damaged, here and below.
    SealsRead(usize, Vec<Option<Seal>>),
    SummaryRead(usize, Option<Vec<Item>>),
    Restored(Restored),
    EntriesRead(usize, Vec<(Fetch, HashedKey, Payload)>),
    Discarded(usize),
    IndexWorked(IndexWork),
}

/// One write of entries, with zeros between them.
pub(crate) struct Append {
    pub(crate) segment: usize,
    pub(crate) stamp: u64,
    pub(crate) offset: u64,
    pub(crate) bytes: usize,
    /// Each block comes with its place and its stored form.
    pub(crate) blocks: Vec<(Location, Arc<Queued>, Payload)>,
}

/// The entries of a victim that are worth writing again, the best first.
pub(crate) struct Rescue {
    pub(crate) segment: usize,
    pub(crate) fetches: Vec<Fetch>,
    /// What they may take of the write buffer, and of the device.
    pub(super) buffer_bytes: usize,
    pub(super) device_bytes: usize,
}

impl Rescue {
    pub(crate) fn take_room(&mut self, shared: &Shared, stored_bytes: usize) -> bool {
        let footprint = shared.packing.footprint(&shared.geometry, stored_bytes);
        let buffer_bytes = self.buffer_bytes.checked_sub(stored_bytes + QUEUED_OVERHEAD);
        let left = buffer_bytes.zip(self.device_bytes.checked_sub(footprint));
        left.inspect(|&left| (self.buffer_bytes, self.device_bytes) = left).is_some()
    }
}

/// Work that goes through much of the index.
pub(crate) enum IndexWork {
    /// End recovery in these shards.
    FinishRestoring(Range<usize>),
    /// Drop the slots of a victim whose summary is unreadable.
    SweepVictim(usize),
    /// Drop the slots of these segments, which are in order.
    SweepRetired(Vec<usize>),
    Clear,
}

impl IndexWork {
    pub(crate) fn run(&self, shared: &Shared) {
        let sweep = |segments: &[usize]| {
            let is_doomed = |at| segments.binary_search(&shared.geometry.segment_at(at)).is_ok();
            shared.counts.evicted.add(shared.index.sweep(is_doomed));
        };
        match self {
            Self::FinishRestoring(shards) => shared.index.finish_restoring(shards.clone()),
            Self::SweepVictim(segment) => sweep(&[*segment]),
            Self::SweepRetired(segments) => sweep(segments),
            Self::Clear => shared.index.clear(),
        }
    }
}
