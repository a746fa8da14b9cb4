//! Runs SlateDB on MinIO with one of several caches, each in a process of its own, and checks every value.

mod process;
mod setup;
mod worker;
mod workload;

pub use process::Process;
pub use setup::{Setup, Side};
pub use worker::{Report, work};
