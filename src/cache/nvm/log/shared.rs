//! The side of the log that readers and changers use. None of it waits for the machine or the device.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::allowance::Allowance;
use super::health::Health;
use super::options::{self, Options};
use super::queue::Queue;
use super::start::Start;
use crate::Result;
use crate::cache::codec::{Form, Loaded, Shrinkage};
use crate::cache::key::{HashedKey, KeyHash};
use crate::cache::nvm::format::{Geometry, Location, Packing};
use crate::cache::nvm::index::{Index, Queued, Slots, Whereabouts};
use crate::cache::policy::{Candidate, Claim, Policy};
use crate::cache::stats::{NvmStats, Skip, Skipped};
use crate::cache::striped::{Counter, Striped};
use crate::device::PAGE;
use crate::wear::Limit;

const READ_FAILURES_BORNE: u32 = 64;
const WRITE_FAILURES_BORNE: u32 = 4;
/// A simulation has memory to spare, and may have blocks of a few bytes.
const IDEAL_EXTRA_BUCKETS: u64 = 16;

pub(crate) struct Shared {
    pub(crate) name: String,
    pub(crate) geometry: Geometry,
    pub(crate) capacity: u64,
    pub(crate) seed: u64,
    pub(crate) policy: Policy,
    pub(super) packing: Packing,
    pub(crate) max_block_bytes: usize,
    /// Lower sequences are those of earlier processes.
    pub(super) first_sequence: u64,
    pub(super) index: Index,
    pub(super) queue: Queue,
    pub(super) allowance: Option<Allowance>,
    pub(super) shrinkage: CachePadded<Shrinkage>,
    pub(super) counts: CachePadded<Counts>,
    /// The bits of an `f32`.
    recovery_progress: AtomicU32,
    /// Each segment's stamp. It changes only while the index has no slot for the segment.
    stamps: Box<[AtomicU64]>,
    coverage: AtomicU8,
    /// While there are any, no block is taken.
    clearings: AtomicU32,
    /// Reads and writes are judged apart: a full disk still serves what it holds.
    reading: Health,
    writing: Health,
    reader_counts: Striped<ReaderCounts>,
}

/// Whether the index has a slot for every mutable entry that a restart could find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    /// Not yet, so a change leaves a tombstone by key.
    Recovering,
    /// Not until the superblock that disowns the others is stored, so a change waits for that.
    Partial,
    Complete,
}

#[derive(Default)]
pub(super) struct Counts {
    pub(super) written: Counter,
    /// Queued blocks that have been written or skipped.
    pub(super) settled: Counter,
    pub(super) evicted: Counter,
    pub(super) rescued: Counter,
    pub(super) recovered: Counter,
    pub(super) unrecovered_segments: Counter,
    pub(super) retired_segments: Counter,
    pub(super) bytes_written: Counter,
    pub(super) read_errors: Counter,
    pub(super) write_errors: Counter,
}

#[derive(Default)]
struct ReaderCounts {
    bytes_read: Counter,
    skipped: [Counter; Skip::COUNT],
}

/// What the index says of a key.
pub(crate) enum Found {
    /// This is the block, with its hits, unless its key is another.
    Waiting(Arc<Queued>, u8),
    Written(Fetch),
}

/// A read that the index has called for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fetch {
    pub(crate) hash: KeyHash,
    pub(crate) location: Location,
    pub(crate) stamp: u64,
    /// The block's hits so far.
    pub(crate) hits: u8,
}

/// A change of a mutable key that is not served any more, but that a restart might still find.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub(super) hash: KeyHash,
    /// Its dead slots, each with its segment's stamp.
    pub(super) places: SmallVec<[(Location, u64); 1]>,
    /// Recovery may yet find more.
    pub(super) is_during_recovery: bool,
}

