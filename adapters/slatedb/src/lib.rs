#![doc = include_str!("../README.md")]

mod cache;
mod entry;

pub use cache::SlateCache;
