//! Every decision of the NVM tier, apart from its I/O. The log and the simulator share it.

use std::time::Duration;

use parking_lot::Mutex;

use super::eviction::{Eviction, Usage};
use super::options::Options;
use crate::Result;
use crate::cache::admission::{Bypass, Candidate, Rule};
use crate::cache::key::{HashedKey, KeyHash};
use crate::cache::stats::Skip;
use crate::wear::TokenBucket;

/// A segment must gain some room when it is evicted, however hot it is.
const MAX_RESCUED_PERCENT: usize = 75;

/// Why a block is put to the NVM tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// It was read from flash, or evicted from DRAM.
    Read,
    /// It was inserted.
    Written,
    /// It takes the place of blocks that had earned theirs.
    Inherited,
}

pub(super) struct Policy {
    rule: Rule,
    bypass: Bypass,
    admits_on_write: bool,
    pub(super) usage: Usage,
    pub(super) allowance: Option<Mutex<TokenBucket>>,
}

impl Policy {
    pub(super) fn new(
        options: &Options,
        nvm_bytes: u64,
        segments: usize,
        allowance: Option<TokenBucket>,
    ) -> Result<Self> {
        let rule = Rule::new(&options.rule, nvm_bytes)?;
        let usual = if matches!(rule, Rule::Auto(_)) { Eviction::Lfru } else { Eviction::Lru };
        Ok(Self {
            rule,
            bypass: Bypass::new(options.overhead_target, options.small_bypass)?,
            admits_on_write: options.admit_on_write,
            usage: Usage::new(options.eviction.unwrap_or(usual), segments),
            allowance: allowance.map(Mutex::new),
        })
    }

    pub(super) fn admits_on_write(&self) -> bool {
        self.admits_on_write && !self.bypass.applies()
    }

    #[inline]
    pub(super) fn is_bypassed(&self) -> bool {
        self.bypass.applies()
    }

    /// DRAM has missed.
    #[inline]
    pub(super) fn note_lookup(&self) {
        self.usage.note_lookup();
        self.bypass.note_lookup();
    }

    /// Either tier has served the block.
    #[inline]
    pub(super) fn note_hit(&self, key: &HashedKey) {
        self.rule.note_hit(key);
    }

    #[inline]
    pub(super) fn note_dram_eviction(&self) {
        self.bypass.note_dram_eviction();
    }

    /// Whether the block deserves a write. If it does, returns the bytes that the budget has now.
    #[inline]
    pub(super) fn judge(
        &self,
        key: &HashedKey,
        (stored_bytes, footprint): (usize, usize),
        claim: Claim,
        time: Duration,
    ) -> Result<u64, Skip> {
        let (available, allowance) = self.saved_up(time).unzip();
        let candidate =
            Candidate { key: key.key, stored_bytes, time, allowance, hash: key.hash, footprint };
        let exempt = claim == Claim::Inherited || claim == Claim::Written && self.admits_on_write;
        if self.bypass.applies() {
            Err(Skip::Bypass)
        } else if exempt || self.rule.admits(&candidate, self.usage.climate()) {
            Ok(available.unwrap_or(u64::MAX))
        } else {
            Err(Skip::Admission)
        }
    }

    #[inline]
    pub(super) fn note_admitted(&self) {
        self.bypass.note_change();
    }

    /// A block in this segment was removed, replaced or found damaged.
    pub(super) fn note_dead(&self, segment: usize) {
        self.usage.note_dead(segment);
        self.bypass.note_change();
    }

    pub(super) fn note_evicted(&self, hash: KeyHash, hits: u8) {
        self.rule.note_evicted(hash, hits);
        self.bypass.note_change();
    }

    /// Of the live blocks of a victim, each with its hits, those to write again, the best first.
    pub(super) fn worth_rescuing<T>(
        &self,
        blocks: impl Iterator<Item = (T, u8)>,
        time: Duration,
    ) -> Vec<(T, u8)> {
        let allowance = self.saved_up(time).map(|(_, share)| share);
        let Some(enough) = self.rule.rescue_hits(allowance, self.usage.climate()) else {
            return Vec::new();
        };
        let mut chosen: Vec<_> = blocks.filter(|&(_, hits)| hits >= enough).collect();
        chosen.sort_by_key(|&(_, hits)| std::cmp::Reverse(hits));
        chosen
    }

    /// The bytes that may be rescued from one segment, beside the footprints still `held` from the
    /// last. Half of the allowance is left for new blocks.
    pub(super) fn rescue_room(
        &self,
        segment_bytes: usize,
        held: impl Iterator<Item = usize>,
        time: Duration,
    ) -> usize {
        let affordable = self.saved_up(time).map_or(u64::MAX, |(available, _)| available / 2);
        let room = affordable.min((segment_bytes * MAX_RESCUED_PERCENT / 100) as u64) as usize;
        room.saturating_sub(held.sum())
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.rule.memory_bytes()
    }

    /// The allowance, in bytes and as a share of its ceiling.
    #[inline]
    fn saved_up(&self, time: Duration) -> Option<(u64, f32)> {
        let allowance = self.allowance.as_ref()?.lock();
        let available = allowance.available(time);
        Some((available, available as f32 / allowance.ceiling().max(1) as f32))
    }
}

/// A rescued block has to earn most of its next rescue anew.
pub(super) fn hits_after_rescue(hits: u8) -> u8 {
    hits.saturating_sub(1) / 2
}