impl Shared {
    pub(super) fn new(start: &Start, options: &Options, limit: Option<Limit>) -> Result<Self> {
        let geometry = start.superblock.geometry;
        let (buffer_bytes, extra_buckets) = match geometry.is_ideal() {
            true => (usize::MAX / 4, IDEAL_EXTRA_BUCKETS),
            false => (options.buffer_bytes.min(usize::MAX as u64 / 4) as usize, 1),
        };
        Ok(Self {
            name: start.name.clone(),
            geometry,
            capacity: start.capacity,
            seed: start.superblock.seed,
            policy: Policy::new(
                &options.policy,
                start.capacity,
                (geometry.segments(), geometry.entry_room(geometry.segment_bytes() / PAGE)),
            )?,
            packing: start.packing,
            max_block_bytes: options.max_block_bytes(&geometry, limit)?,
            first_sequence: start.superblock.validity.sequence_limit,
            index: Index::new(&geometry, extra_buckets),
            queue: Queue::new(buffer_bytes, options::batch_bytes(&geometry)),
            allowance: limit.map(Allowance::new),
            shrinkage: CachePadded::default(),
            counts: CachePadded::default(),
            recovery_progress: AtomicU32::new(0),
            stamps: bytemuck::zeroed_slice_box(geometry.segments()),
            coverage: AtomicU8::new(Coverage::Recovering as u8),
            clearings: AtomicU32::new(0),
            reading: Health::new(READ_FAILURES_BORNE),
            writing: Health::new(WRITE_FAILURES_BORNE),
            reader_counts: Striped::default(),
        })
    }

    /// Looks for a block that DRAM has missed.
    #[inline]
    pub(crate) fn find(&self, hash: KeyHash, now: Duration) -> Option<Found> {
        let found = self.hit(hash, now);
        self.policy.note_lookup(hash, found.is_some());
        found.filter(|it| matches!(it, Found::Waiting(..)) || self.is_readable(|| now))
    }

    /// Counts a hit on the block, if it is there.
    #[inline]
    pub(crate) fn hit(&self, hash: KeyHash, now: Duration) -> Option<Found> {
        let mut slots = self.index.lock(hash);
        Some(match slots.hit()? {
            Whereabouts::Written(location, hits) => {
                let segment = self.geometry.segment_at(location.offset);
                self.policy.usage.note_hits(segment, 1, now);
                Found::Written(Fetch { hash, location, stamp: self.stamp(segment), hits })
            }
            Whereabouts::Waiting(block) => {
                let hits = block.hits();
                Found::Waiting(block, hits)
            }
        })
    }

    #[inline]
    pub(crate) fn contains(&self, hash: KeyHash) -> bool {
        self.index.lock(hash).contains()
    }

    #[inline]
    pub(crate) fn size_hint(&self, hash: KeyHash) -> Option<usize> {
        self.index.lock(hash).size_hint()
    }

    pub(crate) fn hits(&self, hash: KeyHash) -> Option<u8> {
        self.index.lock(hash).hits()
    }

