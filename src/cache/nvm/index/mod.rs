//! Where each block lies, and how often it is used.

mod queued;
mod shards;
mod slots;

pub(crate) use queued::{QUEUED_OVERHEAD, Queued};
pub(crate) use shards::Index;
pub(crate) use slots::{Slots, Whereabouts};
