//! The NVM tier without a device or any data: the same policy and layout, over an exact map.

use std::collections::VecDeque;
use std::time::Duration;

use super::contents::{Block, Contents};
use super::entry::entry_bytes;
use super::geometry::{self, Geometry};
use super::layout::{Fit, Layout};
use super::meter;
use super::options::Options;
use super::packer::Packing;
use super::policy::{self, Claim, Policy};
use super::queue::{MIN_WRITE_BYTES, QUEUED_OVERHEAD};
use crate::Result;
use crate::cache::key::HashedKey;
use crate::cache::stats::{NvmStats, Skip};
use crate::wear::TokenBucket;

/// Usage learns of new blocks this many at a time, much as it does from the log's writes.
const REPORTED_BLOCKS: usize = 32;

pub(crate) struct SimulatedNvm {
    policy: Policy,
    space: Space,
    segment_bytes: usize,
    /// Its last segment stands for the queue; see [`Self::enqueue`].
    contents: Contents,
    segment_count: usize,
    rescued: VecDeque<Block>,
    head: usize,
    unreported: usize,
    /// What has been queued since the writer last woke.
    fresh_bytes: usize,
    /// The footprint of the blocks that wait for the next segment.
    waiting_bytes: usize,
    /// The head's, from zero.
    sequence: u64,
    lease: u64,
    now: Duration,
    stats: NvmStats,
}

/// How the head segment fills up.
enum Space {
    /// As on a device, with headers, padding and metadata.
    Device(Geometry, Packing, Layout),
    /// By the blocks' own bytes alone, of which the head has this many.
    Bare(usize),
}

impl SimulatedNvm {
    pub(crate) fn new(options: &Options, size: u64, bare: bool) -> Result<Self> {
        let rate = options.write_rate(size)?;
        let (space, segment_count, segment_bytes, ceiling, max_block_bytes);
        if bare {
            segment_count = geometry::bare_segments(size)?;
            segment_bytes = (size / segment_count as u64) as usize;
            (space, max_block_bytes) = (Space::Bare(0), segment_bytes);
            ceiling = options.burst.unwrap_or(size);
        } else {
            geometry::check_device_bytes(size)?;
            let geometry = Geometry::new(size, 1);
            (segment_count, segment_bytes) = (geometry.segments(), geometry.segment_bytes());
            let packing = options.io.mode.into();
            let layout = Layout::new(geometry, packing, options.full_write(&geometry), 0, 0);
            space = Space::Device(geometry, packing, layout);
            ceiling = options.ceiling(&geometry)?;
            max_block_bytes = options.max_block_bytes(&geometry, rate.map(|_| ceiling))?;
        }
        let allowance = rate.map(|rate| TokenBucket::new(rate, ceiling));
        let policy = Policy::new(options, size, segment_count, allowance)?;
        policy.usage.reset(0, 0);
        let stats = NvmStats {
            medium: "simulation".to_owned(),
            healthy: true,
            capacity: size,
            max_block_bytes: max_block_bytes as u64,
            ..NvmStats::default()
        };
        Ok(Self {
            policy,
            space,
            segment_bytes,
            contents: Contents::new(segment_count + 1),
            segment_count,
            rescued: VecDeque::new(),
            head: 0,
            unreported: 0,
            fresh_bytes: 0,
            waiting_bytes: 0,
            sequence: 0,
            lease: 0,
            now: Duration::ZERO,
            stats,
        })
    }

    /// Moves the clock on, by a nanosecond at least, so that LRU can order what a trace does not.
    #[inline]
    pub(crate) fn advance_to(&mut self, time: Duration) {
        self.now = time.max(self.now.saturating_add(Duration::from_nanos(1)));
    }

    #[inline]
    pub(crate) fn note_dram_hit(&self, key: &HashedKey) {
        self.policy.note_hit(key);
    }

    #[inline]
    pub(crate) fn note_dram_eviction(&self) {
        self.policy.note_dram_eviction();
    }