    /// Queues the block if it is admitted and there is room, and says whether to wake the log.
    #[inline]
    pub(crate) fn offer(
        &self,
        key: &HashedKey,
        (block, form): (&Loaded, Form<'_>),
        claim: Claim,
        now: impl FnOnce() -> Duration,
    ) -> Result<bool, Skip> {
        let (stored_bytes, will_shrink) = block.payload_bytes(form);
        if stored_bytes > self.max_block_bytes {
            return Err(Skip::TooLarge);
        } else if self.policy.is_bypassed() {
            // Reading the clock would be most of what a bypassed block costs.
            return Err(Skip::Bypass);
        }
        let (time, hash) = (now(), key.hash);
        let expected = if will_shrink { self.shrinkage.of(stored_bytes) } else { stored_bytes };
        let footprint = self.packing.footprint(&self.geometry, expected);
        let (tokens, allowance) = self.allowance.as_ref().map(|it| it.at(time)).unzip();
        let candidate = Candidate { key: key.key, stored_bytes, time, allowance, hash, footprint };
        self.policy.judge(&candidate, claim)?;
        if !self.can_write(time) {
            return Err(Skip::Device);
        }
        let block = Arc::new(Queued::new(*key, block.payload(form), None));
        let mut slots = self.index.lock(hash);
        if self.clearings.load(Acquire) > 0 {
            return Err(Skip::Superseded);
        } else if slots.contains() {
            return Err(Skip::Present);
        }
        let wakes = self.queue.push(&block, tokens.unwrap_or(u64::MAX))?;
        slots.add_waiting(block);
        self.policy.note_admitted();
        Ok(wakes)
    }

    /// Whether to write a value that is too large for one block. This device would get `own_bytes` of it.
    pub(crate) fn judge_large(
        &self,
        key: &HashedKey,
        (stored_bytes, own_bytes): (usize, usize),
        claim: Claim,
        time: Duration,
    ) -> Result<(), Skip> {
        let (tokens, allowance) = self.allowance.as_ref().map(|it| it.at(time)).unzip();
        // Any more, and its last parts could evict its first.
        if own_bytes as u64 > self.capacity / 2 {
            return Err(Skip::TooLarge);
        } else if self.policy.is_bypassed() {
            return Err(Skip::Bypass);
        } else if !self.is_recovered() || !self.can_write(time) {
            return Err(Skip::Device);
        } else if tokens.is_some_and(|tokens| tokens < own_bytes as u64) {
            return Err(Skip::Budget);
        }
        let (hash, footprint) = (key.hash, self.max_block_bytes);
        let candidate = Candidate { key: key.key, stored_bytes, time, allowance, hash, footprint };
        self.policy.judge(&candidate, claim)
    }

    /// Stops serving the key at once. Another key that shares its signature goes too. What is
    /// returned must be [recorded](super::Request::Record) before the change counts as made.
    pub(crate) fn invalidate(&self, hash: KeyHash) -> Option<Change> {
        self.policy.note_invalidated(hash);
        let mut slots = self.index.lock(hash);
        slots.cancel_waiting();
        let mut places = SmallVec::new();
        for location in slots.locations() {
            self.kill(&mut slots, location);
            if hash.is_mutable() {
                places.push((location, self.stamp(self.geometry.segment_at(location.offset))));
            } else {
                slots.remove(location);
            }
        }
        let coverage = self.coverage.load(Acquire);
        let is_during_recovery = coverage == Coverage::Recovering as u8;
        if is_during_recovery {
            slots.note_changed(self.first_sequence);
        }
        let is_needed = !places.is_empty() || coverage != Coverage::Complete as u8;
        (hash.is_mutable() && is_needed).then_some(Change { hash, places, is_during_recovery })
    }

    /// Drops the dead slots of a change that no restart can undo any more.
    pub(crate) fn forget(&self, change: &Change) {
        let mut slots = self.index.lock(change.hash);
        for &(location, stamp) in &change.places {
            // Under another stamp, a dead slot here is a later entry's, which is owed a tombstone.
            if self.stamp(self.geometry.segment_at(location.offset)) == stamp {
                slots.remove_dead(location);
            }
        }
    }

    /// Refuses all blocks from now on, or ends one such hold.
    pub(crate) fn hold_offers(&self, hold: bool) {
        self.clearings.fetch_add(if hold { 1 } else { u32::MAX }, Release);
    }

    /// Whether the write buffer has room to spare, beside what readers may need.
    pub(crate) fn has_spare_room(&self) -> bool {
        self.queue.bytes() <= self.queue.capacity() / 2
    }

    #[inline]
    pub(crate) fn is_readable(&self, now: impl FnOnce() -> Duration) -> bool {
        self.reading.has_never_paused() || self.reading.is_usable(now())
    }

    #[inline]
    pub(crate) fn can_write(&self, now: Duration) -> bool {
        self.writing.is_usable(now) && self.is_readable(|| now)
    }

    #[inline]
    pub(crate) fn note_read(&self, bytes: usize) {
        self.reader_counts.local().bytes_read.add(bytes as u64);
    }

    #[inline]
    pub(crate) fn note_skipped(&self, reason: Skip) {
        self.reader_counts.local().skipped[reason as usize].add(1);
    }

    #[inline]
    pub(crate) fn note_sound_entry(&self) {
        self.reading.note_success();
    }

    /// An entry is unreadable or damaged. It is not read again.
    #[cold]
    pub(crate) fn note_bad_entry(&self, fetch: &Fetch, cause: &dyn Display, now: Duration) {
        let (mut slots, offset) = (self.index.lock(fetch.hash), fetch.location.offset);
        // If the segment was reused during the read, that is no fault of the device.
        if self.stamp(self.geometry.segment_at(offset)) == fetch.stamp {
            self.kill(&mut slots, fetch.location);
            drop(slots);
            self.counts.read_errors.add(1);
            self.strain(&self.reading, format_args!("read at offset {offset}: {cause}"), now);
        }
    }

    pub(super) fn note_sound_write(&self) {
        self.writing.note_success();
    }

    pub(super) fn strain_writing(&self, failure: impl Display, now: Duration) {
        self.strain(&self.writing, failure, now);
    }

    #[inline]
    pub(super) fn stamp(&self, segment: usize) -> u64 {
        self.stamps[segment].load(Acquire)
    }

    pub(super) fn set_stamp(&self, segment: usize, stamp: u64) {
        self.stamps[segment].store(stamp, Release);
    }

    pub(super) fn set_coverage(&self, coverage: Coverage) {
        self.coverage.store(coverage as u8, Release);
    }

    pub(crate) fn is_recovered(&self) -> bool {
        self.recovery_progress.load(Acquire) == 1f32.to_bits()
    }

    /// The blocks that recovery has found, and the segments that it could not read.
    pub(crate) fn recovered(&self) -> (u64, u64) {
        (self.counts.recovered.get(), self.counts.unrecovered_segments.get())
    }

    /// What a device would read for an entry with a block of this length.
    #[inline]
    pub(crate) fn read_bytes(&self, fetch: &Fetch, stored_bytes: usize) -> usize {
        if self.geometry.is_ideal() || self.packing == Packing::Dense {
            return self.geometry.entry_bytes(stored_bytes);
        }
        ((fetch.location.end() - fetch.location.offset) as usize).next_multiple_of(PAGE)
    }

    /// All but what only the driver knows.
    pub(crate) fn stats(&self, now: Duration) -> NvmStats {
        let Self { counts, reader_counts, .. } = self;
        let skipped = Skipped::of(|reason| reader_counts.sum(|it| &it.skipped[reason as usize]));
        let (written, settled) = (counts.written.get(), counts.settled.get());
        let queued = self.queue.blocks_pushed().saturating_sub(settled);
        NvmStats {
            path: self.name.clone(),
            recovery_progress: f32::from_bits(self.recovery_progress.load(Acquire)).into(),
            healthy: self.can_write(now),
            capacity: self.capacity,
            max_block_bytes: self.max_block_bytes as u64,
            entries: self.index.live_entries(),
            recovered: counts.recovered.get(),
            bytes_read: reader_counts.sum(|it| &it.bytes_read),
            bytes_written: counts.bytes_written.get(),
            index_bytes: self.index.memory_bytes(),
            admission_bytes: self.policy.memory_bytes() as u64,
            buffer_bytes: self.queue.bytes() as u64,
            offered: written + queued + skipped.total(),
            written,
            queued,
            skipped,
            evicted: counts.evicted.get(),
            rescued: counts.rescued.get(),
            read_errors: counts.read_errors.get(),
            write_errors: counts.write_errors.get(),
            retired_segments: counts.retired_segments.get(),
            ..NvmStats::default()
        }
    }

    pub(super) fn set_recovery_progress(&self, share: f32) {
        self.recovery_progress.store(share.to_bits(), Release);
    }

    fn kill(&self, slots: &mut Slots<'_>, location: Location) {
        if slots.invalidate(location) {
            self.policy.note_dead(self.geometry.segment_at(location.offset));
        }
    }

    fn strain(&self, health: &Health, failure: impl Display, now: Duration) {
        let name = &self.name;
        match health.note_failure(now) {
            Some(pause) => tracing::warn!(
                "{name}: out of use for {} s, as it keeps failing; last: {failure}",
                pause.as_secs()
            ),
            None => tracing::debug!("{name}: {failure}"),
        }
    }
}
