//! Writing and reading the seals and summaries of segments, and with them the promise that a
//! replaced value never comes back.
//!
//! A change first kills its key's slots, then takes the lock of each slot's seal and, if that seal
//! vouches for mutable entries, rewrites it so that it does not: the *mark*. A summary is made under
//! the same lock and leaves out what is dead by then. So either the summary omits the entry, or the
//! mark comes after it.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::geometry::{Location, SUMMARY_ITEM_BYTES};
use super::log::Log;
use super::summary::{Item, SEAL_BYTES, Seal};
use crate::cache::key::KeyHash;
use crate::cache::stats::Counter;
use crate::device::AlignedBuf;
use crate::{Error, ErrorKind, Result};

pub(super) struct Seals {
    segments: Box<[Mutex<SealState>]>,
    /// Whether any segment is [`Standing::Doubtful`].
    doubts: AtomicBool,
    /// Changes of mutable keys that had an entry on the device.
    pub(super) changes: Counter,
}

#[derive(Clone, Copy, Default)]
pub(super) struct SealState {
    /// The seal last read or written.
    pub(super) seal: Seal,
    pub(super) standing: Standing,
    /// A failed mark has used up the page that was paid in advance.
    mark_failed: bool,
}

impl SealState {
    pub(super) fn new(seal: Seal, standing: Standing) -> Self {
        Self { seal, standing, mark_failed: false }
    }
}

/// What a restart would make of a segment's mutable entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    /// It would find none, and there are none to find.
    #[default]
    Clear,
    /// It may find them. The page for their mark has been paid from the budget.
    Vouched,
    /// It would find none, though a new summary would bring some back.
    Marked,
    /// The segment could not be read when the log was opened. It might be another time, and then
    /// offer entries that the index knows nothing of.
    Doubtful,
}

impl Seals {
    pub(super) fn new(segments: usize) -> Self {
        Self {
            segments: (0..segments).map(|_| Mutex::default()).collect(),
            doubts: AtomicBool::new(false),
            changes: Counter::default(),
        }
    }

    pub(super) fn lock(&self, segment: usize) -> MutexGuard<'_, SealState> {
        self.segments[segment].lock()
    }

    pub(super) fn doubt(&self, segment: usize) {
        self.lock(segment).standing = Standing::Doubtful;
        self.doubts.store(true, Ordering::Release);
    }
}

impl Log {
    /// Ensures that no restart finds a killed entry, and drops its slot.
    pub(super) fn mark_and_bury(&self, hash: KeyHash, location: Location) -> Result<()> {
        let segment = self.geometry.segment_at(location.offset);
        // Once the lock is gone, a dead slot here could be a later entry's, which is owed a mark.
        let _state = self.mark_if(segment, Standing::Vouched)?;
        self.index.lock(hash).bury(location);
        Ok(())
    }

    /// Ensures that no restart finds an entry that the index does not know.
    pub(super) fn mark_doubtful_segments(&self) -> Result<()> {
        if self.seals.doubts.load(Ordering::Acquire) {
            (0..self.geometry.segments())
                .try_for_each(|at| self.mark_if(at, Standing::Doubtful).map(drop))?;
            self.seals.doubts.store(false, Ordering::Release);
        }
        Ok(())
    }

    fn mark_if(&self, segment: usize, standing: Standing) -> Result<MutexGuard<'_, SealState>> {
        let mut state = self.seals.lock(segment);
        if state.standing == standing {
            if state.mark_failed {
                self.pay_for_another_mark()?;
            }
            state.seal.vouches_for_mutable = false;
            self.write_seal(segment, &state.seal).inspect_err(|_| state.mark_failed = true)?;
            let standing = if state.seal.entries > 0 { Standing::Marked } else { Standing::Clear };
            *state = SealState::new(state.seal, standing);
        }
        Ok(state)
    }

    fn pay_for_another_mark(&self) -> Result<()> {
        let Some(allowance) = &self.policy.allowance else { return Ok(()) };
        allowance.lock().take(self.geometry.page() as u64, self.io.now()).map_err(|_| {
            let message = "cannot record the change: the device failed, \
                           and the write budget does not allow another attempt yet";
            Error::new(ErrorKind::Io, message).in_file(self.io.device.path())
        })
    }

    /// Durably replaces a segment's seal with one that has no entries.
    pub(super) fn write_empty_seal(&self, segment: usize, seal: Seal) -> Result<()> {
        let mut state = self.seals.lock(segment);
        self.write_seal(segment, &seal)?;
        *state = SealState::new(seal, Standing::Clear);
        Ok(())
    }

    /// Must precede a write past the bytes that a continuable seal accounts for.
    pub(super) fn continue_segment(&self, segment: usize) -> Result<()> {
        let mut state = self.seals.lock(segment);
        let seal = Seal { continuable: false, ..state.seal };
        self.write_seal(segment, &seal)?;
        state.seal = seal;
        Ok(())
    }

    /// Makes those of `items` that are still live survive a restart.
    pub(super) fn write_summary(
        &self,
        segment: usize,
        items: &mut [Item],
        used_bytes: usize,
        continuable: bool,
    ) -> Result<()> {
        let mut state = self.seals.lock(segment);
        for item in items.iter_mut() {
            item.dead = self.index.lock(item.hash).hits_at(item.location).is_none();
        }
        let mut seal = Seal { used_bytes, continuable, ..state.seal };
        let mut summary = AlignedBuf::zeroed(self.geometry.summary_bytes(items.len()));
        seal.encode_summary(items, self.geometry.segment_start(segment), &mut summary);

        // Until the sync returns, a restart may find the old seal or the new one.
        state.seal = seal;
        if seal.vouches_for_mutable {
            *state = SealState::new(seal, Standing::Vouched);
        }
        self.io.write(&summary, self.geometry.summary_offset(segment, items.len()))?;
        self.write_seal(segment, &seal)?;
        if !seal.vouches_for_mutable {
            state.standing = Standing::Clear;
        }
        Ok(())
    }

    fn write_seal(&self, segment: usize, seal: &Seal) -> Result<()> {
        let mut page = AlignedBuf::zeroed(self.geometry.page());
        seal.encode(&mut page, self.seed, segment);
        self.io.write(&page, self.geometry.seal_offset(segment))?;
        self.io.sync()
    }

    /// The seals of the given segments, in one batch. `None` is for a damaged or unreadable one.
    pub(super) fn read_seals(&self, segments: &[usize]) -> Vec<Option<Seal>> {
        let range = |&segment: &usize| (self.geometry.seal_offset(segment), SEAL_BYTES);
        let mut seals = vec![None; segments.len()];
        self.io.read_many(&segments.iter().map(range).collect::<Vec<_>>(), |position, page| {
            let decode = |page| Seal::decode(page, self.seed, segments[position], &self.geometry);
            seals[position] = page.ok().and_then(decode);
        });
        seals
    }

    /// The items that a seal stands for, or `None` if they are damaged or unreadable.
    pub(super) fn read_summary(&self, segment: usize, seal: &Seal) -> Option<Vec<Item>> {
        if seal.entries == 0 {
            return Some(Vec::new());
        }
        let offset = self.geometry.summary_offset(segment, seal.entries);
        let decode =
            |bytes: &[u8]| seal.decode_summary(bytes, self.geometry.segment_start(segment));
        self.io.read(offset, seal.entries * SUMMARY_ITEM_BYTES, decode).ok().flatten()
    }
}
