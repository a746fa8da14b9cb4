#![doc = include_str!("../README.md")]

mod catalog;
mod object;
mod origin;
mod pieces;
mod read;
mod stats;
mod store;
mod unsettled;
mod write;

pub use stats::Stats;
pub use store::CachedStore;
