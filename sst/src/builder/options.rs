//! The choices that shape a table.

use std::ops::RangeInclusive;

use super::dictionary::Dictionary;
use crate::key::Order;

/// The values that [`Options::block_size`] may take.
pub const BLOCK_SIZES: RangeInclusive<usize> = 64..=16 << 20;

/// How a table is laid out. Each choice is independent of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// The size before compression that data blocks aim at.
    pub block_size: usize,
    /// Whether blocks are cut and padded to lie on the fewest pages.
    pub aligned: bool,
    /// Whether index and filter are split into partitions of at most a page.
    pub partitioned: bool,
    /// How the table gets its dictionary.
    pub dictionary: Dictionary,
    /// The order of the keys.
    pub order: Order,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            block_size: 6 << 10,
            aligned: true,
            partitioned: true,
            dictionary: Dictionary::default(),
            order: Order::default(),
        }
    }
}
