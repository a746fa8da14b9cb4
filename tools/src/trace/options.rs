//! How to read a trace, as the user asks.

use std::time::Duration;

use super::columns::Columns;
use super::format::Format;
use super::op::OpCodes;

#[derive(Clone, Debug, Default)]
pub(super) struct Options {
    pub(super) format: Option<Format>,
    pub(super) unit: Option<u64>,
    pub(super) block_size: Option<u64>,
    pub(super) columns: Option<Columns>,
    pub(super) ops: Option<OpCodes>,
    pub(super) time_unit: Option<Duration>,
    pub(super) writes: Option<Writes>,
    pub(super) skip_uncached: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Writes {
    /// It counts as a read, as in most published results
    #[default]
    Read,
    /// It replaces the cached block
    Insert,
    /// It drops the cached block
    Remove,
    /// It is left out
    Skip,
}
