//! The DRAM tier: a sharded, byte-bounded LRU of decoded blocks, and the loads in flight.

mod lru;
mod promise;
mod shards;

pub(crate) use lru::Lru;
pub(crate) use shards::{BLOCK_OVERHEAD, Dram, Lead, Loading, Lookup, Outcome, Resident};
