//! The NVM tier without a device or any data: the same policy and layout, over an exact map.

use std::collections::HashMap;
use std::time::Duration;

use super::budget::Allowance;
use super::entry::entry_bytes;
use super::geometry::{self, Geometry};
use super::index::MAX_HITS;
use super::layout::{Fit, Layout};
use super::meter;
use super::options::Options;
use super::packer::Packing;
use super::policy::{self, Claim, Policy};
use crate::Result;
use crate::cache::key::{HashedKey, KeyHash, Prehashed};
use crate::cache::stats::{NvmStats, Skip};

pub(crate) struct SimulatedNvm {
    policy: Policy,
    space: Space,
    segment_bytes: usize,
    index: HashMap<u64, Slot, Prehashed>,
    /// What each segment that has been begun was given, dead blocks too.
    segments: Vec<Vec<KeyHash>>,
    segment_count: usize,
    head: usize,
    sequence: u64,
    lease: u64,
    now: Duration,
    stats: NvmStats,
}

#[derive(Clone, Copy)]
struct Slot {
    segment: u32,
    stored_bytes: u32,
    hits: u8,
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
            space = Space::Device(geometry, packing, Layout::new(geometry, packing, 0, 0));
            ceiling = options.ceiling(&geometry)?;
            max_block_bytes = options.max_block_bytes(&geometry, rate.map(|_| ceiling))?;
        }
        let allowance = rate.map(|rate| Allowance::new(rate, ceiling));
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
            index: HashMap::default(),
            segments: vec![Vec::new()],
            segment_count,
            head: 0,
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

    pub(crate) fn note_dram_eviction(&self) {
        self.policy.note_dram_eviction();
    }

    /// The block's hits, this one included, if it is there.
    #[inline]
    pub(crate) fn read(&mut self, key: &HashedKey) -> Option<u8> {
        self.policy.note_lookup();
        let slot = self.index.get_mut(&key.hash.0)?;
        slot.hits = (slot.hits + 1).min(MAX_HITS);
        let Slot { segment, stored_bytes, hits } = *slot;
        self.policy.usage.note_hit(segment as usize, self.now);
        self.policy.note_hit(key);
        self.stats.bytes_read += self.read_bytes(stored_bytes as usize);
        Some(hits)
    }

    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.index.contains_key(&key.hash.0)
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
        if let Some(slot) = self.index.remove(&key.hash.0) {
            self.policy.note_dead(slot.segment as usize);
        }
    }

    pub(crate) fn stats(&self) -> NvmStats {
        let (entries, admission_bytes) =
            (self.index.len() as u64, self.policy.memory_bytes() as u64);
        NvmStats { entries, admission_bytes, ..self.stats.clone() }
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
        } else if available < footprint as u64 {
            return Err(Skip::Budget);
        }
        self.policy.note_admitted();
        let mut rescued = Vec::new();
        self.append(key.hash, Slot { segment: 0, stored_bytes, hits: 0 }, &mut rescued);
        while let Some((hash, slot)) = rescued.pop() {
            self.append(hash, slot, &mut rescued);
            self.stats.rescued += 1;
        }
        Ok(())
    }

    fn append(&mut self, hash: KeyHash, slot: Slot, rescued: &mut Vec<(KeyHash, Slot)>) {
        while !self.fit(slot.stored_bytes as usize) {
            self.open_segment(rescued);
        }
        self.index.insert(hash.0, Slot { segment: self.head as u32, ..slot });
        self.segments[self.head].push(hash);
        self.policy.usage.note_written(self.head, 1, 1, self.now);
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
            Space::Device(geometry, packing, layout) => {
                let mut ledger_saves = 0;
                loop {
                    let fit = layout.fit(stored_bytes);
                    if let Fit::At(place) = fit {
                        let growth = place.write_bytes - layout.write_bytes();
                        layout.take(place);
                        break (true, growth + ledger_saves * geometry.page());
                    }
                    self.lease =
                        self.lease.checked_sub(layout.write_bytes() as u64).unwrap_or_else(|| {
                            ledger_saves += 1;
                            meter::lease(self.stats.bytes_written, &self.policy)
                        });
                    layout.end_write(true);
                    if let Fit::SegmentFull = fit {
                        *layout = Layout::new(*geometry, *packing, 0, 0);
                        // This segment's summary and seal, and the next one's empty seal.
                        let summary = geometry.summary_bytes(self.segments[self.head].len());
                        break (false, summary + (2 + ledger_saves) * geometry.page());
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

    fn open_segment(&mut self, rescued: &mut Vec<(KeyHash, Slot)>) {
        if self.segments.len() < self.segment_count {
            self.head = self.segments.len();
            self.segments.push(Vec::new());
        } else {
            self.head = self.policy.usage.victim();
            self.evict_head(rescued);
        }
        self.sequence += 1;
        self.policy.usage.reset(self.head, self.sequence);
    }

    fn evict_head(&mut self, rescued: &mut Vec<(KeyHash, Slot)>) {
        let (head, hashes) = (self.head as u32, std::mem::take(&mut self.segments[self.head]));
        let slot_of = |index: &HashMap<_, Slot, _>, hash: KeyHash| {
            index.get(&hash.0).copied().filter(|slot| slot.segment == head)
        };
        let with_hits = |&hash: &KeyHash| Some((hash, slot_of(&self.index, hash)?.hits));
        let chosen = self.policy.worth_rescuing(hashes.iter().filter_map(with_hits), self.now);

        let held: usize = rescued.iter().map(|(_, slot)| self.footprint(slot.stored_bytes)).sum();
        let mut room = self.policy.rescue_room(self.segment_bytes, self.now).saturating_sub(held);
        for (hash, hits) in chosen {
            if let Some(slot) = slot_of(&self.index, hash)
                && let Some(left) = room.checked_sub(self.footprint(slot.stored_bytes))
            {
                room = left;
                self.index.remove(&hash.0);
                self.stats.bytes_read += self.read_bytes(slot.stored_bytes as usize);
                rescued.push((hash, Slot { hits: policy::hits_after_rescue(hits), ..slot }));
            }
        }
        for hash in hashes {
            if let Some(slot) = slot_of(&self.index, hash) {
                self.index.remove(&hash.0);
                self.policy.note_evicted(hash, slot.hits);
                self.stats.evicted += 1;
            }
        }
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
