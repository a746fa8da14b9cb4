//! The NVM tier: on each device a log of stored blocks, written in large pieces and evicted a segment
//! at a time.
//!
//! Each of these uses only those below it:
//!
//! | | |
//! |---|---|
//! | [`inspect`] | looks at, checks and empties one device, outside any cache |
//! | [`opening`] | makes a tier of the devices that the builder names |
//! | [`tier`], [`membership`] | spreads keys over the devices, and keeps them agreed |
//! | [`driver`] | carries out a log's actions, on a device or without one |
//! | [`log`] | the log as a state machine |
//! | [`index`] | where each block lies |
//! | [`mod@format`] | the bytes on the device |

mod driver;
mod format;
mod index;
mod inspect;
mod log;
mod membership;
mod opening;
mod tier;

pub(crate) use driver::{Hit, Reading, Runtime, Source, Threads, read_ledger};
#[cfg(test)]
pub(crate) use driver::{Stepped, Timeless};
pub(crate) use format::ENTRY_HEADER;
#[cfg(test)]
pub(crate) use format::{Geometry, Superblock};
pub use inspect::{CacheDevice, CacheDeviceInfo, JournalState, Verification};
#[cfg(test)]
pub(crate) use inspect::{clear_device, verify_device};
pub(crate) use log::Options;
pub(crate) use opening::{open, simulate};
pub(crate) use tier::{Changes, Nvm};
