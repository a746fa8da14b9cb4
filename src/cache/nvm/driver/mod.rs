//! Carries out a log's actions: on a device with threads, on one in steps that a seed decides, or on
//! no device at all.

mod clock;
mod drive;
mod io;
mod label;
mod open;
mod perform;
mod plan;
mod runtime;
mod simulated;
#[cfg(test)]
mod stepped;
mod threads;

pub(crate) use clock::Clock;
pub(crate) use drive::{Drive, Hit, Reading};
pub(crate) use label::{read_journal, read_ledger, read_superblock};
pub(crate) use open::{Examined, NewFile, Source};
pub(crate) use runtime::Runtime;
pub(crate) use simulated::simulate;
#[cfg(test)]
pub(crate) use stepped::Stepped;
pub(crate) use threads::Threads;
#[cfg(test)]
pub(crate) use threads::Timeless;
