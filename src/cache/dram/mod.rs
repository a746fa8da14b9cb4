//! The DRAM tier: a sharded, byte-bounded LRU of decoded blocks, and the loads in flight.

mod loads;
mod lru;
mod promise;
mod shards;

pub(crate) use loads::{Caller, Loading, Outcome, Suspension};
pub(crate) use lru::Lru;
pub(crate) use shards::{BLOCK_OVERHEAD, Dram, Lead, Lookup, Resident};