    /// The block's hits, this one included, if it is there.
    #[inline]
    pub(crate) fn read(&mut self, key: &HashedKey) -> Option<u8> {
        self.policy.note_lookup();
        let at = self.contents.find(key.hash)?;
        let Block { stored_bytes, hits, .. } = self.contents.hit(at);
        if at.segment() != self.queue() {
            self.policy.usage.note_hits(at.segment(), 1, self.now);
        }
        self.policy.note_hit(key);
        self.stats.bytes_read += self.read_bytes(stored_bytes as usize);
        Some(hits)
    }

    #[inline]
    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.contents.find(key.hash).is_some()
    }

    /// Says whether the tier has the block afterwards.
    #[inline]
    pub(crate) fn offer(&mut self, key: &HashedKey, stored_bytes: u32, claim: Claim) -> bool {
        let outcome = self.admit(key, stored_bytes, claim);
        self.stats.offered += 1;
        match outcome {
            Ok(()) => self.stats.written += 1,
            Err(reason) => self.stats.skipped.add(reason),
        }
        matches!(outcome, Ok(()) | Err(Skip::Present))
    }

    pub(crate) fn remove(&mut self, key: &HashedKey) {
        if let Some(at) = self.contents.find(key.hash) {
            self.report_written();
            self.contents.remove(at);
            if at.segment() != self.queue() {
                self.policy.note_dead(at.segment());
            }
        }
    }

    pub(crate) fn stats(&self) -> NvmStats {
        let (entries, admission_bytes) =
            (self.contents.live_blocks() as u64, self.policy.memory_bytes() as u64);
        let bytes_written = self.stats.bytes_written + self.waiting_bytes as u64;
        NvmStats { entries, admission_bytes, bytes_written, ..self.stats.clone() }
    }

    #[inline]
    fn admit(&mut self, key: &HashedKey, stored_bytes: u32, claim: Claim) -> Result<(), Skip> {
        if u64::from(stored_bytes) > self.stats.max_block_bytes {
            return Err(Skip::TooLarge);
        }
        let footprint = self.footprint(stored_bytes);
        let available =
            self.policy.judge(key, (stored_bytes as usize, footprint), claim, self.now)?;
        if self.contains(key) {
            return Err(Skip::Present);
        } else if available < (self.waiting_bytes + footprint) as u64 {
            return Err(Skip::Budget);
        }
        self.policy.note_admitted();
        self.enqueue(Block::new(key.hash, stored_bytes, 0), footprint);
        Ok(())
    }

    /// The log's writer wakes only for a write's worth of blocks, so a victim outlives the filling
    /// of the head by that much. No other delay shows, so other blocks go straight to the head.
    #[inline]
    fn enqueue(&mut self, block: Block, footprint: usize) {
        if self.waiting_bytes == 0 && self.fit(block.stored_bytes as usize) {
            self.add_to_head(block);
        } else {
            self.contents.push(self.queue(), block);
            self.waiting_bytes += footprint;
        }
        self.fresh_bytes += block.stored_bytes as usize + QUEUED_OVERHEAD;
        if self.fresh_bytes >= MIN_WRITE_BYTES || matches!(self.space, Space::Bare(_)) {
            self.fresh_bytes = 0;
            if std::mem::take(&mut self.waiting_bytes) > 0 {
                self.write_waiting();
            }
        }
    }

    fn write_waiting(&mut self) {
        let mut waiting = Vec::new();
        self.contents.clear(self.queue(), |block| waiting.push(block));
        self.open_segment();
        self.write_rescued();
        for block in waiting {
            self.append(block);
            self.policy.usage.note_hits(self.head, block.hits.into(), self.now);
            self.write_rescued();
        }
    }

    fn write_rescued(&mut self) {
        while let Some(block) = self.rescued.pop_front() {
            self.append(block);
            self.stats.rescued += 1;
        }
    }

    fn queue(&self) -> usize {
        self.segment_count
    }

    fn append(&mut self, block: Block) {
        while !self.fit(block.stored_bytes as usize) {
            self.open_segment();
        }
        self.add_to_head(block);
    }

    #[inline]
    fn add_to_head(&mut self, block: Block) {
        self.contents.push(self.head, block);
        self.unreported += 1;
        if self.unreported == REPORTED_BLOCKS {
            self.report_written();
        }
    }

    fn report_written(&mut self) {
        if let blocks @ 1.. = std::mem::take(&mut self.unreported) {
            self.policy.usage.note_written(self.head, blocks, blocks, self.now);
        }
    }

    /// Takes room for a block in the head segment, and pays for it; or ends that segment.
    fn fit(&mut self, stored_bytes: usize) -> bool {
        let (fits, cost) = match &mut self.space {
            Space::Bare(used) if *used + stored_bytes.max(1) <= self.segment_bytes => {
                *used += stored_bytes.max(1);
                (true, stored_bytes)
            }
            Space::Bare(used) => {
                *used = 0;
                (false, 0)
            }
            Space::Device(geometry, _, layout) => {
                // As `Meter::spend`: a write that the lease does not cover saves the ledger first.
                let mut spend = |bytes: usize| match self.lease.checked_sub(bytes as u64) {
                    Some(left) => {
                        self.lease = left;
                        0
                    }
                    None => {
                        self.lease = meter::lease(self.stats.bytes_written, &self.policy);
                        geometry.page()
                    }
                };
                let mut metadata = 0;
                loop {
                    let fit = layout.fit(stored_bytes);
                    if let Fit::At(place) = fit {
                        let growth = place.write_bytes - layout.write_bytes();
                        layout.take(place);
                        break (true, growth + metadata);
                    }
                    metadata += spend(layout.write_bytes());
                    layout.end_write(true);
                    if let Fit::SegmentFull = fit {
                        layout.restart();
                        // This segment's summary and seal, and the next one's empty seal.
                        let summary = geometry.summary_bytes(self.contents.entries(self.head));
                        for bytes in [summary + geometry.page(), geometry.page()] {
                            metadata += bytes + spend(bytes);
                        }
                        // The ledger records each segment's first use.
                        let fresh = self.sequence + 1 < self.segment_count as u64;
                        break (false, metadata + usize::from(fresh) * geometry.page());
                    }
                }
            }
        };
        self.stats.bytes_written += cost as u64;
        if let Some(allowance) = &mut self.policy.allowance {
            allowance.get_mut().charge(cost as u64, self.now);
        }
        fits
    }

    fn open_segment(&mut self) {
        self.report_written();
        self.sequence += 1;
        if self.sequence < self.segment_count as u64 {
            self.head += 1;
        } else {
            self.head = self.policy.usage.victim();
            self.evict_head();
        }
        self.policy.usage.reset(self.head, self.sequence);
    }

    fn evict_head(&mut self) {
        let blocks = self.contents.of(self.head).map(|(at, block)| ((at, block), block.hits));
        let chosen = self.policy.worth_rescuing(blocks, self.now);

        let held = self.rescued.iter().map(|block| self.footprint(block.stored_bytes));
        let mut room = self.policy.rescue_room(self.segment_bytes, held, self.now);
        for ((at, Block { hash, stored_bytes, .. }), hits) in chosen {
            let Some(left) = room.checked_sub(self.footprint(stored_bytes)) else { continue };
            room = left;
            self.contents.remove(at);
            self.stats.bytes_read += self.read_bytes(stored_bytes as usize);
            self.rescued.push_back(Block::new(hash, stored_bytes, policy::hits_after_rescue(hits)));
        }
        self.contents.clear(self.head, |block| {
            self.policy.note_evicted(block.hash, block.hits);
            self.stats.evicted += 1;
        });
    }

    #[inline]
    fn footprint(&self, stored_bytes: u32) -> usize {
        match &self.space {
            Space::Device(geometry, packing, _) => {
                geometry.footprint(entry_bytes(stored_bytes as usize), *packing)
            }
            Space::Bare(_) => (stored_bytes as usize).max(1),
        }
    }

    #[inline]
    fn read_bytes(&self, stored_bytes: usize) -> u64 {
        match &self.space {
            Space::Device(_, Packing::Dense, _) => entry_bytes(stored_bytes) as u64,
            Space::Device(geometry, Packing::Paged, _) => {
                entry_bytes(stored_bytes).next_multiple_of(geometry.page()) as u64
            }
            Space::Bare(_) => stored_bytes as u64,
        }
    }
}
