//! The last bytes of a filter: their number, and the kinds that the first of them names.

pub(super) const TRAILER: usize = 5;
pub(super) const BLOOM: u8 = 0xff;
pub(super) const RIBBON: u8 = 0xfe;
