//! The tiered block cache: decoded blocks in DRAM, over a log of stored blocks on each NVM device.
//!
//! Reads run on the caller's thread. Each device has a few threads that write to it, and no read
//! waits for them. A change of a mutable key writes its own tombstone.
//!
//! Lock order: a DRAM shard, or a device's log; then the policy, an index shard, and a stripe of the
//! write queue. None is held across I/O, and a reader never takes a log's.

mod access;
mod batch;
mod builder;
mod codec;
mod contents;
mod dram;
mod flight;
mod front;
mod futures;
mod key;
mod latency;
mod nvm;
mod policy;
mod prometheus;
mod simulator;
mod stats;
mod striped;
#[cfg(test)]
mod tests;
mod tiers;
mod typed;
mod waiting;

pub use self::access::{Access, AccessKind};
pub use self::builder::CacheBuilder;
pub use self::codec::{Codec, Loaded};
pub(crate) use self::dram::Caller;
pub use self::front::Cache;
pub(crate) use self::front::Pinned;
pub use self::key::Key;
pub use self::latency::Latency;
pub use self::nvm::{CacheDevice, CacheDeviceInfo, JournalState, Verification};
pub(crate) use self::nvm::{ENTRY_HEADER, read_ledger};
pub use self::policy::{Admission, Candidate, Eviction, Filter, Placement};
pub use self::simulator::{Overheads, Simulator};
pub use self::stats::{CacheStats, NvmStats, Skipped};
pub(crate) use self::striped::Counter;
#[cfg(feature = "serde")]
pub use self::typed::Serde;
pub use self::typed::{EntryOptions, TypedCache, TypedKey, TypedValue};
