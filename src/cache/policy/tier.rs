//! Every decision about one NVM device, behind one type.

use std::time::Duration;

use super::admission::{Rule, RuleOptions};
use super::auto::Auto;
use super::bypass::Bypass;
use super::candidate::Candidate;
use super::eviction::{Aging, Eviction, Usage};
use crate::Result;
use crate::cache::key::{HashedKey, KeyHash};
use crate::cache::stats::Skip;

/// The index counts a block's hits up to this.
pub(crate) const MAX_HITS: u8 = 6;

/// Why a block is put to the NVM tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// It was read from flash, or was evicted from DRAM.
    Read,
    /// It has had a few hits in DRAM, and is still there.
    Reread,
    /// It was inserted.
    Written,
    /// It takes the place of blocks that had earned theirs.
    Inherited,
    /// It has had many hits in DRAM, or has had some and the cache is closing.
    Resident,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct PolicyOptions {
    pub(crate) rule: RuleOptions,
    /// `None` takes the order that suits the rule.
    pub(crate) eviction: Option<Eviction>,
    pub(crate) overhead_target: Option<f64>,
    pub(crate) small_bypass: bool,
    pub(crate) admit_on_write: bool,
}

pub(crate) struct Policy {
    rule: Rule,
    bypass: Bypass,
    admits_on_write: bool,
    pub(crate) usage: Usage,
}

impl Policy {
    /// Each of the `segments` has `segment_room` bytes for blocks.
    pub(crate) fn new(
        options: &PolicyOptions,
        nvm_bytes: u64,
        (segments, segment_room): (usize, usize),
    ) -> Result<Self> {
        // The segment that is being written is half full on average.
        let log_bytes = segments as u64 * segment_room as u64 - segment_room as u64 / 2;
        let rule = Rule::new(&options.rule, nvm_bytes, log_bytes)?;
        let (usual, aging) = match &rule {
            Rule::Auto(auto) => (Eviction::Lfru, auto.first_aging()),
            _ => (Eviction::Lru, Aging::FIXED),
        };
        Ok(Self {
            rule,
            bypass: Bypass::new(options.overhead_target, options.small_bypass)?,
            admits_on_write: options.admit_on_write,
            usage: Usage::new(options.eviction.unwrap_or(usual), aging, segments),
        })
    }

    pub(crate) fn admits_on_write(&self) -> bool {
        self.admits_on_write && !self.bypass.applies()
    }

    #[inline]
    pub(crate) fn is_bypassed(&self) -> bool {
        self.bypass.applies()
    }

    /// DRAM has missed, and this tier has the block or not.
    #[inline]
    pub(crate) fn note_lookup(&self, hash: KeyHash, is_hit: bool) {
        self.auto().inspect(|auto| auto.shadow.note_lookup(hash, is_hit));
        self.usage.note_lookup(|pressure| self.auto().map(|auto| auto.retune(pressure)));
        self.bypass.note_lookup();
    }

    /// Either tier has served the block.
    #[inline]
    pub(crate) fn note_hit(&self, key: &HashedKey) {
        self.rule.note_hit(key);
    }

    /// Whether [`Policy::note_hit`] does anything.
    pub(crate) fn wants_every_hit(&self) -> bool {
        matches!(self.rule, Rule::SimLru(_) | Rule::Custom(_))
    }

    #[inline]
    pub(crate) fn note_dram_eviction(&self) {
        self.bypass.note_dram_eviction();
    }

    /// Whether the block deserves a write.
    #[inline]
    pub(crate) fn judge(&self, candidate: &Candidate, claim: Claim) -> Result<(), Skip> {
        self.auto().inspect(|auto| auto.note_offer(candidate));
        let is_exempt = match claim {
            // DRAM is serving the block, so these hits are no reads that NVM could save.
            Claim::Reread
                if self.auto().is_some_and(|it| it.has_bar(candidate, self.usage.pressure())) =>
            {
                return Err(Skip::Admission);
            }
            Claim::Read | Claim::Reread => false,
            Claim::Written => self.admits_on_write,
            Claim::Inherited => true,
            // These rules ask for reuse, which a hit in DRAM has shown.
            Claim::Resident => matches!(self.rule, Rule::Auto(_) | Rule::SimLru(_)),
        };
        let is_admitted = is_exempt || self.rule.admits(candidate, self.usage.pressure());
        if is_admitted { Ok(()) } else { Err(Skip::Admission) }
    }

    #[inline]
    pub(crate) fn note_admitted(&self) {
        self.bypass.note_change();
    }

    /// The key is being removed or replaced, whether or not this tier has it.
    #[inline]
    pub(crate) fn note_invalidated(&self, hash: KeyHash) {
        self.auto().inspect(|auto| auto.shadow.note_change(hash));
    }

    /// A block in this segment was removed, replaced or found damaged.
    pub(crate) fn note_dead(&self, segment: usize) {
        self.usage.note_dead(segment);
        self.bypass.note_change();
    }

    #[inline]
    pub(crate) fn note_evicted(&self, hash: KeyHash, hits: u8) {
        self.rule.note_evicted(hash, hits);
        self.bypass.note_change();
    }

    /// The hits that have a victim's block written again, with this share of the burst saved up.
    pub(crate) fn rescue_hits(&self, allowance: Option<f32>) -> Option<u8> {
        self.rule.rescue_hits(allowance, self.usage.pressure())
    }

    /// A rescued block has to earn most of its next rescue anew.
    pub(crate) fn hits_after_rescue(&self, hits: u8) -> u8 {
        hits.saturating_sub(1) / 2
    }

    /// A block has been written to a segment, after `hits` while it waited.
    #[inline]
    pub(crate) fn note_published(&self, segment: usize, hits: u32, now: Duration) {
        self.usage.note_live(segment, 1);
        if hits > 0 {
            self.usage.note_hits(segment, hits, now);
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.rule.memory_bytes()
    }

    #[inline]
    fn auto(&self) -> Option<&Auto> {
        if let Rule::Auto(auto) = &self.rule { Some(auto) } else { None }
    }
}
