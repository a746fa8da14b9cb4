//! Which blocks are written to NVM, which leave it, and how they move between the tiers.
//!
//! Nothing here does I/O or reads a clock, so the cache and the simulator run the same rules. They
//! are called from many threads, and no call takes longer on a larger device.

mod admission;
mod auto;
mod bypass;
mod candidate;
mod dial;
mod eviction;
mod history;
mod placement;
mod random;
mod shadow;
mod sim_lru;
mod tier;

pub use admission::{Admission, Filter};
pub use candidate::Candidate;
pub use eviction::Eviction;
pub use placement::Placement;
pub(crate) use placement::Routing;
pub(crate) use tier::{Claim, MAX_HITS, Policy, PolicyOptions};
