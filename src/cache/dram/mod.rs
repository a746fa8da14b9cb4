//! The DRAM tier: a sharded, byte-bounded LRU of decoded blocks, and the loads in flight.

mod loads;
mod lru;
mod promise;
mod pulse;
mod shards;

pub(crate) use loads::{Caller, Loading, Suspension};
pub(crate) use lru::Lru;
pub(crate) use pulse::Pulse;
pub(crate) use shards::{BLOCK_OVERHEAD, Dram, Follow, Lead, Lookup, Resident};
