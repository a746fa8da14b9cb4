//! Direct I/O, io_uring, polling, DAX and NUMA.

mod engine;
mod hipri;
mod kernel;
mod memory;
mod nap;
mod reactor;
mod ring;
mod unnamed;

pub(crate) use engine::Engine;
pub(crate) use kernel::{
    advise_random, boot_id, discard_blocks, drop_cached_pages, enable_direct_io, file_system,
    has_poll_queues, punch_hole, reserve, written_extents,
};
pub(crate) use memory::{MAP_SYNC, bind_to_node, dax_directory, memory_file, total_ram};
pub(crate) use reactor::submit;
pub(crate) use unnamed::{link, unnamed_file};
