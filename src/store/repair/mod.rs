//! Makes a store that opens out of the files that are left, and deletes none of them.

mod order;
mod rebuild;
mod salvage;

pub use rebuild::Repair;
pub(super) use rebuild::repair;
