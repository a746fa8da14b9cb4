//! Which blocks deserve a write to NVM. A rule is called under the lock of the block's DRAM shard.

use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use super::auto::Auto;
use super::candidate::{Candidate, Pressure};
use super::random::Random;
use super::sim_lru::SimLru;
use crate::cache::key::{HashedKey, Key, KeyHash};
use crate::choice::choice;

choice! {
    /// The rule that decides which blocks are written to NVM.
    #[derive(Default)]
    pub enum Admission ("admission") {
        /// Every block. It fills the tier fastest, and wears the device most.
        All = "all",
        /// A share of the blocks, by chance. It is what other caches do, and is here to compare with.
        Random = "random",
        /// MyNVM's rule: a block that an LRU cache of the tier's size would still hold, which is
        /// to say one that has been used before, and recently.
        SimLru = "sim-lru",
        /// A block that is used more often than those it would displace, or any block while
        /// new ones are being read again soon. It asks for more the less is left of the write budget,
        /// and saves blocks with hits from eviction.
        #[default]
        Auto = "auto",
    }
}

/// An admission rule of your own; see [`CacheBuilder::filter`](crate::CacheBuilder::filter).
///
/// It is called from any thread, with a lock held: it must be quick, and must not use the cache. The
/// write budget and the bypass rules still apply.
///
/// ```
/// use nvtier::{Cache, Candidate, Filter};
///
/// struct SmallBlocks;
///
/// impl Filter for SmallBlocks {
///     fn admits(&self, candidate: &Candidate) -> bool {
///         candidate.stored_bytes <= 2048
///     }
/// }
///
/// let builder = Cache::builder().filter(SmallBlocks);
/// # let cache = builder.nvm_stand_in(2 << 20, Default::default()).open()?;
/// # cache.insert(nvtier::Key::immutable(1), vec![0; 4096])?;
/// # assert_eq!(cache.stats().nvm.map(|nvm| nvm.skipped.admission), Some(1));
/// # Ok::<(), nvtier::Error>(())
/// ```
pub trait Filter: Send + Sync + 'static {
    /// Whether to write a block that NVM does not have.
    fn admits(&self, candidate: &Candidate) -> bool;

    /// One of the tiers has served the block.
    fn note_hit(&self, key: Key) {
        let _ = key;
    }

    /// The number of NVM hits, from 1 to 6, that has a block written again when its segment is
    /// evicted. By default none is.
    fn rescue_hits(&self) -> Option<u8> {
        None
    }

    /// The DRAM that the filter takes, for [`NvmStats`](crate::NvmStats).
    fn memory_bytes(&self) -> usize {
        0
    }
}

/// The choice of rule, with its settings.
#[derive(Clone, Default)]
pub(crate) struct RuleOptions {
    pub(crate) admission: Admission,
    pub(crate) simulated_size: Option<u64>,
    pub(crate) random_share: Option<f64>,
    pub(crate) custom: Option<Arc<dyn Filter>>,
}

impl fmt::Debug for RuleOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.custom.is_some() { "custom" } else { self.admission.name() })
    }
}

pub(crate) enum Rule {
    All,
    Random(Random),
    SimLru(SimLru),
    Auto(Box<Auto>),
    Custom(Arc<dyn Filter>),
}

impl Rule {
    /// Of the device's `nvm_bytes`, blocks can fill `log_bytes`.
    pub(crate) fn new(
        options: &RuleOptions,
        nvm_bytes: u64,
        log_bytes: u64,
    ) -> crate::Result<Self> {
        let simulated = options.simulated_size.unwrap_or(nvm_bytes);
        if !(1..=nvm_bytes.saturating_mul(64)).contains(&simulated) {
            let limits = "from one byte to 64 times the NVM tier";
            return Err(crate::Error::invalid(format!(
                "the simulated size is {limits}, not {simulated}"
            )));
        }
        if let Some(share) = options.random_share.filter(|share| !(0.0..=1.0).contains(share)) {
            return Err(crate::Error::invalid(format!(
                "the random share is from 0 to 1, not {share}"
            )));
        }
        Ok(match (&options.custom, options.admission) {
            (Some(filter), _) => Self::Custom(Arc::clone(filter)),
            (None, Admission::All) => Self::All,
            (None, Admission::Random) => Self::Random(Random::new(options.random_share)),
            (None, Admission::SimLru) => Self::SimLru(SimLru::new(simulated)),
            (None, Admission::Auto) => Self::Auto(Auto::new(log_bytes).into()),
        })
    }

    pub(crate) fn admits(&self, candidate: &Candidate, pressure: Pressure) -> bool {
        match self {
            Self::All => true,
            Self::Random(rule) => rule.admits(candidate),
            Self::SimLru(rule) => rule.admits(candidate),
            Self::Auto(rule) => rule.admits(candidate, pressure),
            Self::Custom(filter) => filter.admits(candidate),
        }
    }

    #[inline]
    pub(crate) fn note_hit(&self, key: &HashedKey) {
        match self {
            Self::SimLru(rule) => rule.note_hit(key.hash),
            Self::Custom(filter) => filter.note_hit(key.key),
            _ => {}
        }
    }

    /// A block with this many hits has left NVM to make room.
    pub(crate) fn note_evicted(&self, hash: KeyHash, hits: u8) {
        if let Self::Auto(rule) = self {
            rule.note_evicted(hash, hits);
        }
    }

    /// The hits that save a block from eviction, with this share of the burst saved up.
    pub(crate) fn rescue_hits(&self, allowance: Option<f32>, pressure: Pressure) -> Option<u8> {
        match self {
            Self::Auto(rule) => Some(rule.rescue_hits(allowance, pressure)),
            Self::Custom(filter) => {
                // The log's own threads ask, and a panic there would stop them for good.
                let hits = panic::catch_unwind(AssertUnwindSafe(|| filter.rescue_hits())).ok()?;
                // A block that needed no hits would be written again for ever.
                hits.map(|hits| hits.max(1))
            }
            _ => None,
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        match self {
            Self::All | Self::Random(_) => 0,
            Self::SimLru(rule) => rule.memory_bytes(),
            Self::Auto(rule) => rule.memory_bytes(),
            Self::Custom(filter) => filter.memory_bytes(),
        }
    }
}
